"""Measure an experiment's answer on simulated logs, where the true lift is known.

    python scripts/benchmark_lifts.py --logs 1000

For each design it prints how often the 95% interval holds the true lift, how often a lift that is
the same for everyone is said to depend on a feature, and how often an arm that is no better than
another is said to win; and the intervals' mean width. Two more checks follow: looking at a test
twenty times, and the value of the best of many rare arms.
"""

import argparse
import re
from collections.abc import Callable
from functools import partial

import numpy as np
from parallel import run_all
from scipy.special import expit, logit

from ksieb_torch import compare_arms

Log = tuple[dict[str, np.ndarray], float]
"""The columns, and the true lift of arm 1 over arm 0."""


def simulated(
    random: np.random.Generator,
    rows: int = 2000,
    share: float = 0.5,
    pull: float = 0.0,
    bend: float = 0.0,
    pays: str = "real",
    lift: float = 0.2,
    logged: bool = False,
) -> Log:
    """``pull`` and ``bend`` let the features that raise the reward also choose the arm."""
    x = random.normal(size=(4, rows))
    member = 1 * (random.random(rows) < 0.1)
    straight, bent = 0.8 * x[0] + 0.6 * x[1], np.abs(x[2]) + x[0] * x[1] / 2 - 0.8
    chance = expit(logit(share) + pull * straight + bend * bent)
    arm = (random.random(rows) < chance).astype(int)
    signal = np.tanh(straight) + 0.5 * bent + 0.3 * member
    if pays == "real":
        reward = signal + lift * arm + random.normal(size=rows)
    elif pays == "heavy":
        reward = signal + lift * arm + random.standard_t(2.5, rows)
    elif pays == "spend":
        bought = random.random(rows) < 0.2 * expit(signal) + lift * arm
        reward, lift = bought * random.lognormal(size=rows), lift * np.exp(0.5)
    else:
        most = {"clicks": 0.5, "rare": 0.01}[pays]
        reward = 1.0 * (random.random(rows) < most * expit(2 * signal) + lift * arm)
    columns = {f"x{i}": values for i, values in enumerate(x)} | {"member": member}
    if logged:
        columns["propensity"] = np.where(arm, chance, 1 - chance)
    return columns | {"arm": arm, "reward": reward}, lift


def by_unit(
    random: np.random.Generator, units: int, rows: int, whole: bool = True, pull: float = 0.0
) -> Log:
    """An A/A test whose units differ in size and in rate, and get an arm as a ``whole`` or not.

    With a ``pull``, the old pay more, and are likelier to get arm 1, which about a third get.
    """
    size = random.gamma(2, size=units)
    who = random.choice(units, rows, p=size / size.sum())
    age, arms = random.integers(18, 80, units), random.permutation(np.arange(units) % 2)
    older = pull * (age - 49) / 18
    if pull:
        arms = (random.random(units) < expit(older - 0.8)).astype(int)
    arm = arms[who] if whole else random.integers(2, size=rows)
    columns = {"user_id": who, "age": age[who]}
    columns |= {"hour": random.integers(24, size=rows), "arm": arm}
    rate = random.beta(np.exp(older / 2), 4, (2, units))[arm, who]
    return columns | {"reward": 1.0 * (random.random(rows) < rate)}, 0.0


def many_arms(random: np.random.Generator) -> Log:
    x = random.normal(size=(2, 4000))
    clicked = random.random(4000) < 0.3 * expit(x[0])
    return {"x0": x[0], "x1": x[1], "arm": random.integers(20, size=4000), "reward": clicked}, 0.0


def confounded(random: np.random.Generator, cause: str, rows: int = 6000, lift: float = 0.0) -> Log:
    """A ``cause`` in the log trebles both the chance of arm 1 and the reward."""
    hour, day = random.integers(24, size=rows), random.integers(56, size=rows)
    x, y = random.normal(size=(2, rows))
    store, user = random.integers(300, size=rows), random.integers(rows // 4, size=rows)
    rush = np.isin(hour, (7, 8, 12, 13, 18, 19))
    columns, busy = {
        "hours": ({"hour": hour}, rush),
        "weekends": ({"day": day}, day % 7 >= 5),
        "stores": ({"store": np.char.add("S", (store % 30).astype(str))}, store % 2 == 0),
        "towns": ({"town": np.char.add("T", store.astype(str))}, random.random(300)[store]),
        "users": ({"user_id": user}, random.random(rows)[user] < 0.5),
        "bands": ({"x": x, "y": y}, np.floor(2 * x) % 2 == 0),
        "rule": ({"x": x, "y": y}, (x > 0.5) & (y > 0)),
        "shifts": ({"hour": hour, "weekday": day % 7}, (hour >= 12) == (day % 7 >= 4)),
        "clock": ({"time": moments(24 * day + hour + random.random(rows))}, rush),
    }[cause]
    arm = 1 * (random.random(rows) < 0.25 + 0.5 * busy)
    reward = random.random(rows) < 0.1 + 0.2 * busy + lift * arm
    return columns | {"age": random.integers(18, 80, rows), "arm": arm, "reward": reward}, lift


def moments(hours: np.ndarray) -> np.ndarray:
    return np.datetime64("2025-03-01") + (3600 * hours).astype("timedelta64[s]")


def ramp(random: np.random.Generator, first: float, then: float = 0.5, lift: float = 0.0) -> Log:
    """Arm 1's share changes after a week, in a fortnight over which buying trebles."""
    day, store = random.integers(14, size=6000), random.integers(40, size=6000)
    arm = 1 * (random.random(6000) < np.where(day < 7, first, then))
    reward = random.random(6000) < 0.05 + 0.1 * day / 13 + lift * arm
    columns = {"date": moments(24 * day), "branch": np.char.add("B", store.astype(str))}
    return columns | {"age": random.integers(18, 80, 6000), "arm": arm, "reward": reward}, lift


def staged(random: np.random.Generator) -> Log:
    """Each region gets more of arm 1 from the day on which its own sale begins."""
    day, region = random.integers(20, size=6000), random.integers(4, size=6000)
    begun = day >= 4 + 4 * region
    arm = 1 * (random.random(6000) < 0.2 + 0.6 * begun)
    columns = {"date": moments(24 * day), "region": np.array(list("NESW"))[region], "arm": arm}
    return columns | {"reward": random.random(6000) < 0.1 + 0.2 * begun}, 0.0


def thompson(random: np.random.Generator, lift: float = 0.0) -> Log:
    """A bandit's own log of 60 days, without its propensities, while the base rate trebles."""
    pulls, wins = np.zeros((2, 2))
    arm, reward = np.zeros((60, 100), int), np.zeros((60, 100), bool)
    for day in range(60):
        arm[day] = random.beta(wins + 1, pulls - wins + 1, (100, 2)).argmax(1)
        reward[day] = random.random(100) < 0.05 + 0.1 * day / 59 + lift * arm[day]
        pulls += np.bincount(arm[day], minlength=2)
        wins += np.bincount(arm[day], reward[day], 2)
    date = moments(24 * np.repeat(np.arange(60), 100))
    return {"date": date, "arm": arm.ravel(), "reward": reward.ravel()}, lift


def turns(random: np.random.Generator, hours: int, periods: int, clicks: bool = False) -> Log:
    """Whole periods of so many ``hours`` get an arm, and each has luck of its own."""
    place = random.uniform(0, periods, 4000)
    period = place.astype(int)
    arm, luck = random.permutation(np.arange(periods) % 2), random.normal(0, 0.3, periods)
    reward = luck[period] + random.normal(size=4000)
    columns = {"time": moments(hours * place), "arm": arm[period]}
    return columns | {"reward": reward > 1 if clicks else reward}, 0.0


def invited(random: np.random.Generator) -> Log:
    """Only the invited can join, and the keen do. The invitation adds nothing."""
    arm, (keen, tenure) = random.integers(2, size=2000), random.normal(size=(2, 2000))
    columns = {"tenure": tenure, "member": arm * (keen > -0.4), "arm": arm}
    return columns | {"reward": tenure + keen + random.normal(size=2000)}, 0.0


DESIGNS: dict[str, Callable[[np.random.Generator], Log]] = {
    "Randomised, equal shares": simulated,
    "Randomised, 90 to 10": partial(simulated, share=0.1),
    "Randomised clicks, equal shares": partial(simulated, pays="clicks", lift=0.0),
    "Randomised clicks, 90 to 10": partial(simulated, pays="clicks", share=0.1, lift=0.05),
    "Confounded, equal shares": partial(simulated, pull=1.0, lift=0.0),
    "Confounded, 80 to 20": partial(simulated, pull=1.0, share=0.15),
    "Confounded clicks, 80 to 20": partial(simulated, pull=1.0, share=0.15, pays="clicks"),
    "Confounded along a bend": partial(simulated, pull=0.5, bend=1.0),
    "Confounded, propensities logged": partial(simulated, pull=1.0, share=0.15, logged=True),
    "60 rows": partial(simulated, rows=60, lift=0.0),
    "Rare clicks, about 10 an arm": partial(simulated, rows=4000, pays="rare", lift=0.0),
    "Heavy tails": partial(simulated, pays="heavy"),
    "Spend, mostly zero, 80 to 20": partial(simulated, pays="spend", share=0.2, lift=0.0),
    "20 arms": many_arms,
    "200 users, randomised whole": partial(by_unit, units=200, rows=3000),
    "200 users, confounded, 2 to 1": partial(by_unit, units=200, rows=3000, pull=1.0),
    "20 users, randomised whole": partial(by_unit, units=20, rows=2000),
    "100 users, who see both arms": partial(by_unit, units=100, rows=3000, whole=False),
    "Randomised, with dates and 40 branches": partial(ramp, first=0.5),
    "A column that only the offer fills": invited,
    "Picked by the hour": partial(confounded, cause="hours"),
    "Picked by the hour of a timestamp": partial(confounded, cause="clock"),
    "Picked by the weekend": partial(confounded, cause="weekends"),
    "Picked by 30 stores": partial(confounded, cause="stores"),
    "Picked by 300 towns": partial(confounded, cause="towns"),
    "Picked by 1,500 users": partial(confounded, cause="users"),
    "Picked by bands of a number": partial(confounded, cause="bands"),
    "Picked by a rule on two numbers": partial(confounded, cause="rule"),
    "Picked by hour and weekday together": partial(confounded, cause="shifts"),
    "Ramp from 10% to 50%": partial(ramp, first=0.1),
    "Ramp from none, with a lift": partial(ramp, first=0.0, lift=0.04),
    "Ramp region by region": staged,
    "Thompson sampling, equal arms": thompson,
    "Thompson sampling, with a lift": partial(thompson, lift=0.02),
    "Turns of a day, 28 in all": partial(turns, hours=24, periods=28),
    "Turns of two hours, clicks": partial(turns, hours=2, periods=84, clicks=True),
}


def trial(design: str, seed: int) -> list[float]:
    """Whether the interval held, a feature was named, and an equal arm won; and the width."""
    columns, truth = DESIGNS[design](np.random.default_rng([seed, *design.encode()]))
    result = compare_arms(columns, control=0)
    lift, values = result.arm_values["1"].lift, result.arm_values.values()
    named = any(value.lift_depends_on or getattr(value, "subgroup", None) for value in values)
    winner = np.nan if truth else result.best_arm.is_clear
    return [lift.lower <= truth <= lift.upper, named, winner, lift.upper - lift.lower]


def twenty_looks(seed: int) -> list[float]:
    """Whether either of two equal arms ever wins, under ``anytime``."""
    random = np.random.default_rng(seed)
    arm, reward = random.integers(2, size=6000), random.random(6000) < 0.1
    looks = ({"arm": arm[:rows], "reward": reward[:rows]} for rows in range(300, 6001, 300))
    return [any(compare_arms(log, anytime=True).best_arm.is_clear for log in looks)]


def best_of_rare_arms(seed: int) -> list[float]:
    """Whether the best arm's interval holds its rate, where 20 arms each expect three clicks."""
    random = np.random.default_rng(seed)
    log = {"arm": np.arange(6000) % 20, "reward": random.random(6000) < 0.01}
    best = compare_arms(log).best_arm
    return [best.lower <= 0.01 <= best.upper]


CHECKS = {
    "False winner in 20 looks, with anytime": twenty_looks,
    "Coverage of the best of 20 rare arms": best_of_rare_arms,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=200, help="how many of each design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="just the designs that match this pattern")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.logs)
    print("| Design | Coverage | False feature | False winner | Width |\n|---|---|---|---|---|")
    for name, work in ({name: partial(trial, name) for name in DESIGNS} | CHECKS).items():
        if re.search(arguments.only, name):
            results = run_all(work, [(seed,) for seed in seeds], arguments.workers, name)
            cells = [f"{mean:.3f}".replace("nan", "") for mean in np.mean(results, 0)]
            print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

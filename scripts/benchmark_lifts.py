"""Measure an experiment's answer on simulated logs, where the true lift is known.

    python scripts/benchmark_lifts.py --logs 1000

For each design it prints how often the 95% interval holds the true lift, how often a lift that is
the same for everyone is said to depend on a feature, and how often an arm that is no better than
another is said to win.
"""

import argparse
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
}


def trial(design: str, seed: int) -> tuple[bool, bool, float]:
    """Whether the interval held, a feature was named, and a winner was named among equals."""
    columns, truth = DESIGNS[design](np.random.default_rng([seed, *design.encode()]))
    result = compare_arms(columns, control=0)
    lift = result.arm_values["1"].lift
    named = any(value.lift_depends_on for value in result.arm_values.values())
    return lift.lower <= truth <= lift.upper, named, np.nan if truth else result.best_arm.is_clear


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--logs", type=int, default=1000, help="how many of each design")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="just the designs with this in their name")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.logs)
    print("| Design | Coverage | False feature | False winner |\n|---|---|---|---|")
    for design in (name for name in DESIGNS if arguments.only in name):
        results = run_all(trial, [(design, seed) for seed in seeds], arguments.workers, design)
        cells = [f"{share:.3f}".replace("nan", "") for share in np.mean(results, 0)]
        print(f"| {design} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()

"""Causes of the arm that are in the log, time among them, and columns that the arm moves."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ksieb_torch import compare_arms
from ksieb_torch.experiment.evenness import evenness
from tests.experiment.kit import ends, holds, hours_in, told, width

ROWS = 3000


def picked(random, busy, **columns):
    """Busy rows get the offer three times as often, and pay more. The offer adds 0.1."""
    offer = random.random(ROWS) < 0.25 + 0.5 * busy
    reward = busy + 0.1 * offer + 0.2 * random.normal(size=ROWS)
    return pd.DataFrame(columns | {"arm": np.where(offer, "offer", "none"), "reward": reward})


def causes(random):
    hour, day, town = (random.integers(most, size=ROWS) for most in (24, 28, 300))
    x, y = random.normal(size=(2, ROWS))
    rush = np.isin(hour, (7, 8, 12, 13, 18, 19))
    return {
        "hours": (rush, {"hour": hour}),
        "a timestamp's hours": (rush, {"time": hours_in(24 * day + hour + random.random(ROWS))}),
        "weekends": (day % 7 >= 5, {"date": hours_in(24 * day)}),
        "towns": (town % 2 == 0, {"town": np.char.add("T", town.astype(str))}),
        "users": (town % 2 == 0, {"user_id": town}),
        "bands": (np.floor(x) % 2 == 0, {"x": x}),
        "a rule": ((x > 0.5) == (y > 0), {"x": x, "y": y}),
    }


@pytest.mark.parametrize("cause", causes(np.random.default_rng(0)))
def test_a_cause_of_any_shape_is_adjusted_for(cause):
    busy, columns = causes(random := np.random.default_rng(0))[cause]
    log = picked(random, busy, **columns)
    assert log.groupby("arm").reward.mean().diff().iloc[-1] > 0.45
    result = compare_arms(log)
    lift = result.arm_values["offer"].lift
    assert lift.estimate == pytest.approx(0.1, abs=0.03)
    assert width(lift) < 0.06
    assert ("boosted trees" in told(result)) == (cause in ("bands", "a rule"))


def test_a_randomised_log_needs_no_scikit_learn():
    program = (
        "import sys, numpy as np; from ksieb_torch import compare_arms;"
        "x, y, z = np.random.default_rng(0).normal(size=(3, 2000));"
        "compare_arms({'x': x, 'y': y, 'arm': z > 0, 'reward': (x > 1) * (y > 0)});"
        "assert 'sklearn' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_within_pairs_a_lift_is_the_paired_t_tests():
    """Every town with both arms has one row of each, and the other towns have one arm alone."""
    random, town = np.random.default_rng(0), np.arange(1200) // 2
    arm = np.r_[np.arange(600) % 2, town[600:] % 2]
    arm[600:] = np.repeat(random.integers(2, size=30), 20)
    town[600:] = 300 + np.arange(600) // 20
    reward = 3 * random.normal(size=330)[town] + random.normal(size=1200)
    log = {"town": np.char.add("T", town.astype(str)), "arm": arm, "reward": reward}
    lift = compare_arms(log, unit="none", propensity=0.5, keep="town").arm_values["1"].lift
    paired = stats.ttest_rel(reward[1:600:2], reward[:600:2]).confidence_interval()
    assert lift.estimate == pytest.approx(np.mean(paired), abs=0.02)
    assert width(lift) == pytest.approx(np.ptp(paired), rel=0.15)


def test_the_test_of_evenness_keeps_its_level_where_units_repeat():
    random, unit = np.random.default_rng(0), np.arange(2000) // 10
    group, draws = unit % 20, random.normal(size=(300, 200))
    p_values = np.array([evenness([each[unit]], group, unit) for each in draws])
    assert 0.01 < np.mean(p_values < 0.05) < 0.08
    assert evenness([draws[0, unit] + (group == 3) * 3], group, unit) < 0.01


def ramp(first, lifts=(0, 0), seed=0):
    random = np.random.default_rng(seed)
    day = random.integers(14, size=ROWS)
    new = random.random(ROWS) < np.where(day < 7, first, 0.5)
    reward = day / 7 + new * np.where(day < 7, *lifts) + 0.3 * random.normal(size=ROWS)
    columns = {"date": hours_in(24 * day), "arm": np.where(new, "new", "old"), "reward": reward}
    return pd.DataFrame(columns)


def test_a_ramp_is_compared_day_by_day():
    log = ramp(0.15, lifts=(0.4, 0))
    result, days = compare_arms(log), log.groupby(["date", "arm"]).reward.mean().unstack()
    stratified = np.average(days.new - days.old, weights=log.groupby("date").size())
    assert result.arm_values["new"].lift.estimate == pytest.approx(stratified, abs=0.015)
    assert "within each day of 'date'; `time=\"none\"` undoes" in told(result)
    assert compare_arms(log, time="none").arm_values["new"].lift.lower > 0.4
    assert compare_arms(log.sample(frac=1, random_state=0).reset_index(drop=True)) == result
    assert result.timeline.starts[:2] == ["2025-03-03", "2025-03-04"]
    assert result.timeline.reward["new"] == pytest.approx(days.new.tolist())


def test_days_before_the_launch_add_nothing_to_the_lift():
    log = ramp(0.0)
    whole, after = (
        compare_arms(log),
        compare_arms(log[log.date >= log.date[log.arm == "new"].min()]),
    )
    assert ends(whole.arm_values["new"].lift) == pytest.approx(
        ends(after.arm_values["new"].lift), abs=0.004
    )
    assert "'new' never ran in their day" in told(whole)


def test_an_arm_that_never_ran_beside_the_others_is_not_judged():
    log = ramp(0.5)
    log.loc[log.date > "2025-03-13", "arm"] = "later"
    result = compare_arms(log)
    assert result.best_arm.name == "later"
    assert not result.best_arm.is_clear
    assert not result.arm_values["later"].lift_is_clear


def in_turns(hours, arms, start=0):
    random = np.random.default_rng(0)
    place = (np.arange(100 * len(arms)) + 0.5) / 100
    turn = place.astype(int)
    reward = random.normal(size=len(arms))[turn] + random.normal(size=len(turn))
    columns = {
        "time": hours_in(start + hours * place),
        "arm": np.array(arms)[turn],
        "reward": reward,
    }
    return pd.DataFrame(columns), turn


@pytest.mark.parametrize(
    ("hours", "arms", "start"),
    [(24, "ABBABAABABBAABAB", 0), (1, "ABBABAABABBAABAB", 0), (24, "AB" * 8, 9), (3, "AB" * 8, 1)],
)
def test_where_arms_take_turns_a_lift_is_a_t_test_of_the_turns(hours, arms, start):
    log, turn = in_turns(hours, list(arms), start)
    result, means = compare_arms(log), log.groupby([log.arm, turn]).reward.mean()
    by_turn = stats.ttest_ind(means["B"], means["A"], equal_var=False).confidence_interval()
    assert (result.unit, result.units) == ("time", 16)
    assert ends(result.arm_values["B"].lift) == pytest.approx(by_turn, abs=0.06)


def test_an_arm_that_has_every_weekend_is_not_judged():
    log, _ = in_turns(24, list("AAAAABB" * 6))
    result = compare_arms(log.assign(reward=log.reward + 5 * (log.arm == "B")))
    assert not result.best_arm.is_clear
    assert "cannot be told from the weekday" in result.warnings[0]


def test_turns_are_seen_in_a_date_beside_an_hour():
    log, _ = in_turns(1, list("AB" * 24))
    time = log.pop("time")
    assert compare_arms(log.assign(date=time.dt.date, hour=time.dt.hour)).units == 48


def test_before_and_after_is_no_experiment():
    log, turn = in_turns(24, list("A" * 7 + "B" * 7))
    result = compare_arms(log.assign(reward=log.reward + turn))
    assert not result.best_arm.is_clear
    assert result.arm_values["B"].lift.upper == np.inf


def test_a_users_one_visit_is_no_turn():
    random, user = np.random.default_rng(0), np.arange(ROWS) // 10
    log = {"user_id": user, "time": hours_in(random.uniform(0, 5000, 300)[user])}
    log |= {"arm": random.integers(2, size=300)[user], "reward": random.random(ROWS)}
    assert compare_arms(log).unit == "user_id"


def test_a_date_that_the_arm_may_move_is_not_the_time():
    result = compare_arms(ramp(0.5).rename(columns={"date": "last_login_date"}))
    assert result.time is None
    assert "name it with `time`" in told(result)


def invited(share, column, name="member"):
    """The keen pay 1 more, and the invitation adds 0.3. ``share`` may depend on being keen."""
    random = np.random.default_rng(0)
    keen = random.random(ROWS) < 0.4
    offer = random.random(ROWS) < share(keen)
    log = {"arm": np.where(offer, "offer", "none"), name: column(offer, keen, random.random(ROWS))}
    return log | {"reward": keen + 0.3 * offer + 0.3 * random.normal(size=ROWS)}


def even(keen):
    return 0.5


@pytest.mark.parametrize(
    ("share", "column", "name", "propensity"),
    [
        (even, lambda offer, keen, luck: offer & keen, "member", None),
        (lambda keen: 0.9, lambda offer, keen, luck: offer & keen, "member", None),
        (even, lambda offer, keen, luck: np.where(offer & keen, luck, np.nan), "minutes", None),
        (even, lambda offer, keen, luck: luck < 0.1 + 0.8 * offer * keen, "opened", None),
        (even, lambda offer, keen, luck: offer ^ (luck < 0.05 * keen), "layout", None),
        (even, lambda offer, keen, luck: offer ^ (luck < 0.05 * keen), "flag", 0.5),
    ],
)
def test_a_column_that_the_arm_moves_is_no_feature(share, column, name, propensity):
    log = invited(share, column, name)
    result = compare_arms(log, propensity=propensity)
    assert (result.moved_by_arm, result.columns, result.best_arm.is_clear) == ([name], [], True)
    plain = pd.DataFrame(log).groupby("arm").reward.mean()
    assert result.arm_values["offer"].lift.estimate == pytest.approx(plain["offer"] - plain["none"])
    assert compare_arms(log, propensity=propensity, keep=name).columns == [name]


@pytest.mark.parametrize("name", ["member", "opened_last_month"])
def test_a_strong_cause_stays_a_feature(name):
    log = invited(lambda keen: 0.04 + 0.92 * keen, lambda offer, keen, luck: keen, name)
    result = compare_arms(log)
    assert result.columns == [name]
    assert holds(result.arm_values["offer"].lift, 0.3)


@pytest.mark.parametrize("share", [lambda keen: 0.5 + 0.5 * keen, lambda keen: 0.5 * keen])
def test_a_cause_that_bars_an_arm_stays_and_stops_the_claim(share):
    result = compare_arms(invited(share, lambda offer, keen, luck: keen))
    assert (result.columns, result.best_arm.is_clear) == (["member"], False)


def test_a_column_that_belies_the_stated_split_stops_the_claim():
    log = invited(lambda keen: 0.3 + 0.5 * keen, lambda offer, keen, luck: keen + luck)
    result = compare_arms(log, propensity=0.5)
    assert (result.withheld, result.best_arm.is_clear, result.columns) == (True, False, ["member"])
    assert "The arms differ in 'member'" in result.warnings[0]

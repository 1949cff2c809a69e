"""What is claimed, and at which level, against formulas worked out here."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ksieb_torch import compare_arms
from tests.experiment.kit import ends, holds, of_counts, width


def test_newcombes_sides_follow_each_arms_own_skew():
    (low, high), (old_low, old_high) = (
        stats.binomtest(hits, 2000).proportion_ci(method="wilson") for hits in (12, 1)
    )
    gap, down, up = 11 / 2000, (0.006 - low, old_high - 0.0005), (high - 0.006, 0.0005 - old_low)
    lift = compare_arms(of_counts(new=(12, 2000), old=(1, 2000))).arm_values["new"].lift
    assert ends(lift) == pytest.approx((gap - math.hypot(*down), gap + math.hypot(*up)), rel=0.005)


def with_z(z, arms, rows=400):
    """Arm 1 is so many standard errors over the control, and the last is far ahead."""
    noise = stats.zscore(stats.norm.ppf((np.arange(rows) + 0.5) / rows), ddof=1)
    means = [0, z * math.sqrt(2 / rows), *[0] * (arms - 3), 1]
    return {"arm": np.repeat(np.arange(arms), rows), "reward": np.add.outer(means, noise).ravel()}


@pytest.mark.parametrize(("z", "is_clear"), [(2.45, False), (2.56, True)])
def test_a_lift_is_clear_only_under_bonferronis_rule(z, is_clear):
    """Four lifts need 2.50 standard errors; three would need 2.39, and five 2.58."""
    value = compare_arms(with_z(z, arms=5), control=0).arm_values["1"]
    assert value.lift.lower > 0
    assert value.lift_is_clear == is_clear


def test_the_best_arms_value_holds_for_all_arms_at_once():
    best = compare_arms(with_z(0, arms=5), control=0).best_arm
    assert width(best) / 2 == pytest.approx(stats.t.ppf(1 - 0.005, 399) / 20, rel=0.002)


def test_the_best_of_rare_arms_gets_the_exact_interval():
    arms = {f"a{arm}": (9 if arm == 0 else 3, 300) for arm in range(20)}
    exact = stats.binomtest(9, 300).proportion_ci(1 - 0.05 / 20, "exact")
    assert compare_arms(of_counts(**arms)).best_arm.lower == pytest.approx(exact.low, rel=0.01)


def test_a_winner_must_beat_every_arm():
    result = compare_arms(of_counts(control=(100, 1000), a=(200, 1000), b=(190, 1000)))
    assert (result.best_arm.is_clear, result.best_arm.rivals) == (False, ["b"])
    assert result.arm_values["b"].lift_is_clear


def test_a_relative_lift_is_the_risk_ratios():
    value = compare_arms(of_counts(new=(300, 2000), old=(200, 2000))).arm_values["new"]
    ratio = stats.contingency.relative_risk(300, 2000, 200, 2000).confidence_interval()
    assert np.add(ends(value.relative_lift), 1) == pytest.approx(ratio, rel=0.002)
    assert compare_arms(of_counts(new=(9, 50), old=(0, 50))).arm_values["new"].relative_lift is None


def test_a_rate_that_is_not_known_still_lies_between_0_and_1():
    log = of_counts(a=(3, 50), b=(9, 50))
    result = compare_arms(log | {"store": np.repeat(["x", "y"], 50)}, unit="store")
    assert ends(result.arm_values["a"]) == ends(result.best_arm) == (0, 1)


def test_anytime_follows_the_normal_mixture_boundary():
    log, ratio = with_z(0, arms=3), 1200 / 100
    boundary = math.sqrt((1 + 1 / ratio) * math.log((1 + ratio) / 0.05**2))
    result = compare_arms(log, control=0, anytime=True)
    for lift in (result.arm_values["1"].lift, result.best_arm.margin):
        assert width(lift) / 2 == pytest.approx(boundary * math.sqrt(2 / 400), rel=0.01)
    assert "95% anytime interval" in str(result)


def test_less_can_be_better():
    log = of_counts(old=(200, 1000), new=(100, 1000), worst=(300, 1000))
    more, less = compare_arms(log), compare_arms(log, minimize=True)
    assert (more.best_arm.name, less.best_arm.name) == ("worst", "new")
    assert less.best_arm.is_clear
    assert less.arm_values == more.arm_values
    assert "less is better: it beats 'old' by 10.0 points" in str(less)
    assert "'worst' loses to 'old' by 10.0 points" in str(less)


def test_a_guardrail_is_answered_like_a_reward_and_is_no_feature():
    random = np.random.default_rng(0)
    new, age = random.random(3000) < 0.5, random.normal(size=3000)
    left = random.random(3000) < 0.05 + 0.05 * new
    log = pd.DataFrame({"arm": np.where(new, "new", "old"), "age": age, "left": left})
    log = log.assign(refund=left * random.random(3000), reward=age + random.normal(size=3000))
    result = compare_arms(log, guardrails="left")
    assert result.columns == ["age"]
    plain = log.groupby("arm").left.mean()
    lift = result.guardrails["left"]["new"]
    assert lift.estimate == pytest.approx(plain["new"] - plain["old"], abs=0.001)
    assert "Guardrail 'left' is higher under 'new'" in str(result)

    blank = log.assign(left=np.where(left, 1, np.nan))
    assert compare_arms(blank, guardrails="left", missing_reward=0).guardrails == result.guardrails
    assert "`missing_reward=0`" in compare_arms(blank, guardrails="left").warnings[0]


def grouped(lift, rows=6000, seed=0):
    random = np.random.default_rng(seed)
    log = pd.DataFrame(random.integers(2, size=(rows, 4)), columns=["a", "b", "c", "arm"])
    log["days"] = np.where(random.random(rows) < 0.3, np.nan, random.integers(1, 100, rows))
    log["reward"] = log.arm * lift(log) + random.normal(size=rows)
    return compare_arms(log).arm_values["1"]


def test_a_group_of_two_columns_is_measured_on_other_rows():
    group = grouped(lambda log: log.a * (1 - log.b)).subgroup
    assert group.where == {"a": "1", "b": "0"}
    assert holds(group, 1)
    assert holds(group.others, 0)
    # A lift's terms have the variance 4, and three fifths of the rows are held out.
    assert width(group) == pytest.approx(3.92 * math.sqrt(4 / (0.6 * group.rows)), rel=0.1)


def test_two_columns_that_tell_nothing_alone_are_found_together():
    value = grouped(lambda log: log.a == log.c)
    assert (value.lift_depends_on, set(value.subgroup.where)) == ([], {"a", "c"})


def test_an_idle_column_does_not_join_a_group():
    assert sum(bool(grouped(lambda log: log.a, 2000, seed).subgroup) for seed in range(10)) <= 1


def test_blanks_are_a_group_of_their_own():
    groups = grouped(lambda log: log.days.isna()).lift_by["days"]
    assert [group.label for group in groups if group.lower > 0.2] == ["(missing)"]
    assert all(abs(group.estimate) < 0.15 for group in groups[:-1])

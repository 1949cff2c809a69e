"""Values, lifts and what they depend on, against textbook formulas and planted truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from ksieb_torch import compare_arms
from tests.experiment.kit import ends, holds


def confounded(random, rows=1000, lift=0.0):
    """Heavy spenders get the offer more often, and pay more whatever they get."""
    history, idle = random.normal(size=(2, rows))
    offer = random.random(rows) < expit(history - 1)
    reward = history + lift * offer + random.normal(size=rows)
    arm = np.where(offer, "offer", "none")
    return pd.DataFrame({"history": history, "idle": idle, "arm": arm, "reward": reward})


def test_with_no_features_a_lift_is_welchs():
    random = np.random.default_rng(0)
    old, new = random.normal(0, 1, 900), random.normal(0.5, 3, 100)
    log = {"arm": ["old"] * 900 + ["new"] * 100, "reward": np.r_[old, new]}
    lift = compare_arms(log, level=0.9).arm_values["new"].lift
    welch = stats.ttest_ind(new, old, equal_var=False).confidence_interval(0.9)
    assert lift.estimate == pytest.approx(new.mean() - old.mean())
    assert ends(lift) == pytest.approx(welch, abs=0.005)


@pytest.mark.parametrize("clicks", [0, 3, 200])
def test_with_no_features_a_rate_is_wilsons(clicks):
    reward = np.r_[np.arange(500) < clicks, np.arange(500) < 250]
    value = compare_arms({"arm": np.repeat(["A", "B"], 500), "reward": reward}).arm_values["A"]
    wilson = stats.binomtest(clicks, 500).proportion_ci(method="wilson")
    assert ends(value) == pytest.approx(wilson, rel=0.01)


def test_lifts_cover_the_truth_where_plain_means_never_do():
    logs = [confounded(np.random.default_rng(seed), 500, lift=0.3) for seed in range(80)]
    lifts = [compare_arms(log).arm_values["offer"].lift for log in logs]
    plain = [log.groupby("arm").reward.mean().diff().iloc[-1] for log in logs]
    assert min(plain) > 0.6
    assert np.mean([holds(lift, 0.3) for lift in lifts]) >= 0.88
    half_width = np.mean([lift.upper - lift.lower for lift in lifts]) / 2
    assert half_width < 1.3 * 1.96 * np.std([lift.estimate for lift in lifts])


def test_given_propensities_mend_a_cause_that_the_log_lacks():
    log = confounded(np.random.default_rng(0), 4000)
    chance = expit(log.pop("history") - 1)
    blind = compare_arms(log)
    assert blind.arm_values["offer"].lift.lower > 0.5
    assert "Causes outside the log cannot be seen" in str(blind)
    given = compare_arms(log.assign(propensity=np.where(log.arm == "offer", chance, 1 - chance)))
    assert holds(given.arm_values["offer"].lift, 0)
    assert (blind.propensity, given.propensity, given.warnings) == ("estimated", "given", [])


def test_neither_order_nor_units_of_measure_change_the_answer():
    log = confounded(np.random.default_rng(1), lift=0.3)
    untouched, result = log.copy(), compare_arms(log)
    assert log.equals(untouched)
    for column in ("arm", "reward"):
        assert compare_arms(log.sort_values(column, ignore_index=True)) == result
    scaled = compare_arms(log.assign(history=log.history * 1e-200, reward=log.reward * 100 + 7))
    expected = 100 * np.array(ends(result.arm_values["offer"].lift))
    assert ends(scaled.arm_values["offer"].lift) == pytest.approx(expected, rel=1e-4)


def test_nothing_is_claimed_of_arms_that_do_not_overlap():
    log = confounded(np.random.default_rng(0))
    log["arm"] = np.where(log.history > 0, "offer", "none")
    result = compare_arms(log.assign(reward=log.reward + 3 * (log.history > 0)))
    assert not result.best_arm.is_clear
    assert not result.arm_values["offer"].lift_is_clear
    assert "hardly overlap" in str(result)
    assert "seen to vary" not in str(result)


def test_a_wrong_constant_propensity_is_noticed():
    log = {"arm": ["A"] * 100 + ["B"] * 900, "reward": np.arange(1000) % 2}
    result = compare_arms(log, propensity="1/2")
    assert result.arm_values["A"].estimate == pytest.approx(0.5)
    assert "add up to 20% of the rows" in result.arm_values["A"].warnings[0]


def test_a_thin_log_asks_for_the_rows_of_the_textbook_formula():
    log = {"arm": np.repeat(["A", "B"], 200), "reward": np.arange(400) % 10 == 0}
    result = compare_arms(log)
    per_arm = 2 * 0.1 * 0.9 * ((1.96 + 0.8416) / 0.02) ** 2
    assert (result.too_thin, result.modest_lift) == (True, pytest.approx(0.02))
    assert result.rows_needed == pytest.approx(2 * per_arm, rel=0.02)
    assert str(result).startswith("The log is too thin")


def test_a_long_even_log_has_no_winner_and_is_not_thin():
    result = compare_arms({"arm": np.repeat(["A", "B"], 2000), "reward": np.arange(4000) % 2})
    assert not result.too_thin
    assert str(result).startswith("No arm clearly wins")


def varying(lift, rows=4000, seed=0):
    """``a`` and ``b`` move together, and ``a`` and the idle columns pay under either arm."""
    random = np.random.default_rng(seed)
    log = pd.DataFrame(random.normal(size=(rows, 12))).add_prefix("idle")
    log["a"] = random.normal(size=rows)
    log["b"] = log.a + 0.2 * random.normal(size=rows)
    log["town"], log["arm"] = random.choice(list("xyz"), rows), random.integers(2, size=rows)
    log["reward"] = log.a + log.idle0 + log.arm * lift(log) + random.normal(size=rows)
    return compare_arms(log).arm_values["1"]


@pytest.mark.parametrize(
    ("lift", "columns"),
    [
        (lambda log: 0.5, set()),
        (lambda log: log.a, {"a"}),
        (lambda log: log.idle3.abs(), {"idle3"}),
        (lambda log: 1.2 * (log.a - log.b), {"a", "b"}),
    ],
    ids=["level", "not its look-alike", "a bend", "two that hide each other"],
)
def test_a_lift_depends_on_just_what_was_planted(lift, columns):
    assert set(varying(lift, rows=8000).lift_depends_on) == columns


def test_the_lift_is_given_at_each_level_of_a_text_column():
    value = varying(lambda log: log.town == "y")
    assert value.lift_depends_on == ["town"]
    groups = {group.label: group.estimate for group in value.lift_by["town"]}
    assert groups == pytest.approx({"x": 0, "y": 1, "z": 0}, abs=0.17)


def test_many_idle_columns_are_seldom_named():
    named = [bool(varying(lambda log: 0.5, 300, seed).lift_depends_on) for seed in range(30)]
    assert sum(named) <= 4  # Tested one by one, 15 columns would give about 16.


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"control": "ofer"}, "`control`: there is no arm 'ofer'"),
        ({"reward": "paid"}, "`reward`"),
        ({"propensity": 0}, "not a chance"),
        ({"unit": "arm"}, "holds the arm"),
        ({"keep": ["absent"]}, "`keep`"),
        ({"level": 95}, "level"),
        ({"seed": -1}, "seed"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        compare_arms(confounded(np.random.default_rng(0), 50), **arguments)

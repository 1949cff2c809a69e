"""The parts behind a value, whose faults a doubly robust estimate would hide."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ksieb_torch import compare_arms
from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.propensities import ArmChances
from ksieb_torch.experiment.rows import Rows, Source
from ksieb_torch.experiment.trees import baseline_by_trees, chances_by_trees
from tests.experiment.kit import hours_in, of_counts, width


def rows_of(x, arm, reward, unit=None):
    sources = [Source(f"x{i}", slice(i, i + 1)) for i in range(x.shape[1])]
    unit = np.full(len(arm), -1) if unit is None else unit
    return Rows(x, arm, reward, None, unit, ["a", "b"], sources)


def test_a_value_is_in_doubt_for_the_rows_that_happened_to_come():
    """The feature explains nearly all, so the error is that of its mean over all 1,000 rows."""
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 1000))
    result = compare_arms({"x": x, "arm": np.arange(1000) % 2, "reward": x + 0.01 * noise})
    assert width(result.arm_values["1"]) == pytest.approx(3.92 * stats.sem(x), rel=0.02)


def test_a_units_rows_share_a_fold():
    unit = np.random.default_rng(0).integers(50, size=500)
    fold = rows_of(np.zeros((500, 0)), unit % 2, np.zeros(500), unit).fold
    assert pd.Series(fold).groupby(unit).nunique().eq(1).all()
    assert len(set(fold)) == 5


def test_trees_never_see_the_fold_that_they_predict():
    random, fold = np.random.default_rng(0), np.arange(400) % 5
    x, got = random.normal(size=(400, 2)), random.random(400) < 0.5
    own, no_arms = fold == 0, np.zeros(400, int)
    first, second = (chances_by_trees(x, each, fold) for each in (got, got ^ own))
    assert (first[own] == second[own]).all()
    assert (first[~own] != second[~own]).any()
    # Swapping a fold's rewards among its rows keeps their mean and their spread.
    swapped = 1.0 * got
    swapped[own] = swapped[own][::-1]
    first, second = (baseline_by_trees(x, no_arms, each, fold) for each in (1.0 * got, swapped))
    assert first[own] == pytest.approx(second[own])


def test_both_arms_get_the_chances_of_the_rule_that_picked_them():
    random = np.random.default_rng(0)
    x = random.normal(size=(2000, 2))
    chance = np.where((x[:, 0] > 0.5) == (x[:, 1] > 0), 0.8, 0.2)
    arm = 1 * (random.random(2000) < chance)
    rows = rows_of(x, arm, random.normal(size=2000))
    model = ArmChances(rows, Basis(rows))
    model.mend(x)
    errors = np.abs(model.own() - np.where(arm, chance, 1 - chance))
    assert max(np.median(errors[arm == each]) for each in (0, 1)) < 0.08


def test_no_lift_is_clear_against_a_control_that_is_in_doubt():
    log = of_counts(control=(30, 300), new=(500, 1000), other=(500, 1000))
    log["propensity"] = np.where(log["arm"] == "control", 0.4, 1000 / 2300)
    values = compare_arms(log).arm_values
    assert values["control"].warnings
    assert values["new"].lift.lower > 0.3
    assert (values["new"].warnings, values["new"].lift_is_clear) == ([], False)


def test_the_best_arms_gain_holds_for_all_arms_at_once():
    arm = np.arange(5000) % 5
    noise = np.random.default_rng(0).normal(size=5000)
    gain = compare_arms({"arm": arm, "reward": noise}).best_arm.gain
    error = noise.std() * math.sqrt(1 / 1000 - 1 / 5000)
    assert width(gain) / 2 == pytest.approx(stats.norm.ppf(1 - 0.005) * error, rel=0.04)


def test_weeks_begin_on_monday():
    day = np.arange(2800) // 20
    log = {"date": hours_in(24 * day), "arm": np.arange(2800) % 2, "reward": day % 3}
    timeline = compare_arms(log).timeline
    assert (timeline.period, timeline.rows["0"]) == ("week", [70] * 20)
    assert {pd.Timestamp(start).day_name() for start in timeline.starts} == {"Monday"}

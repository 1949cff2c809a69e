"""Which column is the unit, and which were recorded after the reward."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ksieb_torch import compare_arms


def visits(users=60, each=20):
    """An A/A test, split by user."""
    random = np.random.default_rng(0)
    who = np.repeat(np.arange(users), each)
    reward = random.normal(size=users)[who] + random.normal(size=len(who))
    return pd.DataFrame({"user_id": who, "arm": np.array(["A", "B"])[who % 2], "reward": reward})


def test_with_a_unit_a_lift_is_a_t_test_of_the_users_means():
    log = visits()
    result, means = compare_arms(log), log.groupby(["arm", "user_id"]).reward.mean()
    lift = result.arm_values["B"].lift
    by_user = stats.ttest_ind(means["B"], means["A"], equal_var=False).confidence_interval()
    assert (result.unit, result.units) == ("user_id", 60)
    assert (lift.lower, lift.upper) == pytest.approx(by_user, abs=0.02)
    assert any("Took 'user_id' for the unit" in note for note in result.notes)

    by_row = compare_arms(log, unit="none", drop="user_id").arm_values["B"].lift
    assert by_row.upper - by_row.lower < (lift.upper - lift.lower) / 2.5


def test_a_users_trait_is_no_finding_for_being_repeated():
    log = visits(40, 100)
    traits = pd.DataFrame(np.random.default_rng(1).normal(size=(40, 5))).add_prefix("trait")
    log = log.join(traits, on="user_id")
    assert not compare_arms(log).arm_values["B"].lift_depends_on
    by_row = log.drop(columns="user_id")
    naive = compare_arms(by_row, propensity=0.5, keep=list(traits))
    assert naive.arm_values["B"].lift_depends_on
    assert "name their `unit`" in compare_arms(by_row, propensity=0.5).warnings[0]


def test_one_unit_for_each_arm_gives_no_interval():
    result = compare_arms(visits(2, 500), unit="user_id")
    assert result.arm_values["B"].lift.upper == np.inf
    assert not result.best_arm.is_clear


@pytest.mark.parametrize(
    ("name", "values", "is_unit"),
    [
        ("customer", np.arange(1200) // 20, True),
        ("token", [f"tk{i // 4}" for i in range(1200)], True),
        ("user_id", np.arange(1200), False),
        ("country_id", np.arange(1200) % 3, False),
        ("age", np.arange(1200) // 20, False),
    ],
)
def test_only_an_identifier_that_repeats_is_taken_for_the_unit(name, values, is_unit):
    log = visits().drop(columns="user_id").assign(**{name: values})
    assert compare_arms(log).unit == (name if is_unit else None)


@pytest.fixture(scope="module")
def shop():
    """Only members can buy, and only after a visit, which the offer makes likelier."""
    random = np.random.default_rng(0)
    offer, member, score = random.random(3000) < 0.5, random.random(3000) < 0.7, random.random(3000)
    visited = random.random(3000) < 0.4 + 0.3 * offer
    bought = member & visited & (random.random(3000) < score**3)
    after = {
        "visited": visited,
        "spend": bought * random.lognormal(size=3000),
        "coupon": np.where(bought & offer, "SPRING", None),
        "reason": np.where(bought, None, random.choice(["price", "time"], 3000)),
        "cents": 100 * bought,
    }
    before = {"member": member, "score": score, "arm": np.where(offer, "offer", "none")}
    return pd.DataFrame(before | after | {"reward": bought})


def test_later_columns_are_left_out_and_honest_predictors_stay(shop):
    result = compare_arms(shop)
    assert result.suspected_outcomes == ["visited", "spend", "coupon", "reason", "cents"]
    assert result.columns == ["member", "score"]
    lift = result.arm_values["offer"].lift
    assert 0 < lift.lower < 0.3 * 0.7 / 4 < lift.upper


def test_a_suspect_can_be_kept(shop):
    result = compare_arms(shop, keep=["visited"])
    assert "visited" in set(result.columns) - set(result.suspected_outcomes)

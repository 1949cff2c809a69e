"""Blanks, counts, strays, absurd rewards, a wrong split, and units that are not what they seem."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ksieb_torch import compare_arms
from tests.experiment.kit import ends, of_counts, told, width


def revenue(buyers_of_b):
    """A has 120 buyers at 50, and B's pay 40. The others are blank."""
    log = pd.DataFrame(of_counts(A=(120, 2000), B=(buyers_of_b, 2000)))
    paid = np.where(log.arm == "A", 50, 40) + np.arange(4000) % 3 - 1
    return log.assign(reward=np.where(log.reward, paid, np.nan))


def test_blank_rewards_that_differ_by_arm_must_be_explained():
    log = revenue(240)
    unasked = compare_arms(log)
    assert unasked.withheld
    assert not unasked.best_arm.is_clear
    assert not unasked.arm_values["B"].lift_is_clear
    assert "94.0% of the rows of 'A' and 88.0%" in unasked.warnings[0]
    zero, dropped = (compare_arms(log, missing_reward=each) for each in (0, "drop"))
    assert zero.arm_values == compare_arms(log.fillna(0)).arm_values
    assert (zero.best_arm.name, dropped.best_arm.name, dropped.best_arm.is_clear) == (
        "B",
        "A",
        True,
    )


def test_a_row_with_neither_arm_nor_reward_stops_no_claim():
    log = pd.DataFrame(of_counts(A=(100, 2000), B=(200, 2000))).astype({"reward": float})
    result = compare_arms(log.reindex(range(len(log) + 1)).assign(age=30))
    assert result.best_arm.is_clear
    assert "blank in" not in told(result)


def test_a_time_that_is_ordered_by_the_alphabet_is_pointed_out():
    log = pd.DataFrame(of_counts(A=(100, 2000), B=(200, 2000)))
    week = log.index % 12
    assert "alphabetical" in told(compare_arms(log.assign(t=week.map("week {}".format)), time="t"))
    assert "alphabetical" not in told(compare_arms(log.assign(t=week), time="t"))


def test_an_arm_that_is_blank_throughout_is_asked_about():
    with pytest.raises(ValueError, match="`missing_reward=0`"):
        compare_arms(revenue(0))


def test_blanks_that_are_alike_stop_a_claim_only_if_they_decide_it():
    assert compare_arms(revenue(120)).best_arm.is_clear
    assert compare_arms(revenue(155)).withheld


COUNTS = {"arm": list("AABB"), "reward": [1, 0, 1, 0], "users": [100, 900, 150, 850]}


def test_a_table_of_counts_gives_the_answer_of_its_rows():
    counted, plain = compare_arms(COUNTS, count="users"), of_counts(A=(100, 1000), B=(150, 1000))
    assert replace(counted, notes=[]) == replace(compare_arms(plain), notes=[])
    assert "name it with `count`" in compare_arms(COUNTS).warnings[0]


def test_totals_are_not_taken_for_counted_rewards():
    totals = {"arm": ["A", "B"], "reward": [100, 101], "users": [1000, 1000]}
    assert not compare_arms(totals, count="users").best_arm.is_clear


def test_stray_rows_are_left_out_and_named():
    log = of_counts(old=(200, 2000), new=(300, 2000), undefined=(2, 2))
    result = compare_arms(log, propensity=0.5)
    assert (result.best_arm.name, result.best_arm.is_clear, result.rounds) == ("new", True, 4000)
    assert "'undefined' (2)" in str(result)
    assert "undefined" in compare_arms(log, keep="arm").arm_values
    rare = np.where(log["arm"] == "undefined", 0.0005, 0.49975)
    assert "undefined" in compare_arms(log | {"propensity": rare}).arm_values


def test_an_absurd_reward_is_named_and_a_cap_cuts_all_arms_alike():
    random = np.random.default_rng(0)
    arm = np.arange(2000) % 2
    reward = random.lognormal(size=2000) * (1 + arm / 2)
    assert "variance" not in told(compare_arms({"arm": arm, "reward": reward}))
    reward[0] = 250_000
    log = {"arm": arm, "reward": reward}
    assert "250,000 under '0'" in compare_arms(log).warnings[0]
    cut = np.minimum(reward, np.quantile(reward, 0.99))
    capped = compare_arms(log, cap=0.99)
    assert capped.arm_values["1"].lift.estimate == pytest.approx(cut[1::2].mean() - cut[::2].mean())


@pytest.mark.parametrize(
    ("rows", "chance", "is_wrong"), [(10_400, 0.5, True), (10_150, 0.49, False)]
)
def test_a_split_that_is_not_the_one_stated_is_named(rows, chance, is_wrong):
    result = compare_arms(of_counts(A=(900, rows), B=(900, 20_000 - rows)), propensity=chance)
    assert ("not the one stated" in told(result)) == is_wrong


def users(more_visits=0, rate=0.3):
    """The users of 'new' buy once at the ``rate``, and those of 'old' at 0.2."""
    random, new = np.random.default_rng(0), np.arange(2000) % 2
    user = np.repeat(np.arange(2000), 1 + random.poisson(1 + more_visits * new))
    buys = (random.random(2000) < np.where(new, rate, 0.2))[user] & (np.diff(user, append=-1) != 0)
    columns = {
        "user_id": user.astype(str),
        "arm": np.where(new, "new", "old")[user],
        "reward": buys,
    }
    return pd.DataFrame(columns)


def test_an_arm_that_brings_users_back_is_not_said_to_lose():
    result = compare_arms(users(more_visits=3))
    assert result.arm_values["new"].lift.upper < 0
    assert not result.best_arm.is_clear
    assert not result.arm_values["new"].lift_is_clear
    assert "rows under 'new'" in told(result)
    assert compare_arms(users(more_visits=0.5, rate=0.6)).best_arm.is_clear
    assert "rows under" not in told(compare_arms(users()))


def test_users_under_both_arms_are_counted():
    log = users()
    crossed = log.drop_duplicates("user_id")[:100]
    log = pd.concat([log, crossed.assign(arm=np.where(crossed.arm == "new", "old", "new"))])
    assert "100 (5.0%) came under more than one arm" in told(compare_arms(log))


@pytest.mark.parametrize("name", ["anonymous", "u-777"])
def test_one_id_for_all_who_are_unknown_is_no_unit(name):
    log = users()
    guests = pd.DataFrame(of_counts(new=(900, 3000), old=(300, 3000)))
    result, blank = (
        compare_arms(pd.concat([log, guests.assign(user_id=each)], ignore_index=True))
        for each in (name, None)
    )
    assert result.units == 2000 + 6000
    assert ends(result.arm_values["new"].lift) == ends(blank.arm_values["new"].lift)
    assert f"'{name}', has 6,000 rows" in told(result)


def test_an_unknown_id_that_fell_to_one_arm_stays_one_unit():
    guests = pd.DataFrame(of_counts(new=(2400, 3000))).assign(user_id="anonymous")
    result = compare_arms(pd.concat([users(rate=0.2), guests], ignore_index=True))
    assert not result.best_arm.is_clear
    assert width(result.arm_values["new"].lift) > 0.5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"cap": 99}, "`cap` takes a quantile"),
        ({"cap": 0.5, "count": "users"}, "would cut every"),
        ({"missing_reward": "zero"}, "`missing_reward` takes"),
        ({"count": "arm"}, "is not a count"),
        ({"count": "reward"}, "columns of their own"),
        ({"guardrails": ["reward"]}, "columns of their own"),
        ({"guardrails": ["left"]}, "`guardrails`: there is no column"),
        ({"time": "reward"}, "another part"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        compare_arms(COUNTS, **arguments)

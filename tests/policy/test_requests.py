"""What a live request may carry: prices, short lists, and gaps in candidates that are not used."""

import numpy as np
import pytest
import torch

from ksieb_torch import KSiege, KSiegeRanker, RewardJoiner, evaluate
from tests.effects import kit as shop
from tests.kit import assert_same_state

TASTE = np.array([1.0, -0.5])


@pytest.fixture(params=["kernels", "tensors"])
def either_backend(request):
    if request.param == "tensors":
        request.getfixturevalue("on_tensors")


def ranker(epsilon=0.2):
    """It has learned that a candidate pays ``x @ TASTE``."""
    policy, x = (
        KSiegeRanker(2, seed=0, epsilon=epsilon),
        np.random.default_rng(0).normal(size=(400, 1, 2)),
    )
    policy.update(x, np.zeros(400, int), x[:, 0] @ TASTE)
    return policy


def ragged(count, seed=1):
    """Lists of 0 to 5 candidates, filled up with NaN."""
    random = np.random.default_rng(seed)
    mask = np.arange(5) < random.integers(6, size=(count, 1))
    return np.where(mask[..., None], random.normal(size=(count, 5, 2)), np.nan), mask


def paid(x, arm):
    return np.where(arm >= 0, np.take_along_axis(x @ TASTE, np.maximum(arm, 0), 1), np.nan)


@pytest.mark.usefixtures("either_backend")
def test_a_boost_is_in_the_rewards_units_and_its_propensities_are_exact():
    policy, random = ranker(), np.random.default_rng(1)
    x, boost = random.normal(size=(300, 5, 2)), random.normal(size=(300, 5))
    net = x @ TASTE + boost
    is_clear = np.diff(np.sort(net)).min(1) > 0.05
    expected = np.where(net == net.max(1, keepdims=True), 0.8, 0.05)
    for chooser in (policy, policy.actor(0)):
        decision = chooser.act(x, boost=boost)
        np.testing.assert_allclose(decision.probs[is_clear], expected[is_clear])
        assert torch.equal(decision.propensity, decision.probs[range(300), decision.arm])
        slate = chooser.slate(x, 2, boost=boost)
        is_best = slate.arm.numpy() == np.argsort(-net)[:, :2]
        np.testing.assert_allclose(
            slate.propensity[is_clear], np.where(is_best, 0.8, 0.05)[is_clear]
        )


@pytest.mark.usefixtures("either_backend")
def test_a_boost_is_checked_where_it_counts_and_a_refusal_spends_no_draw():
    policy, twin = (KSiege(1, 3, seed=0, arm_names=list("abc")) for _ in range(2))
    with pytest.raises(ValueError, match=r"boost must be finite.*column 1"):
        policy.act([0.0], boost=np.array([0, np.nan, 0]))
    with pytest.raises(ValueError, match=r"boost must have shape \[1, 3\] or \[3\]"):
        policy.act([0.0], boost=np.zeros(2))
    with pytest.raises(ValueError, match="boost applies to a policy"):
        evaluate([0.5, 0.5], [[0.0]], [0], [1.0], 0.5, boost=[0, 1])
    assert_same_state(policy.state_dict(), twin.state_dict())
    masked = policy.probs([0.0], [1, 0, 1], boost=np.array([0, np.nan, 1]))
    assert masked.argmax() == policy.probs([0.0], boost={"c": 1, "a": 0, "b": 0}).argmax() == 2


def test_a_price_keeps_a_budget_and_routes_the_hard_questions_to_the_costly_model():
    random, policy = np.random.default_rng(0), KSiege(1, 2, seed=0, epsilon=0.04)
    cost, budget, price, spent = np.array([0.0, 1.0]), 0.3, 0.0, []
    for _ in range(120):
        hardness = random.random((50, 1))
        decision = policy.act(hardness, boost=-price * cost)
        arm = decision.arm.numpy()
        quality = np.where(arm, 0.9, 0.9 - 0.8 * hardness[:, 0]) + 0.1 * random.normal(size=50)
        policy.update(hardness, arm, quality, decision.propensity)
        spent.append(cost[arm].mean())
        price = max(price + 0.2 * (spent[-1] - budget), 0.0)
    assert np.mean(spent[30:]) == pytest.approx(budget, abs=0.01)
    assert policy.probs([[0.55], [0.9]], boost=-price * cost).argmax(1).tolist() == [0, 1]
    np.testing.assert_allclose(policy([0.5]), [0.5, 0.9], atol=0.02)


@pytest.mark.usefixtures("either_backend")
@pytest.mark.parametrize("k", [1, 3, 7])
def test_a_padded_slate_shows_all_that_it_can_with_exact_propensities(k):
    x, mask = ragged(6000)
    arm, propensity = (field.numpy() for field in ranker(0.3).slate(x, k, mask, pad=True))
    is_filled = np.arange(k) < mask.sum(1, keepdims=True)
    assert ((arm >= 0) == is_filled).all()
    assert ((propensity > 0) == is_filled).all()
    assert np.take_along_axis(mask, arm, 1)[is_filled].all()
    # Under exact propensities, each allowed choice adds one to the mean of their inverses.
    allowed = np.broadcast_to(mask.sum(1, keepdims=True), arm.shape)[is_filled]
    assert (1 / propensity[is_filled] / allowed).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.usefixtures("either_backend")
def test_empty_places_teach_what_the_short_slates_would():
    x, mask = ragged(60)
    padded, short, joined = ranker(), ranker(), ranker()
    slate = ranker().slate(x, 3, mask, pad=True)
    arm, propensity = (field.numpy() for field in slate)
    joiner = RewardJoiner(joined, timeout=0)
    for row, length in enumerate((arm >= 0).sum(1)):
        at, reward = slice(row, row + 1), paid(x, arm)
        padded.update(x[at], arm[at], reward[at], propensity[at])
        if length:
            short.update(
                np.nan_to_num(x[at]), arm[at, :length], reward[at, :length], propensity[at, :length]
            )
    assert_same_state(padded.state_dict(), short.state_dict())

    joiner.add(list(range(60)), x, slate, now=0)
    joiner.reward(int(np.argmax(mask.sum(1) == 1)), 1.0, position=1)
    assert joiner.flush(now=0) == 60
    assert (joined.rounds, joiner.counts["unknown"]) == (padded.rounds, 1)


@pytest.mark.usefixtures("either_backend")
def test_a_ragged_log_is_valued_rightly_with_a_boost():
    x, mask = ragged(6000)
    boost, target = np.array([-4, 2, 0, 0, 4]), ranker().actor(0)
    arm, propensity = KSiegeRanker(2, seed=0).slate(x, 3, mask, pad=True)
    log = x, arm, paid(x, arm.numpy()), propensity
    fresh, allowed = ragged(60_000, seed=2)
    shown = target.slate(fresh, 3, allowed, boost=boost, pad=True).arm.numpy()
    value = evaluate(target, *log, mask=mask, boost=boost).doubly_robust
    assert value.estimate == pytest.approx(np.nansum(paid(fresh, shown), 1).mean(), abs=0.06)
    assert value.upper < evaluate(target, *log, mask=mask).doubly_robust.lower
    with pytest.raises(ValueError, match="x must be finite"):
        evaluate(target, *log)


def test_probabilities_are_valued_on_a_ragged_log():
    x, mask = ragged(500)
    arm, propensity = KSiegeRanker(2, seed=0).slate(x, 2, mask, pad=True)
    uniform = np.repeat((mask / mask.sum(1, keepdims=True).clip(min=1))[:, None], 2, 1)
    reward = paid(x, arm.numpy())
    value = evaluate(uniform, x, arm, reward, propensity).ips.estimate
    assert value == pytest.approx(np.nansum(reward, 1).mean())


@pytest.mark.usefixtures("either_backend")
@pytest.mark.parametrize("kind", ["ranker", "arms with columns"])
@pytest.mark.parametrize("column", ["price", "base", "tags"])
@pytest.mark.parametrize("rows", [0, slice(0, 3)], ids=["one", "batch"])
def test_a_gap_in_a_named_column_matters_only_in_a_candidate_that_is_used(kind, column, rows):
    policy, twin = (shop.trained(kind, count=150) for _ in range(2))
    whole = shop.shop(3, seed=1)[0]
    values = whole[column].astype(object)
    values[:, 2] = None
    gappy, whole = shop.part(whole | {column: values}, rows), shop.part(whole, rows)
    mask, first = [1, 1, 0, 1], np.zeros(np.shape(whole["user"]), int)
    assert torch.equal(policy.probs(gappy, mask), policy.probs(whole, mask))
    with pytest.raises(ValueError, match=f"{column}.* must be finite"):
        policy.act(gappy)
    with pytest.raises(ValueError, match=f"{column}.* must be finite"):
        policy.update(gappy, first + 2, first)
    policy.update(gappy, first, first)
    twin.update(whole, first, first)
    assert_same_state(policy.state_dict(), twin.state_dict())


@pytest.mark.parametrize(
    ("arm", "message"),
    [
        ([[0, -1, 1]], "empty places .* must come last"),
        ([[0, -2, -1]], "whole number"),
        ([-1], "whole number"),
    ],
)
def test_only_a_slates_last_places_may_be_empty(arm, message):
    with pytest.raises(ValueError, match=message):
        KSiege(1, 3).update([[0.0]], arm, np.zeros(np.shape(arm)), 0.5)

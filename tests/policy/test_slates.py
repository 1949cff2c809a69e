import pytest
import torch
from scipy.stats import chisquare
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker, evaluate
from tests.kit import KINDS, assert_same_state, clicks, holds, normal, problem, trained

SEEN = torch.tensor([1.0, 0.4, 1.3, 0.7], dtype=torch.float64)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("as_actor", [False, True])
def test_propensities_are_each_positions_exact_law(kind, as_actor):
    policy, x = trained(kind, epsilon=0.3), problem(kind, 1, seed=1)[0]
    arm, propensity = (policy.actor(0) if as_actor else policy).slate(x[[0] * 20_000], 2)
    assert (arm[:, 0] != arm[:, 1]).all()
    for drawn, chance in zip(arm.T, propensity.T, strict=True):
        law = torch.zeros(3).double().scatter(0, drawn, chance)
        assert law.sum() == pytest.approx(1)
        assert chisquare(drawn.bincount(), 20_000 * law).pvalue > 0.001
    assert_close(propensity[:, 0], policy.probs(x)[0, arm[:, 0]])


@pytest.mark.parametrize("kind", KINDS)
def test_too_few_choices_and_repeats_are_refused_and_change_nothing(kind):
    policy, x = trained(kind, 48), problem(kind, 2)[0]
    for message, call in {
        "k is 4": lambda: policy.slate(x, 4),
        "row 1 has only 1": lambda: policy.slate(x, 2, [[1, 1, 0], [0, 1, 0]]),
        "k must be": lambda: policy.slate(x, 0),
        "row 1 has arm 2 twice": lambda: policy.update(x, [[0, 1], [2, 2]], [[0, 1], [0, 1]]),
        "reward must have shape": lambda: policy.update(x, [[0, 1], [1, 2]], [0, 1]),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert_same_state(policy.state_dict(), trained(kind, 48).state_dict())


def world(ranks, n_rows, seed):
    """Contexts, and the mean reward of each of 8 choices when shown first."""
    x, tastes = normal(n_rows, *[8] * ranks, 3, seed=seed), normal(3, 8, seed=99) / 2
    return x, 0.7 * ((x @ tastes[:, 0] if ranks else x @ tastes) - 1).sigmoid()


def shown(rates, slate, binary, seed):
    mean = rates.gather(1, slate.arm) * SEEN
    return clicks(mean, seed) if binary else mean + 0.2 * normal(*mean.shape, seed=seed + 5000)


def taught(ranks, binary, **options):
    policy = KSiegeRanker(3, seed=0, **options) if ranks else KSiege(3, 8, seed=0, **options)
    for seed in range(30):
        x, rates = world(ranks, 300, seed)
        slate = policy.slate(x, 4)
        policy.update(x, slate.arm, shown(rates, slate, binary, seed), slate.propensity)
    return policy


@pytest.mark.parametrize("ranks", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_factors_in_no_order_are_learned_and_rewards_are_as_if_first(ranks, binary, tmp_path):
    taught(ranks, binary).save(tmp_path / "policy")
    policy = (KSiegeRanker if ranks else KSiege).load(tmp_path / "policy")
    x, rates = world(ranks, 500, seed=100)
    assert_close(policy.position_factors, SEEN, rtol=0, atol=0.12)
    assert_close(policy.actor().position_factors, policy.position_factors)
    arm = policy.slate(x, 4).arm
    assert_close(policy(x).gather(1, arm).mean(0), rates.gather(1, arm).mean(0), rtol=0.1, atol=0)
    assert holds(policy.reward_interval(x), rates).double().mean() > 0.8


def test_a_slate_logs_value_is_the_sum_over_positions():
    target, logger = taught(True, True), KSiegeRanker(3, seed=1, epsilon=1)
    x, rates = world(True, 20_000, seed=200)
    slate, own = logger.slate(x, 4), target.slate(x, 4)
    log = x, slate.arm, shown(rates, slate, True, 200), slate.propensity
    truth = float((rates.gather(1, own.arm) * SEEN).sum(1).mean())
    for policy in (target, target.actor()):
        found = evaluate(policy, *log, level=0.999)
        for value in (found.ips, found.snips, found.doubly_robust):
            assert value.lower < truth < value.upper < value.lower + 0.25

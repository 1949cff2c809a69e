"""Rewards with two values."""

import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.testing import assert_close

from ksieb_torch import KSiege
from tests.kit import assert_same_state, build, clicks, holds, log_uniformly, normal, play, problem


@pytest.mark.parametrize("kind", ["default", "ranker"])
@pytest.mark.parametrize("values", [(0.0, 1.0), (-0.7, 0.1)])
def test_predictions_and_bounds_lie_within_the_two_values(kind, values):
    policy, (x, rewards) = build(kind), problem(kind, 900)
    play(policy, x, torch.tensor(values, dtype=torch.float64)[(rewards > 0.6).long()], 100)
    far, u = 6 * x[:200], torch.linspace(-9, 9, 19)
    rows = far.flatten(0, -2)[:9]
    for band in (
        policy.reward_interval(far),
        policy.link_interval(u, anytime=True),
        policy.reward_region(rows),
        policy.link_region(u),
    ):
        assert values[0] <= band.lower.min() < band.upper.max() <= values[1]
        assert holds(band, band.estimate).all()
    assert policy.reward_interval(far).estimate.equal(policy(far))
    gap = policy.difference_interval(far, 0, 1)
    assert max(-gap.lower.min(), gap.upper.max()) <= values[1] - values[0]
    assert holds(gap, policy(far)[:, 0] - policy(far)[:, 1]).all()


def test_a_logistic_truth_gives_the_logistic_regression_and_its_errors():
    x, policy = normal(8000, 3), KSiege(3, 2, weight_power=0)
    paid = clicks((x[:, :2] - 1.5).sigmoid())
    own = log_uniformly(policy, x, paid) == 0
    batch = LogisticRegression(C=1e6).fit(x[own], paid[own, 0])
    logit, probe = torch.from_numpy(batch.decision_function(x)), slice(200)
    assert (policy(x)[:, 0].logit() - logit).abs().mean() < 0.05

    rows, slope = torch.cat([x[:, :1] ** 0, x], 1), logit.sigmoid() * (-logit).sigmoid()
    covariance = torch.linalg.inv(rows[own].T * slope[own] @ rows[own])
    wald = 2 * 1.96 * (rows[probe] @ covariance * rows[probe]).sum(1).sqrt()
    band = policy.reward_interval(x[probe])
    ratio = (band.upper.logit() - band.lower.logit())[:, 0] / wald
    assert 0.97 < ratio.quantile(0.05) < ratio.median() < 1.8


@pytest.mark.parametrize("options", [{}, {"held_rows": 1000}, {"half_life": 6000}])
def test_a_link_that_is_not_logistic_is_learned(options):
    x, policy = normal(20_000, 4), KSiege(4, 2, **options)
    rates = 0.05 + 0.5 * torch.exp(-x[:, :2].square())
    log_uniformly(policy, x, clicks(rates), 2000)
    assert (policy(x) - rates).square().mean().sqrt() < 0.04
    assert holds(policy.reward_interval(x[:500]), rates[:500]).double().mean() > 0.85
    assert policy.index_interval().estimate.abs().diagonal().min() > 0.99


def test_a_surprise_is_one_rank_one_update_and_does_not_overshoot(monkeypatch):
    x, policy = normal(1000, 2), KSiege(2, 2)
    log_uniformly(policy, x, (x > 0).double())
    policy.add_arm()
    far = torch.tensor([[-4.0, 0.0]])
    before = policy(far)[0]
    for name in ("cholesky", "cholesky_ex", "eigh", "solve"):
        monkeypatch.delattr(torch.linalg, name)
    policy.update(far, [0], [1], [1])
    assert before[0] < policy(far)[0, 0] < 0.999


@pytest.mark.parametrize("held_rows", [200, 20_000])
def test_a_third_value_turns_the_family_real_and_loses_no_row(held_rows):
    x, policy = normal(20_000, 3), KSiege(3, 2, held_rows=held_rows)
    rates = (1.5 * x[:, :2] - 1).sigmoid()
    log_uniformly(policy, x, 10 + 2 * clicks(rates), 2000)
    before = policy.reward_interval(x[:500])
    policy.update(x[0], 0, 11.0, 0.5)
    after = policy.reward_interval(x[:500])
    assert policy.rounds == 20_001
    assert (after.estimate - 10 - 2 * rates[:500]).square().mean().sqrt() < 0.045
    assert holds(after, 10 + 2 * rates[:500]).double().mean() > 0.8
    assert 0.7 < (after.upper - after.lower).mean() / (before.upper - before.lower).mean() < 2
    log_uniformly(policy, x, 30 + 0 * rates, 5000)
    assert policy(x).mean() > 18


def test_a_long_run_of_one_value_counts_when_the_second_comes():
    x, policy = normal(6000, 2), KSiege(2, 2, held_rows=100)
    log_uniformly(policy, x, torch.ones(6000, 2))
    assert_close(policy(x[:9]), torch.ones(9, 2).double())
    policy.update(x[0], 0, 0.0, 0.5)
    assert policy(x).mean() > 0.995


@pytest.mark.parametrize("kind", ["default", "ranker"])
def test_a_declared_binary_reward_refuses_a_third_value_by_its_row(kind):
    policy, x = build(kind, reward="binary"), problem(kind, 100)[0]
    assert policy.reward_interval(x).upper.eq(1).all()
    arm, ones, paid = torch.zeros(100), torch.ones(100), torch.arange(100.0) % 2
    for _ in range(2):
        before = policy.state_dict()
        with pytest.raises(ValueError, match=r"reward must be 0 or 1.*row 70 is 0\.5"):
            policy.update(x, arm, paid.index_fill(0, torch.tensor([70, 80]), 0.5), ones)
        assert_same_state(policy.state_dict(), before)
        policy.update(x, arm, paid, ones)


def test_a_declared_real_reward_is_never_a_chance():
    x, policy = normal(600, 2), KSiege(2, 2, reward="real")
    log_uniformly(policy, x, clicks(x.sigmoid()))
    assert policy.reward_interval(3 * x).upper.max() > 1


@pytest.mark.parametrize("seed", range(4))
def test_bad_early_luck_does_not_shut_the_best_arm_out(seed):
    paid = clicks(torch.tensor([0.03, 0.03, 0.08]).double().expand(12_000, 3), seed)
    paid[:600, 2] = 0
    arm = play(KSiege(1, 3, seed=seed), torch.ones(12_000, 1), paid, 200)[0]
    assert (arm[-3000:] == 2).double().mean() > 0.5

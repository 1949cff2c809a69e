import pandas as pd
import pytest
import torch

from ksieb_torch import evaluate
from tests.kit import KINDS, assert_same_state, build, normal, problem, trained

ESTIMATORS = ("ips", "snips", "doubly_robust")


def skewed_log(kind, n_rows, seed):
    x, rewards = problem(kind, n_rows, seed)
    probs = normal(n_rows, 3, seed=seed + 5000).softmax(1) * 0.7 + 0.1
    arm = probs.multinomial(1, generator=torch.Generator().manual_seed(seed + 7000))
    return x, arm[:, 0], rewards.gather(1, arm)[:, 0], probs.gather(1, arm)[:, 0]


@pytest.mark.parametrize("kind", KINDS)
def test_each_estimator_covers_the_known_value(kind):
    policy, (x, means) = trained(kind), problem(kind, 200_000, seed=999, noise=0)
    truth, before = float((policy.probs(x) * means).sum(1).mean()), policy.state_dict()
    results = [evaluate(policy, *skewed_log(kind, 1000, seed), level=0.8) for seed in range(1, 101)]
    for name in ESTIMATORS:
        values = [getattr(result, name) for result in results]
        assert sum(value.estimate for value in values) / 100 == pytest.approx(truth, abs=0.01)
        assert 68 <= sum(value.lower < truth < value.upper for value in values) <= 92
    assert not any("learned from" in warning for r in results for warning in r.warnings)
    assert_same_state(policy.state_dict(), before)


def test_the_estimates_equal_their_formulas():
    policy, (x, arm, reward, propensity) = trained("default"), skewed_log("default", 500, 1)
    result, rows = evaluate(policy, x, arm, reward, propensity), torch.arange(500)
    weight = policy.probs(x)[rows, arm] / propensity
    robust = (policy.probs(x) * policy(x)).sum(1) + weight * (reward - policy(x)[rows, arm])
    assert result.ips.estimate == pytest.approx((weight * reward).mean())
    assert result.snips.estimate == pytest.approx((weight * reward).sum() / weight.sum())
    assert result.doubly_robust.estimate == pytest.approx(robust.mean())
    assert result.effective_sample_size == pytest.approx(weight.sum() ** 2 / weight.square().sum())


def test_plain_probabilities_get_a_cross_fitted_reward_model():
    result = evaluate([1, 0, 0], *skewed_log("default", 4000, 1))
    robust, plain = result.doubly_robust, result.ips
    assert robust.lower < 0 < robust.upper
    assert robust.upper - robust.lower < 0.7 * (plain.upper - plain.lower)
    with pytest.raises(ValueError, match="sum to 1; row 0"):
        evaluate([1, 1, 0], *skewed_log("default", 10, 1))


def test_poor_overlap_is_warned_of():
    x, arm, reward, _ = skewed_log("default", 2000, 1)
    never_tried = evaluate([0, 0, 1], x, arm % 2, reward, torch.full((2000,), 0.5))
    assert "Poor overlap" in never_tried.warnings[0]
    assert never_tried.snips.upper == float("inf")
    half_tried = evaluate([0.5, 0, 0.5], x, arm * 0, reward, torch.ones(2000))
    assert "weights average 0.50" in half_tried.warnings[0]
    assert evaluate([1 / 3] * 3, *skewed_log("default", 2000, 1)).warnings == ()


@pytest.mark.parametrize("kind", ["default", "ranker"])
def test_rows_that_were_learned_are_recognised_however_old(kind):
    policy, log = build(kind, held_rows=100), skewed_log(kind, 30_000, 1)
    policy.update(*log)
    early = torch.randperm(5000, generator=torch.Generator().manual_seed(0))[:1000]
    assert "learned from about" in evaluate(policy, *(c[early].float() for c in log)).warnings[0]
    assert "too short" in evaluate(policy, *(column[1:20] for column in log)).warnings[0]


def test_rows_that_repeat_are_not_mistaken_for_learned_ones():
    def coarse(seed):
        x, arm, reward, propensity = skewed_log("default", 3000, seed)
        return x.sign(), arm, reward.sign(), propensity

    policy = build("default")
    policy.update(*coarse(1))
    assert "learned from about 3,000" in evaluate(policy, *coarse(1)).warnings[0]
    assert "repeat too often to tell" in evaluate(policy, *coarse(2)).warnings[0]


def test_the_uniform_policy_on_the_open_bandit_log(data_dir):
    log = pd.read_csv(data_dir / "obd-men-bts.csv")
    result = evaluate(
        [1 / 34] * 34, log[["position"]], log.item_id, log.click, log.propensity_score
    )
    assert result.ips.estimate == pytest.approx(0.0030, abs=5e-5)
    assert result.ips.lower < 0.0046 < result.ips.upper

"""``evaluate`` against truths that are worked out apart from it."""

import numpy as np
import pytest
import torch
from scipy.stats import binomtest, sem

from ksieb_torch import evaluate
from ksieb_torch.exploration.slates import Tabulated
from ksieb_torch.inference.off_policy import off_policy_values
from ksieb_torch.inference.overlap import heaviest_weights
from tests.inference.test_off_policy import skewed_log
from tests.kit import build, normal, problem, trained


def half_width(value):
    return (value.upper - value.lower) / 2


def test_snips_has_the_jackknifes_error_whatever_the_weights_scale():
    random = np.random.default_rng(0)
    arm = (random.random(4000) < 0.4).astype(int)
    reward = arm + random.normal(size=4000)
    chance = np.where(arm, 0.4, 0.6)
    weight = np.where(arm, 0.7, 0.3) / chance
    left_out = (weight @ reward - weight * reward) / (weight.sum() - weight)
    error = np.sqrt(3999 * left_out.var())
    for scale in (1, 0.25):
        found = evaluate([0.3, 0.7], np.zeros((4000, 1)), arm, reward, scale * chance).snips
        assert found.estimate == pytest.approx(np.average(reward, weights=weight))
        assert half_width(found) == pytest.approx(1.96 * error, rel=0.02)


@pytest.mark.parametrize("lift", [-3.0, 3.0])
def test_the_reward_model_knows_what_a_position_adds(lift):
    """With a right model the doubly robust terms vary little more than the true page values."""

    def uniform_log(count, seed):
        x, means = problem("default", count, seed, noise=0)
        arm = torch.rand(count, 3, generator=torch.Generator().manual_seed(seed)).argsort(1)[:, :2]
        return x, arm, means.gather(1, arm) + torch.tensor([0, lift]), 1 / 3

    policy = build("default", epsilon=0.0)
    policy.update(*uniform_log(600, seed=1))
    pages = problem("default", 2000, seed=2, noise=0)[1].topk(2).values.sum(1).numpy() + lift
    found = evaluate(policy, *uniform_log(2000, seed=2)).doubly_robust
    assert found.estimate == pytest.approx(pages.mean(), abs=0.03)
    assert half_width(found) == pytest.approx(1.96 * pages.std() / 2000**0.5, rel=0.2)


def greedy_log(random, rows, epsilon, rates):
    """The logger likes arm 0."""
    probs = np.full(len(rates), epsilon / (len(rates) - 1))
    probs[0] = 1 - epsilon
    arm = random.choice(len(rates), rows, p=probs)
    return arm, 1.0 * (random.random(rows) < np.array(rates)[arm]), probs[arm], probs


def without_a_model(target, arm, reward, propensity):
    """``evaluate`` for fixed probabilities, less the time that fitting a reward model takes."""
    columns = (np.reshape(column, (len(arm), -1)) for column in (arm, reward, propensity))
    arm, reward, propensity = map(torch.tensor, columns)
    probs = torch.tensor(target, dtype=torch.float64).expand(*arm.shape, -1)
    weight = probs.gather(2, arm[..., None])[..., 0] / propensity
    heaviest = heaviest_weights(Tabulated(probs), arm, propensity)
    no_model = torch.zeros_like(weight)
    return off_policy_values(weight, reward, no_model, no_model, 0.95, heaviest)


def share_holding(values, truth):
    return np.mean([value.lower <= truth <= value.upper for value in values])


@pytest.mark.parametrize("epsilon", [0, 0.003, 0.03])
@pytest.mark.parametrize("rates", [(0.5, 0.02, 0.3), (0.1, 0.9, 0.3)])
@pytest.mark.parametrize("moved", [0.1, 1.0])
def test_a_log_that_hardly_overlaps_says_nothing_false(epsilon, rates, moved):
    random, target = np.random.default_rng(0), [1 - moved, moved, 0]
    logs = [greedy_log(random, 300, epsilon, rates) for _ in range(60)]
    results = [without_a_model(target, *log[:3]) for log in logs]
    value = np.dot(target, rates)
    gain = value - logs[0][3] @ rates
    for name in ("ips", "snips", "doubly_robust"):
        values = [getattr(result, name) for result in results]
        assert share_holding(values, value) >= 0.9
        assert all(0 <= each.lower <= each.estimate <= each.upper <= 1 for each in values)
    assert share_holding([result.gain for result in results], gain) >= 0.9
    assert sum(result.verdict == ("worse" if gain > 0 else "better") for result in results) <= 2
    assert gain > 0 or sum(result.is_no_worse(-0.99 * gain) for result in results) <= 3


def test_an_arm_that_was_never_tried_may_pay_anything_in_range():
    reward = 10.0 + np.arange(40_000) % 3
    found = without_a_model([0.75, 0.25], np.zeros(40_000, int), reward, np.ones(40_000))
    for value in (found.snips, found.doubly_robust, found.ips):
        assert value.upper == pytest.approx(0.75 * 11 + 0.25 * 12, abs=0.01)
    assert found.snips.lower == pytest.approx(0.75 * 11 + 0.25 * 10, abs=0.01)
    assert (found.gain.lower, found.gain.upper) == pytest.approx((-0.25, 0.25), abs=0.01)
    assert (found.verdict, found.rows_to_decide) == ("cannot tell", None)
    assert [found.is_no_worse(margin) for margin in (0.24, 0.26)] == [False, True]


@pytest.mark.parametrize("level", [0.8, 0.99])
@pytest.mark.parametrize("paid", [0, 1])
def test_no_click_at_all_gives_the_exact_binomial_bound(level, paid):
    log = np.zeros((4000, 1)), np.arange(4000) % 4, np.full(4000, paid), 0.25
    found = evaluate([1, 0, 0, 0], *log, level=level).snips
    exact = binomtest(1000 * paid, 1000).proportion_ci(level)
    assert (found.lower, found.upper) == pytest.approx(tuple(exact), abs=2e-5)


def test_good_overlap_keeps_the_t_interval_though_the_logger_explores_little():
    random, rates = np.random.default_rng(0), np.linspace(0.3, 0.05, 50)
    arm, reward, propensity, _ = greedy_log(random, 4000, 0.1, rates)
    target = np.where(np.arange(50), 0.2 / 49, 0.8)
    found, weight = without_a_model(target, arm, reward, propensity), target[arm] / propensity
    paired = (weight - 1) * (reward - reward.mean())
    for value, terms in ((found.ips, weight * reward), (found.gain, paired)):
        assert value.estimate == pytest.approx(terms.mean())
        assert half_width(value) == pytest.approx(1.96 * sem(terms), rel=0.05)


def test_a_policy_gains_nothing_on_its_own_log_and_the_log_shows_it():
    policy, (x, means) = trained("ranker"), problem("ranker", 400, seed=5)
    slate = policy.slate(x, 2)
    found = evaluate(policy.actor(), x, slate.arm, means.gather(1, slate.arm) > 0, slate.propensity)
    assert found.gain.estimate == pytest.approx(0, abs=1e-12)
    assert (found.verdict, found.rows_to_decide) == ("cannot tell", None)
    assert [found.is_no_worse(margin) for margin in (0, 0.05)] == [False, True]
    assert 1 < found.ips.lower < found.ips.upper < 2


@pytest.mark.parametrize("target", ["policy", "probabilities"])
def test_the_gain_does_not_depend_on_where_zero_lies(target):
    policy, (x, arm, reward, propensity) = trained("default"), skewed_log("default", 300, 1)
    target = policy if target == "policy" else policy.probs(x)
    first, second = (evaluate(target, x, arm, reward + up, propensity) for up in (0, 1000))
    assert vars(second.gain) == pytest.approx(vars(first.gain), abs=1e-6)
    means = problem("default", 300, 1, noise=0)[1]
    truth = (policy.probs(x) * means).sum(1).mean() - reward.mean()
    assert first.gain.estimate == pytest.approx(float(truth), abs=0.04)
    assert first.verdict == "better"


def test_a_good_model_narrows_the_gain_and_a_bad_one_does_not_widen_it():
    random = np.random.default_rng(0)
    means = 3 * random.normal(size=(2000, 1)) + [0, 0.1]
    arm = random.integers(2, size=(2000, 1))
    reward = np.take_along_axis(means, arm, 1) + 0.1 * random.normal(size=(2000, 1))

    def width(model):
        columns = 2.0 * arm, reward, np.take_along_axis(model, arm, 1), model[:, 1:]
        return half_width(off_policy_values(*map(torch.tensor, columns), 0.95).gain)

    assert width(means) == pytest.approx(1.96 * np.hypot(0.1, 0.05) / 2000**0.5, rel=0.1)
    assert width(-means) == pytest.approx(1.96 * sem(reward[:, 0]), rel=0.02)


def test_the_rows_that_would_decide_do_decide():
    def repeated(times):
        arm = np.tile(np.arange(200) % 2, times)
        reward = np.tile(np.arange(200) // 2, times) < 50 + 4 * arm
        return without_a_model([0, 1], arm, 1.0 * reward, np.full(len(arm), 0.5))

    times = repeated(1).rows_to_decide / 200
    assert repeated(int(0.9 * times)).verdict == "cannot tell"
    decided = repeated(int(times) + 1)
    assert (decided.verdict, decided.rows_to_decide) == ("better", None)


def test_a_policy_that_has_learned_the_log_is_not_called_better():
    policy, log = build("default"), skewed_log("default", 300, 1)
    policy.update(*log)
    flattered, found = evaluate(policy.actor(), *log), evaluate(policy, *log)
    assert (flattered.verdict, found.verdict) == ("better", "cannot tell")
    assert (flattered.is_no_worse(0.1), found.is_no_worse(0.1)) == (True, False)


@pytest.mark.parametrize("margin", [-0.1, float("nan"), None, "0.1"])
def test_a_bad_margin_is_refused(margin):
    with pytest.raises(ValueError, match="margin must be a finite number of at least 0"):
        without_a_model([0.5, 0.5], [0, 1], [0.0, 1.0], [0.5, 0.5]).is_no_worse(margin)


@pytest.mark.parametrize("k", [None, 2])
def test_ones_own_model_is_scored_on_a_rankers_log(k):
    x, means = problem("ranker", 1000, seed=3, noise=0)
    arm = normal(1000, 3, seed=4).argsort(1)[:, : k or 1]
    best = means.topk(k or 1)
    log = torch.eye(3)[best.indices], arm, means.gather(1, arm)
    probs, arm, reward = log if k else (column[:, 0] for column in log)
    found = evaluate(probs, x, arm, reward, 1 / 3)
    assert found.doubly_robust.estimate == pytest.approx(float(best.values.sum(1).mean()), abs=0.01)
    assert found.verdict == "better"
    with pytest.raises(ValueError, match="each of the 2 candidates in x; got 3"):
        evaluate(probs, x[:, :2], arm, reward, 1 / 3)


def test_the_heaviest_weight_is_known_though_the_log_lacks_it():
    """The log has tried arm 1, and never the policy's favourite, which it draws as seldom."""
    target, logger = torch.tensor([0.3, 0.1, 0.6]), torch.tensor([0.98, 0.01, 0.01])
    arm = torch.tensor([[0], [0], [1]])
    found = heaviest_weights(Tabulated(target.expand(3, 1, 3)), arm, logger[arm])
    assert found.tolist() == pytest.approx([float((target / logger).max())])


@pytest.mark.parametrize("seed", range(3))
def test_many_positions_keep_the_t_interval(seed):
    random = np.random.default_rng(seed)
    arm = random.random((2000, 20)).argsort(1)
    reward = 1.0 * (random.random(arm.shape) < 0.1)
    found = without_a_model(np.eye(20), arm, reward, np.full(arm.shape, 1 / 20)).ips
    terms = 20 * (reward * (arm == np.arange(20))).sum(1)
    assert half_width(found) == pytest.approx(1.96 * sem(terms), rel=0.03)


def test_the_worst_position_sets_the_effective_size_and_the_largest_weight():
    arm = np.tile([[0, 1], [1, 2], [2, 3], [3, 0]], (100, 1))
    target = [[1 / 3, 1 / 3, 1 / 3, 0], [0, 0, 0, 1]]
    found = without_a_model(target, arm, np.ones(arm.shape), np.full(arm.shape, 0.25))
    assert (found.effective_sample_size, found.max_weight) == pytest.approx((100, 4))


@pytest.mark.parametrize(("clicks", "warned"), [(19, True), (21, False)])
def test_few_rewarded_rows_are_warned_of(clicks, warned):
    row = np.arange(1000)
    found = without_a_model([0.5, 0.5], row % 2, 1.0 * (row < clicks), np.full(1000, 0.5))
    assert [f"about {clicks} rewarded rows" in text for text in found.warnings] == [True] * warned


def test_no_row_is_judged_by_a_model_that_has_learned_it():
    """Arm 0 pays in the even rows alone, and arm 1 in the odd ones."""
    row = np.arange(400)
    arm = row // 2 % 2
    reward = 1.0 * (arm == row % 2)
    found = evaluate([1, 0], np.zeros((400, 1)), arm, reward, 0.5).doubly_robust
    # Each half's model is wrong for the other, so the terms are 2 and 0, or -1 and 1.
    assert half_width(found) == pytest.approx(1.96 * np.std([2, 0, -1, 1]) / 20, rel=0.05)


def test_a_mask_leaves_the_policy_only_the_allowed_arms():
    x, arm, reward, propensity = skewed_log("default", 200, 1)
    found = evaluate(trained("default"), x, arm, reward, propensity, mask=[False, True, False])
    assert found.ips.estimate == pytest.approx(float(((arm == 1) * reward / propensity).mean()))


def test_a_negative_probability_is_refused():
    with pytest.raises(ValueError, match="at least 0 and sum to 1; row 1"):
        evaluate([[0.5, 0.5], [1.5, -0.5]], [[0.0], [0.0]], [0, 1], [0, 1], 0.5)

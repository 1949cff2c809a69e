"""The baselines against the textbooks' formulas, written out densely."""

import copy
import pickle

import numpy as np
import pytest
import torch
from scipy.integrate import quad
from scipy.stats import norm
from torch.testing import assert_close

from ksieb_torch.baselines import LinTS, LinUCB, Uniform
from ksieb_torch.baselines.thompson import Thompson
from ksieb_torch.exploration.base import Scores
from tests.kit import assert_same_state, log_uniformly, normal, play, problem

every_baseline = pytest.mark.parametrize("kind", [LinUCB, LinTS, Uniform])


def posteriors(x, arm, rewards, ridge):
    z = np.c_[np.ones(len(x)), x]
    for a in range(rewards.shape[1]):
        own = z[arm == a]
        inverse = np.linalg.inv(ridge * np.eye(z.shape[1]) + own.T @ own)
        yield inverse @ own.T @ rewards[arm == a, a].numpy(), inverse


@pytest.mark.parametrize("batch_size", [1, 7, 60])
def test_linucb_pulls_the_largest_upper_bound(batch_size):
    x, rewards = problem("default", 60)
    policy = LinUCB(3, 3, 2.0, ridge=3.0, seed=0)
    arm = log_uniformly(policy, x, rewards, batch_size)
    fresh = normal(400, 3, seed=1)
    z = np.c_[np.ones(400), fresh]
    bounds = [
        z @ theta + 2.0 * np.sqrt((z @ inverse * z).sum(1))
        for theta, inverse in posteriors(x, arm, rewards, 3.0)
    ]
    decision = policy.act(fresh)
    assert decision.arm.tolist() == np.argmax(bounds, 0).tolist()
    assert decision.propensity.eq(1).all()


def test_lints_pulls_as_often_as_drawing_the_coefficients_does():
    x, rewards = problem("default", 12)
    policy = LinTS(3, 3, alpha=0.7, seed=0)
    arm = log_uniformly(policy, x, rewards)
    generator, z = np.random.default_rng(0), np.array([1, 0.3, -0.5, 0.2])
    draws = [
        generator.multivariate_normal(theta, 0.49 * inverse, 200_000) @ z
        for theta, inverse in posteriors(x, arm, rewards, 1.0)
    ]
    shares = np.bincount(np.argmax(draws, 0)) / 200_000
    decision = policy.act(np.tile(z[1:], (5000, 1)))
    np.testing.assert_allclose(decision.probs[0], shares, atol=0.004)
    np.testing.assert_allclose(decision.arm.bincount() / 5000, shares, atol=0.025)


@pytest.mark.parametrize("ratio", [1, 30, 1000])
def test_thompsons_chances_are_the_integral_however_the_widths_differ(ratio):
    def density(t, a):
        others = np.delete(norm.cdf(t, mean, deviation), a)
        return norm.pdf(t, mean[a], deviation[a]) * others.prod()

    deviation = np.geomspace(1, ratio, 4)
    mean = np.array([0.5, 0.0, 0.2 * deviation[2], -0.4 * deviation[3]])
    cuts = np.sort((mean + deviation * np.c_[[-8, 0, 8]]).ravel())
    truth = [quad(density, cuts[0], cuts[-1], (a,), points=cuts)[0] for a in range(4)]
    means, variances = torch.tensor(mean)[None], torch.tensor(deviation**2)[None]
    found = Thompson().probs(Scores(means, variances, means, 1.0), torch.ones(1, 4), 0, 0)
    np.testing.assert_allclose(found[0], truth, atol=1e-4)


@every_baseline
def test_masks_and_ties(kind):
    decision = kind(3, 3, seed=0).act(normal(300, 3), [True, False, True])
    assert_close(decision.probs, torch.tensor([0.5, 0, 0.5]).double().expand(300, 3))
    assert set(decision.arm.tolist()) == {0, 2}
    with pytest.raises(ValueError, match="no arm available"):
        kind(3, 3).act(normal(3), [False] * 3)


def test_epsilon_goes_to_the_other_arms():
    policy = LinUCB(3, 3, epsilon=0.2)
    log_uniformly(policy, *problem("default", 30))
    assert policy.probs(normal(3)).sort().values.tolist() == pytest.approx([0.1, 0.1, 0.8])


@every_baseline
def test_a_state_or_a_copy_goes_on_as_the_original(kind):
    policy, restored = kind(3, 3, seed=0), kind(3, 3, seed=1)
    for each in (policy, restored):
        play(each, *problem("default", 20), 5)
    restored.load_state_dict(policy.state_dict())
    twins = restored.float(), copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))
    expected = play(policy, *problem("default", 20, seed=1))
    for twin in twins:
        assert_close(play(twin, *problem("default", 20, seed=1)), expected, rtol=0, atol=0)
        assert twin.rounds == twin.pulls.sum() == 40


@every_baseline
def test_a_refused_update_changes_nothing(kind):
    policy = kind(3, 3, seed=0)
    before = policy.state_dict()
    with pytest.raises(ValueError, match="reward must be finite"):
        policy.update(normal(2, 3), [0, 1], [1.0, np.nan])
    assert_same_state(policy.state_dict(), before)

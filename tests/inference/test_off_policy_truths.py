"""``evaluate`` against truths that are worked out apart from it."""

import numpy as np
import pytest
import torch

from ksieb_torch import evaluate
from tests.kit import build, problem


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

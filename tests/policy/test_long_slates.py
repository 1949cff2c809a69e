"""Feeds and grids: the positions' fit, the intervals, and what scoring a long slate builds."""

import itertools

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

from ksieb_torch import KSiegeRanker, evaluate
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.slates import BestOrRandom
from ksieb_torch.functional.families import FAMILIES
from ksieb_torch.functional.tensors import products
from ksieb_torch.positions.arms import ArmPrior
from ksieb_torch.positions.bias import OF_POSITION, OWN, PositionBias, bias_rows
from ksieb_torch.positions.cells import Cells
from ksieb_torch.positions.fit import Likelihood
from ksieb_torch.positions.prior import priors
from tests.kit import assert_same_state, clicks, holds, normal

ARMS, POSITIONS, ROWS = 2, 6, 96
ARM, POSITION = torch.arange(ROWS) // POSITIONS % ARMS, torch.arange(ROWS) % POSITIONS


def rows_at(factor):
    shown = PositionBias(factor, normal(POSITIONS, seed=1)).at(POSITION)
    x, fitted, y = normal(ROWS, 1, seed=2), normal(ROWS, seed=3), normal(ROWS, seed=4)
    return bias_rows(FAMILIES["real"], shown, x, fitted, y, torch.ones(ROWS).double())


def sums_of(rows):
    own = torch.stack([products(rows[arm == ARM, OWN].mT) for arm in range(ARMS)])
    cells = [rows[cell == ARM * POSITIONS + POSITION] for cell in range(ARMS * POSITIONS)]
    cross = torch.stack([cell[:, OF_POSITION].mT @ cell for cell in cells])
    return own, cross.unflatten(0, (ARMS, POSITIONS))


def test_the_positions_fit_is_that_of_one_dense_gaussian_model():
    rows = rows_at(torch.ones(POSITIONS).double())
    noise = torch.tensor(0.7).double()
    own, shared = (products(normal(3, 9, seed=seed)) for seed in (5, 6))
    arms = ArmPrior(own, shared, normal(3, seed=7))
    by_arm = torch.eye(ARMS)[ARM, :, None].mul(rows[:, None, :3]).flatten(1)
    by_effect = torch.eye(POSITIONS)[POSITION, 1:, None].mul(rows[:, None, -2:]).flatten(1)
    of_fits = torch.block_diag(*[own.inverse()] * ARMS) + shared.inverse().repeat(ARMS, ARMS)
    of_rest = noise * torch.eye(ROWS) + by_arm @ of_fits @ by_arm.mT
    y = rows[:, 3] - rows[:, :3] @ arms.mean

    likelihood = Likelihood.of(*sums_of(rows), noise, arms)
    gaps = []
    for prior in priors(POSITIONS - 1, torch.tensor(0.3).double()):
        of_effects = products(prior.trend) + prior.scatter.square().diag()
        whole = of_rest + by_effect @ of_effects @ by_effect.mT
        gain = torch.linalg.solve(whole, by_effect @ of_effects).mT
        found = likelihood.posterior(prior)
        assert_close(found.effects.flatten(), gain @ y)
        covariance = products(found.errors(torch.eye(len(gain)).double()))
        assert_close(covariance, of_effects - gain @ by_effect @ of_effects)
        gaps.append(found.evidence - multivariate_normal(cov=whole).logpdf(y))
    assert np.ptp(gaps) < 1e-6
    sway = of_fits @ by_arm.mT @ torch.linalg.solve(of_rest, by_effect)
    assert_close(likelihood.sway.flatten(0, 1), sway)


def test_sums_move_to_other_factors_as_their_rows_would():
    before = normal(POSITIONS, seed=8).exp()
    cells = Cells.of(*sums_of(rows_at(before)), before)
    assert_close(cells.at(0.3 * before).sums(), sums_of(rows_at(0.3 * before)))
    after = normal(POSITIONS, seed=9).exp()
    assert_close(cells.at(after).sums()[1], sums_of(rows_at(after))[1])


@pytest.mark.parametrize("binary", [False, True])
def test_a_grid_of_48_gives_the_reward_when_shown_first(binary):
    position = torch.arange(48)
    seen = 0.85 ** (position // 6) * torch.tensor([1.0, 1.2, 0.9, 0.5, 0.4, 0.7])[position % 6]
    ranker = KSiegeRanker(3, seed=0)
    for seed in range(12):
        x = normal(60, 100, 3, seed=seed)
        arm, propensity = ranker.slate(x, 48)
        shown = x.take_along_dim(arm[..., None], 1)
        mean = (shown[..., 0] - 2).sigmoid() if binary else shown[..., 0]
        noise = 0.3 * normal(60, 48, seed=seed + 100)
        reward = clicks(seen * mean, seed) if binary else seen * mean + noise
        ranker.update(x, arm, reward, propensity)
    assert holds(ranker.reward_interval(shown), mean).double().mean() > 0.85
    assert_close(ranker(shown).mean(), mean.mean(), rtol=0.15, atol=0)
    assert (ranker.position_factors - seen).abs().mean() < 0.1
    assert ranker._model.stack.failed_refits == 0


def test_a_slates_marginals_are_those_of_every_order():
    ucb = torch.tensor([[3.0, 5, 3, 9, 3, 1]]).double()
    mask = torch.tensor([[1.0, 1, 1, 0, 1, 1]]).double()
    orders = torch.tensor(list(itertools.permutations([0, 1, 2, 4, 5])))
    is_best = (ucb[0, orders].diff() <= 0).all(1)
    chosen = torch.eye(6).double()[orders[:, :3]]
    law = 0.75 * chosen[is_best].mean(0) + 0.25 * chosen.mean(0)
    slates = BestOrRandom(Scores.certain(ucb, 1.0), mask, 3, epsilon=0.2)
    for arm in range(6):
        assert_close(slates.chances(torch.full((1, 3), arm))[0], law[:, arm])
    assert_close(slates.mean(normal(1, 6))[0], law @ normal(6))
    assert_close(torch.cat(slates.likeliest()).mT, law.topk(2).values)


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // 8)
        return result


def test_a_slate_of_1000_needs_no_tensor_of_every_pair(on_tensors):
    ranker = KSiegeRanker(2, seed=0)
    x = normal(2, 1200, 2)
    with LargestTensor() as largest:
        arm, propensity = ranker.slate(x, 1000)
        reward = x[..., 0].gather(1, arm)
        ranker.update(x, arm, reward, propensity)
        ranker.reward_interval(x)
        evaluate(ranker.actor(), x, arm, reward, propensity)
    assert largest.size < 1000**2


def test_a_longer_slate_is_refused_at_once():
    ranker = KSiegeRanker(1, seed=0)
    x = torch.zeros(1, 2000, 1)
    log = x, torch.arange(1001)[None], torch.zeros(1, 1001), 0.5
    for call in (
        lambda: ranker.slate(x, 1001),
        lambda: ranker.actor().slate(x, np.int64(1001)),
        lambda: ranker.update(*log),
        lambda: evaluate(ranker, *log),
        lambda: evaluate(torch.full((1, 2000), 1 / 2000).expand(1001, -1), *log),
    ):
        with pytest.raises(ValueError, match="at most 1,000 positions; k is 1,001"):
            call()
    assert_same_state(ranker.state_dict(), KSiegeRanker(1, seed=0).state_dict())

"""What the default keeps running, against the same sums taken over all its rows at once."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss
from torch.testing import assert_close

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.layout import as_row
from ksieb_torch.history.replay import Records, ReplayBuffer
from ksieb_torch.models.base import ModelOperations
from ksieb_torch.models.default import DefaultModel
from tests.kit import clicks, normal

HALF_LIFE, TICK = 400, 50


def teach(model, x, reward, arm=None):
    arm = np.zeros(len(x), np.int64) if arm is None else arm
    model.learn(Batch.plain(x, arm, reward.numpy()), ModelOperations())


def kept(rounds):
    """Each row's weight: it has lost an eighth of a half-life at every tick since it came."""
    ticks = torch.arange(TICK, rounds + 1, TICK)
    return 0.5 ** ((ticks > torch.arange(rounds)[:, None]).sum(1).double() / 8)


@pytest.fixture(scope="module", params=[(4096, 620), (4096, 655), (128, 655)], ids=str)
def forgetful(request):
    """A model that forgets, with its surface awake, and all the rows that it has learned."""
    held_rows, rounds = request.param
    model, x = DefaultModel(2, 1, held_rows=held_rows, half_life=HALF_LIFE), normal(rounds, 2)
    reward = x[:, 0] * x[:, 1] + 0.1 * normal(rounds, seed=1)
    teach(model, x, reward)
    assert model.stack.surface.awake
    return model, x, reward


def test_the_lines_sums_weigh_every_row_by_its_age_while_the_surface_is_in_use(forgetful):
    model, x, reward = forgetful
    line = model.stack.line.fit()
    rows = as_row(x - line.design.centre, reward - model.history.rewards.scale().origin)
    assert_close(line.gram[0], rows.T * kept(len(x)) @ rows)


def test_the_surfaces_sums_weigh_every_row_by_its_age(forgetful):
    model, x, reward = forgetful
    surface = model.stack.surface.fit()
    columns = surface.design.features(as_row(x, reward - model.history.rewards.scale().origin).T)
    assert_close(surface.gram[0], columns * kept(len(x)) @ columns.T)


def test_stacking_starts_again_when_the_surface_wakes():
    model, x = DefaultModel(2, 1, held_rows=4096), normal(300, 2)
    reward, weight = x[:, 0] ** 2 + x[:, 1] + 0.05 * normal(300, seed=1), 0.0
    for row in range(len(x)):
        weight = model.stack.stacking.curve_weight().item()
        teach(model, x[row, None], reward[row, None])
        if model.stack.surface.awake:
            break
    assert model.stack.surface.awake
    assert weight > 0.1
    assert model.stack.stacking.curve_weight().item() == 0


def test_the_prequential_gain_is_twice_the_log_likelihood_ratio_of_predictions_made_beforehand():
    model, x = DefaultModel(2, 1, held_rows=4096), normal(90, 2)
    reward = clicks((3 * x[:, 0]).sigmoid())
    teach(model, x[:60], reward[:60])
    before, chances = model.fit().prequential_gain.item(), []
    for row in range(60, 90):
        chances.append(model.snapshot().expected(x[row, None]).item())
        teach(model, x[row, None], reward[row, None])

    def flat_loss(y):
        return log_loss(y, y.mean().expand(len(y)), normalize=False)

    loss = log_loss(reward[60:], chances, normalize=False)
    saved = flat_loss(reward) - flat_loss(reward[:60]) - loss
    assert model.fit().prequential_gain.item() - before == pytest.approx(2 * saved)


@pytest.mark.parametrize("size", [39, 40, 41, 100])
def test_a_batch_about_as_long_as_the_capacity_leaves_just_the_latest_rows(size):
    held, records = ReplayBuffer(1, 2, 40), normal(7 + size, 2)
    for batch in records.split([7, size]):
        held.append(Records(batch), np.zeros(len(batch), np.int64))
    assert_close(held.of(np.array([0])).table, records[-40:], rtol=0, atol=0)

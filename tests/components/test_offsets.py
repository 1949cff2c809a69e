"""The stack fits what an offset leaves over, on every path that makes a working response."""

import numpy as np
import pytest
import torch

from ksieb_torch.backend import backend_for
from ksieb_torch.backend.tensors import Learner
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.columns import Columns
from ksieb_torch.models.base import ModelOperations
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.nn.journal import Placement
from tests.kit import clicks, normal


class WithOffsets(DefaultModel):
    """Each row's offset comes in the place of its id."""

    def _offset(self, batch):
        return batch.ids[:, 0].view(torch.float64)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("held_rows", [4096, 500])
@pytest.mark.parametrize(("binary", "slates"), [(False, False), (True, False), (True, True)])
def test_the_stack_learns_the_rest(binary, slates, held_rows, compiled):
    """The offset goes with the first feature, so a fit that ignored it would be far off."""
    x = normal(4000, 2)
    offset = 2 + x[:, 0] + normal(4000, seed=1)
    truth = 1.5 * x[:, 1].tanh() - 2
    position = np.arange(4000) % 2 * slates
    reward = truth + offset + 0.1 * normal(4000, seed=2)
    if binary:
        reward = clicks((truth + offset).sigmoid() * torch.tensor(0.5**position))

    model = WithOffsets(
        2, 1, held_rows=held_rows, columns=Columns.of({"a": 2}, None, has_arms=True)
    )
    model.share_placement(placement := Placement(model._device))
    kernels = backend_for(model.device).operations(
        Learner(model, None, None, placement, None, None)
    )
    batch = Batch.plain(x, 0 * position, reward.numpy())
    batch = batch._replace(ids=offset[:, None].view(torch.int64), position=position)
    model.learn(batch, kernels if compiled else ModelOperations())

    stack = model.snapshot().stack
    error = stack.scale.origin + stack.fitted(x, offset)[0] - offset - truth
    assert error.square().mean().sqrt() < (0.25 if binary else 0.03)
    assert model.fit().direction(0)[1].abs() > 0.98
    if slates:
        assert model.positions.bias().factor[1] == pytest.approx(0.5, abs=0.06)

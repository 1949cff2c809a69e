"""The linear fit that an arm relies on until its head has proved itself."""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.arrays import Array, library
from ksieb_torch.functional.curves import each_arm_times
from ksieb_torch.functional.moments import Moments
from ksieb_torch.nn.gram import IPWGram
from ksieb_torch.nn.solver import RidgeSolver
from ksieb_torch.nn.state import Arms, Stateful, zeros

IGNORED = 1e250
"""The ridge on a constant column."""


class LinearFit(Stateful):
    """Each arm's ridge regression on ``[1, x]``, from sums that a Gram accumulator owns.

    The ridge is 1 in standardised units, and shrinks the fit to the mean reward of all arms.
    """

    prior: Tensor
    reward_scale: Tensor

    def __init__(self, n_features: int, n_arms: int) -> None:
        super().__init__()
        identity = torch.eye(n_features + 2, dtype=torch.float64)
        self.keep("prior", identity)
        self.keep("reward_scale", zeros())
        self.solver = RidgeSolver(n_arms, identity)

    def learn(self, arms: Arms, columns: Array, gram: IPWGram) -> Array:
        """Catch up with ``columns``, which ``gram`` holds; return their earlier residuals."""
        return self.solver.learn(arms, columns, partial(self._system, gram))

    def restandardise(self, x: Moments, reward: Moments, gram: IPWGram) -> None:
        """Set the ridge from the moments of all arms' rows, and solve every arm again."""
        average_row = pad(torch.cat([x.mean, reward.mean]), (1, 0), value=1.0)
        variance = torch.where(x.scale > 0, x.scale.square(), IGNORED)
        self.prior.copy_(torch.diag(pad(variance, (1, 1)))).addr_(average_row, average_row)
        self.reward_scale.copy_(reward.scale[0])
        self.solver.refactor_all(partial(self._system, gram))

    def predict(self, columns: Array) -> tuple[Array, Array]:
        """The fit, and its width ``sd(y)·sqrt(xᵀA⁻¹x)``, each ``[L, B]``."""
        projected = each_arm_times(self.solver.buffers_like(columns).matrix, columns)
        white = projected[:, :-1]
        white *= white
        return -projected[:, -1], library(white).sqrt(white.sum(1)) * self.buffers_like(
            columns
        ).reward_scale

    def _system(self, gram: IPWGram, arms: Arms, like: Array) -> Array:
        return gram.buffers_like(like).sums[arms] + self.buffers_like(like).prior

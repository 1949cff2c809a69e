"""The linear fit that an arm relies on until its head has proved itself."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.moments import Moments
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

    def learn(self, arms: Arms, rows: Tensor, sums: Tensor) -> Tensor:
        """Catch up with ``rows``, which ``sums`` holds; return their residuals from before."""
        return self.solver.learn(arms, rows, lambda arms: sums[arms] + self.prior)

    def restandardise(self, x: Moments, reward: Moments, sums: Tensor) -> None:
        """Set the ridge from the moments of all arms' rows, and solve every arm again."""
        average_row = pad(torch.cat([x.mean, reward.mean]), (1, 0), value=1.0)
        variance = torch.where(x.scale > 0, x.scale.square(), IGNORED)
        self.prior.copy_(torch.diag(pad(variance, (1, 1)))).addr_(average_row, average_row)
        self.reward_scale.copy_(reward.scale[0])
        self.solver.refactor_all(lambda arms: sums[arms] + self.prior)

    def predict(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The fit and its width ``sqrt(xᵀA⁻¹x)``, each ``[L, B]``."""
        solver = self.solver.matrix
        n_arms, size, _ = solver.shape
        projected = (solver.flatten(0, 1) @ columns).view(n_arms, size, -1)
        white, residual = projected.split_with_sizes([size - 1, 1], 1)
        return residual.squeeze(1).neg(), white.square().sum(1).sqrt_()

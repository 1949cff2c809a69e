"""The linear fit that an arm relies on until its head has proved itself."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import X, as_row, row_width
from ksieb_torch.functional.moments import Moments
from ksieb_torch.nn.component import Arms, Component, zeros
from ksieb_torch.nn.journal import write
from ksieb_torch.nn.solver import RidgeSolver, Systems

IGNORED = 1e250
"""The ridge on a constant column."""


class LinearFit(Component):
    """Each arm's ridge regression on ``[1, x]``, from sums that a Gram accumulator owns.

    The ridge is 1 in standardised units, and shrinks the fit to the mean reward of all arms.
    """

    _prior: Tensor
    _reward_scale: Tensor

    def __init__(self, n_features: int, n_arms: int) -> None:
        super().__init__()
        identity = torch.diag(zeros(row_width(n_features)) + 1)
        self._keep("prior", identity)
        self._keep("reward_scale", zeros())
        self.solver = RidgeSolver(n_arms, identity)

    def learn(self, arms: Arms, columns: Tensor, sums: Systems) -> Tensor:
        """Catch up with ``columns``, which ``sums`` hold; return their earlier residuals."""
        return self.solver.learn(arms, columns, lambda arms: sums(arms) + self._prior)

    def restandardise(self, x: Moments, reward: Moments, sums: Systems) -> None:
        """Set the ridge from the moments of all arms' rows, and solve every arm again."""
        average_row = as_row(x.mean, reward.mean[0])
        variance = torch.where(x.scale > 0, x.scale.square(), IGNORED)
        write(self._prior, torch.diag(pad(variance, (1, 1))).addr_(average_row, average_row))
        write(self._reward_scale, reward.scale[0])
        self.solver.refactor_all(lambda arms: sums(arms) + self._prior)

    def predict(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        """The fit, and its width ``sd(y)·sqrt(xᵀA⁻¹x)``, each ``[L, B]``."""
        value, leverage = self.solver.predict(columns)
        return value, leverage.sqrt_() * self._reward_scale

    def lines(self) -> Tensor:
        """``[L, d+2]``: each arm's fit, as weights on a column ``[1, x, 0]``."""
        return pad(self.solver.coefficients(), (0, 1))

    def directions(self) -> Tensor:
        """``[L, d]``: the slopes, which are exactly zero for a constant column."""
        return self.lines()[:, X] * (self._prior.diagonal()[X] < IGNORED)

    def spread(self) -> Tensor:
        """The standard deviation of all arms' rewards, when they were last standardised."""
        return self._reward_scale.clone()

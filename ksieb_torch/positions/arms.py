"""The arms' own fits, which the positions' effects must be told apart from."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import JUST_Y, REGRESSORS
from ksieb_torch.functional.tensors import identity_like

JITTER = 1e-10


class ArmPrior(NamedTuple):
    """``b_i ~ N(μ, own⁻¹)`` and ``μ ~ N(mean, shared⁻¹)``, as in the stack.

    Left free, an arm's fit would hold the luck for which the arm was moved up, and the first
    positions would seem to be seen less than they are.
    """

    own: Tensor
    """``[m, m]``."""
    shared: Tensor
    mean: Tensor

    def with_common(self, precision: Tensor, mean: float = 0.0) -> "ArmPrior":
        """With more coefficients, of this ``precision [n, n]``, on which the arms all but agree."""
        return ArmPrior(
            torch.block_diag(self.own, precision + 1e4 * identity_like(precision)),
            torch.block_diag(self.shared, precision),
            pad(self.mean, (0, len(precision)), value=mean),
        )

    def residual(self, sums: Tensor) -> Tensor:
        """Of sums with ``[regressors, y]`` on the last axis: the ``y`` that ``mean`` leaves."""
        return sums[..., JUST_Y] - sums[..., REGRESSORS] @ self.mean[:, None]

    def solve(self, information: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """``A⁻¹·known [L, m, n]``, and rows whose products are ``knownᵀ·A⁻¹·known``.

        ``A`` is the posterior's precision, given each arm's ``information [L, m, m]``.
        """
        factor = _factor(information + self.own)
        whitened = torch.linalg.solve_triangular(factor, known, upper=False)
        pull = torch.linalg.solve_triangular(factor, self.own, upper=False)
        stacked = pull.flatten(0, 1)
        of_mean = _factor(len(known) * self.own + self.shared, less=stacked.mT @ stacked)
        rows = whitened.flatten(0, 1)
        more = torch.linalg.solve_triangular(of_mean, stacked.mT @ rows, upper=False)
        mean = torch.linalg.solve_triangular(of_mean.mT, more, upper=True)
        solved = torch.linalg.solve_triangular(factor.mT, whitened + pull @ mean, upper=True)
        return solved, torch.cat([rows, more])


def _factor(system: Tensor, less: Tensor | float = 0.0) -> Tensor:
    system.diagonal(dim1=-2, dim2=-1).mul_(1 + JITTER)
    return torch.linalg.cholesky(system - less)

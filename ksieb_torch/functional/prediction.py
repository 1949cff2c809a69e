"""Expected rewards, from coefficients into which every affine map has been folded.

Contexts are columns here, ``[d+2, B]``, so that each step runs along the batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import Design
from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.layout import as_row


class Curves(NamedTuple):
    """Each arm's curve along its index."""

    lines: Tensor
    """``[L, 4, d+2]``: the index, the straight parts of the link and of its slope, and the turn."""
    bends: Tensor
    """``[L, 2, M]``: the kernel's weights in the link and in its slope."""
    landmarks: Tensor
    """``[L, M, 1]``."""

    def at(self, kernel: Kernel, columns: Tensor) -> Tensor:
        """``f(u) + f′(u)·(z⊥·δ)`` for each arm, ``[L, B]``. Each may have its own columns."""
        index, link, slope, turn = each_arm_times(self.lines, columns).unbind(1)
        link_bend, slope_bend = (self.bends @ kernel(index[:, None] - self.landmarks)).unbind(1)
        return torch.addcmul(link + link_bend, slope + slope_bend, turn)


class Predictor(NamedTuple):
    """All that it takes to compute each arm's expected reward."""

    kernel: Kernel
    scale: RewardScale
    limits: tuple[float, float]
    """The range of fitted values to which a curve is clipped."""
    bounds: Bounds
    design: Design
    coefficients: Tensor
    """``[L, m]``: each arm's regression on the design."""
    curves: Curves
    trust: Tensor
    """``[L, 1]``: the curve's share of the fitted value."""

    def fitted(self, x: Tensor) -> Tensor:
        """``[L, B]`` for ``x [B, d]``, on the family's own scale."""
        return self.fitted_at(as_row(self.bounds.clip(x)).mT)

    def fitted_at(self, columns: Tensor) -> Tensor:
        """The same at clipped columns: ``[d+2, B]``, or each arm's own, ``[L, d+2, B]``."""
        return torch.lerp(self.base(columns), self.curve(columns), self.trust)

    def base(self, columns: Tensor) -> Tensor:
        # Not by a slice, which torch 2.6 cannot export for a batch of any size.
        features = self.design.features(columns).narrow(-2, 0, self.coefficients.shape[-1])
        return each_arm_times(self.coefficients[:, None], features)[:, 0]

    def curve(self, columns: Tensor) -> Tensor:
        return self.curves.at(self.kernel, columns).clamp(*self.limits)

    def expected(self, x: Tensor) -> Tensor:
        """The rewards ``[B, L]``, for ``x [B, d]``."""
        return self.scale.reward(self.fitted(x)).mT

    def of_arm(self, arm: int) -> "Predictor":
        return self.of_arms(slice(arm, arm + 1))

    def of_arms(self, arms: slice | Tensor) -> "Predictor":
        curves = Curves(*(part[arms] for part in self.curves))
        return self._replace(
            coefficients=self.coefficients[arms], curves=curves, trust=self.trust[arms]
        )


def each_arm_times(matrices: Tensor, columns: Tensor) -> Tensor:
    """``matrices [L, k, m] @ columns``, as one product where the arms share the columns."""
    if columns.ndim == 3:
        return matrices @ columns
    n_arms, height, width = matrices.shape
    return (matrices.reshape(-1, width) @ columns).reshape(n_arms, height, columns.shape[1])

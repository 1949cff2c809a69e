"""The features in which a single-index model is linear, near one direction and one link."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.layout import ONE, REGRESSORS, X, row_width
from ksieb_torch.functional.nystrom import nystrom_features
from ksieb_torch.functional.sphere import in_frame
from ksieb_torch.stack.search import LINK, IndexFit

ALONG = slice(1, 2)
ONE_AND_ALONG = slice(2)
ACROSS = slice(2, -1)
"""The parts of a row ``[1, u, z⊥, y]`` that an anchor has rotated."""
TURN = slice(LINK, -1)
"""Where ``f′(u)·z⊥`` stands in ``[j(x), y]``."""


class Anchor(NamedTuple):
    """Fixes the direction behind ``u``, and the slope ``f′``, in ``j = [φ(u), 1, u, f′(u)·z⊥]``.

    The last coefficients on ``j`` are a small turn of that direction, so one linear regression
    improves link and index alike. The tensors may have a leading axis of arms.
    """

    kernel: Kernel
    matrix: Tensor
    """``[d+2, d+2]``: takes a column ``[1, x, y]`` to ``[1, u, z⊥, y]``."""
    slope: Tensor
    """``[1, M+2]``: ``f′`` on ``[φ(u), 1, u]``, for a standardised reward."""
    landmarks: Tensor
    nystrom: Tensor
    slope_map: Tensor
    reward_scale: Tensor

    @classmethod
    def at(cls, fit: IndexFit, mean: Tensor, whiten: Tensor, reward_scale: float) -> "Anchor":
        """The anchor of a fit to ``z = (x - mean) @ whiten``."""
        basis = fit.basis
        rotation = in_frame(fit.direction, whiten.mT).mul_(basis.inverse_length_scale)
        matrix = torch.eye(row_width(len(mean)), dtype=mean.dtype, device=mean.device)
        matrix[X, X] = rotation
        matrix[X, ONE] = -(rotation @ mean)
        parts = basis.landmarks, basis.nystrom, basis.slope_map
        return cls(basis.kernel, matrix, fit.slope[None], *parts, mean.new_full((), reward_scale))

    def features(self, columns: Tensor) -> Tensor:
        """``[j(x), y]`` for columns ``[1, x, y]``."""
        rotated = self.matrix @ columns
        curved = nystrom_features(self.kernel, rotated[..., ALONG, :], self.landmarks, self.nystrom)
        features = torch.cat([curved, rotated], -2)
        features[..., TURN, :].mul_(self.slope @ features[..., :LINK, :])
        return features

    def regressors(self, columns: Tensor) -> Tensor:
        return self.features(columns)[..., REGRESSORS, :]

    @property
    def ignored(self) -> Tensor:
        """``[d]``: the features that were constant when the anchor was set."""
        return (self.rotation == 0).all(-1)

    @property
    def rotation(self) -> Tensor:
        """The matrix that takes a direction among ``[u, z⊥]`` to ``x``'s units."""
        return self.matrix[..., X, X].mT


class NewCurve(NamedTuple):
    anchor: Anchor
    gram: Tensor
    ridge: Tensor
    meat: Callable[[Tensor], Tensor] | None
    """The middle of the sandwich, given the solver, if it is needed yet."""
    degrees_moved: float


class CurveFit(NamedTuple):
    """One arm's regression on its anchor's features."""

    anchor: Anchor
    gram: Tensor
    ridge: Tensor
    solver: Tensor
    meat: Tensor
    """``Σ w²r²·jjᵀ``, the middle of the sandwich."""

    def direction(self) -> Tensor:
        """The index in ``x``'s units: the anchor's, turned. Zero before the arm has a signal."""
        turn = coefficients(self.solver)[LINK:]
        return self.anchor.rotation @ torch.cat([self.anchor.reward_scale[None], turn])

"""A kernel ridge head that learns the direction together with the link."""

from types import EllipsisType

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.arrays import Array, library
from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.curves import head_values
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.single_index import (
    LINK,
    N_LANDMARKS,
    IndexFit,
    LinkBasis,
    smooth_and_sharp,
)
from ksieb_torch.functional.sphere import frame
from ksieb_torch.nn.head import NystromRidge
from ksieb_torch.nn.state import EVERY_ARM, Arms, add_products, zeros


class SingleIndexHead(NystromRidge):
    """Ridge regression on ``j(x) = [φ(u), 1, u, f′(u)·z⊥]`` about each arm's *anchor*.

    The anchor fixes the direction behind ``u`` and the slope ``f′``. The last coefficients are a
    small turn of that direction, so one rank-one update improves link and index alike.
    """

    anchor: Tensor
    """``[L, d+2, d+2]``: takes a column ``[1, x, y]`` to ``[1, u, z⊥, y]``."""
    slope: Tensor
    """``[L, 1, M+2]``: ``f′`` on ``[φ(u), 1, u]``, for a standardised reward."""
    reward_scale: Tensor
    meat: Tensor
    """``Σ w²r²·jjᵀ``, the middle of the sandwich."""
    lines: Tensor
    bends: Tensor
    selector: Tensor
    slope_map: Tensor

    def __init__(self, n_features: int, n_arms: int, kernel: str) -> None:
        bases = smooth_and_sharp(kernel_named(kernel))
        super().__init__(n_arms, bases[0].landmarks, kernel, ridge=1.0, n_extra=n_features + 1)
        width = n_features + 2
        self.keep_per_arm("anchor", zeros(width, width), n_arms)
        self.keep_per_arm("slope", zeros(1, LINK), n_arms)
        self.keep_per_arm("reward_scale", zeros(), n_arms)
        self.keep_per_arm("meat", torch.zeros_like(self.gram[0]), n_arms)
        self.keep_per_arm("lines", zeros(4, width), n_arms)
        self.keep_per_arm("bends", zeros(2, N_LANDMARKS), n_arms)
        selector = zeros(2, width)
        selector[0, :2] = selector[1, 2:-1] = 1.0
        self.keep("selector", selector)
        self.keep_per_arm("slope_map", bases[0].slope_map, n_arms)
        for name in LinkBasis._fields[1:]:
            self.keep(f"basis_{name}", torch.stack([getattr(basis, name) for basis in bases]))

    def bases(self) -> list[LinkBasis]:
        """Those among which a refit chooses."""
        parts = (getattr(self, f"basis_{name}") for name in LinkBasis._fields[1:])
        return [LinkBasis(self.kernel, *basis) for basis in zip(*parts, strict=True)]

    def features(self, arms: Arms, columns: Array) -> Array:
        """``[j(x), y]`` for columns ``[1, x, y]``."""
        state = self.buffers_like(columns)
        rotated = state.anchor[arms] @ columns
        curved = self._curved(arms, rotated[..., 1:2, :])
        features = library(columns).concatenate([curved, rotated], -2)
        across = features[..., LINK:-1, :]
        across *= state.slope[arms] @ features[..., :LINK, :]
        return features

    def learn(self, arms: Arms, columns: Array, root_weight: Array, *, all_held: bool) -> Array:
        """Learn columns ``[1, x, y]``; return ``sqrt(weight)`` times their earlier residuals.

        While ``all_held``, the meat is computed from the held rows, and need not be kept running.
        """
        weighted = self.features(arms, columns)
        weighted *= root_weight
        residuals = self._learn(arms, weighted)
        if not all_held:
            weighted *= residuals
            add_products(self.buffers_like(columns).meat, arms, weighted)
        self._fold(arms if isinstance(arms, int) else EVERY_ARM, like=columns)
        return residuals

    def move(
        self, arm: int, fit: IndexFit, mean: Tensor, whiten: Tensor, reward_scale: Tensor
    ) -> None:
        """Anchor the arm at a fit to ``z = (x - mean) @ whiten``. :meth:`restart` must follow."""
        basis, slope = fit.basis, fit.slope
        self.landmarks[arm], self.nystrom[arm] = basis.landmarks, basis.nystrom
        self.slope_map[arm] = basis.slope_map
        rotation = basis.stretch * frame(fit.direction) @ whiten.mT
        anchor = pad(rotation, (1, 1, 1, 1))
        anchor[1:-1, 0] = -rotation @ mean
        anchor[0, 0] = anchor[-1, -1] = 1.0
        self.anchor[arm], self.slope[arm], self.reward_scale[arm] = anchor, slope, reward_scale
        self.lines[arm, 0] = anchor[1]
        self.lines[arm, 2] = slope[N_LANDMARKS:] @ anchor[:2]
        self.bends[arm, 1] = slope[:N_LANDMARKS] @ self.nystrom[arm]

    def restart(self, arm: int, gram: Tensor, ridge: Tensor) -> None:
        self._restart(arm, gram, ridge)
        self._fold(arm)

    def forget(self, factor: float) -> None:
        """Scale the weight of every row so far; the ridge stays."""
        self.gram.mul_(factor)
        self.meat.mul_(factor**2)
        self.solver.refactor_all(self._system)
        self._fold(EVERY_ARM)

    def predict(self, columns: Array) -> Array:
        state = self.buffers_like(columns)
        return head_values(self.kernel, columns, state.lines, state.bends, state.landmarks)

    def rotation(self, arm: int) -> Tensor:
        """The matrix that takes a direction among ``[u, z⊥]`` to ``x``'s units."""
        return self.anchor[arm, 1:-1, 1:-1].mT

    def direction(self, arm: int) -> Tensor:
        """The index in ``x``'s units: the anchor's, turned. Zero before the arm has a signal."""
        turn = coefficients(self.solver.matrix[arm])[LINK:]
        return self.rotation(arm) @ torch.cat([self.reward_scale[arm, None], turn])

    def _fold(self, arms: int | EllipsisType, like: Array = None) -> None:
        """Fold the coefficients and the anchor into the ``lines`` and ``bends`` that predict."""
        state = self.buffers_like(like)
        theta = -self.solver.buffers_like(like).matrix[arms][..., -1:, :]
        curved, straight = theta[..., :N_LANDMARKS], theta[..., N_LANDMARKS:] * state.selector
        state.bends[arms][..., :1, :] = curved @ state.nystrom[arms]
        state.lines[arms][..., 1::2, :] = straight @ state.anchor[arms]

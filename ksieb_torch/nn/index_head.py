"""A kernel ridge head that learns the direction together with the link."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.curves import head_values
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.single_index import N_LANDMARKS, LinkBasis
from ksieb_torch.nn.head import NystromRidge
from ksieb_torch.nn.state import Arms, add_products, zeros


class SingleIndexHead(NystromRidge):
    """Ridge regression on ``j(x) = [φ(u), 1, u, f′(u)·z⊥]`` about each arm's *anchor*.

    The anchor fixes the direction behind ``u`` and the slope ``f′``. The last coefficients are a
    small turn of that direction, so one rank-one update improves link and index alike.
    """

    anchor: Tensor
    """``[L, d+2, d+2]``: takes a row ``[1, x, y]`` to ``[1, u, z⊥, y]``."""
    slope: Tensor
    """``[L, M+2, 1]``: ``f′`` on ``[φ(u), 1, u]``, for a standardised reward."""
    reward_scale: Tensor
    meat: Tensor
    """``Σ w²r²·jjᵀ``, the middle of the sandwich."""
    lines: Tensor
    bends: Tensor
    selector: Tensor
    slope_map: Tensor

    def __init__(self, n_features: int, n_arms: int, kernel: str) -> None:
        basis = LinkBasis.on_grid(kernel_named(kernel))
        super().__init__(n_arms, basis.landmarks, kernel, ridge=1.0, n_extra=n_features + 1)
        width = n_features + 2
        self.keep_per_arm("anchor", zeros(width, width), n_arms)
        self.keep_per_arm("slope", zeros(N_LANDMARKS + 2, 1), n_arms)
        self.keep_per_arm("reward_scale", zeros(), n_arms)
        self.keep_per_arm("meat", torch.zeros_like(self.gram[0]), n_arms)
        self.keep_per_arm("lines", zeros(4, width), n_arms)
        self.keep_per_arm("bends", zeros(2, N_LANDMARKS), n_arms)
        selector = zeros(2, width)
        selector[0, :2] = selector[1, 2:-1] = 1.0
        self.keep("selector", selector)
        self.keep("slope_map", basis.slope_map)

    def basis(self, arm: int) -> LinkBasis:
        return LinkBasis(self.kernel, self.landmarks[arm], self.nystrom[arm], self.slope_map)

    def features(self, arms: Arms, rows: Tensor) -> Tensor:
        """``[j(x), y]`` for rows ``[1, x, y]``."""
        one, u, across, y = (rows @ self.anchor[arms]).split_with_sizes(
            [1, 1, rows.shape[-1] - 3, 1], -1
        )
        link = torch.cat([self._curved(arms, u), one, u], -1)
        return torch.cat([link, (link @ self.slope[arms]) * across, y], -1)

    def learn(self, arms: Arms, rows: Tensor, root_weight: Tensor) -> Tensor:
        """Learn rows ``[1, x, y]``; return ``sqrt(weight)`` times their residuals from before."""
        weighted = self.features(arms, rows).mul_(root_weight)
        residuals = self._learn(arms, weighted)
        add_products(self.meat, arms, weighted.mul_(residuals))
        self._fold(arms)
        return residuals

    def move(self, arm: int, anchor: Tensor, slope: Tensor, reward_scale: Tensor) -> None:
        """Give the arm new features. :meth:`restart` must follow, with the sums over them."""
        self.anchor[arm] = anchor
        self.slope[arm, :, 0] = slope
        self.reward_scale[arm] = reward_scale
        self.lines[arm, 0] = anchor[:, 1]
        self.lines[arm, 2] = anchor[:, :2] @ slope[N_LANDMARKS:]
        self.bends[arm, 1] = self.nystrom[arm] @ slope[:N_LANDMARKS]

    def restart(self, arm: int, gram: Tensor, ridge: Tensor) -> None:
        self._restart(arm, gram, ridge)
        self._fold(arm)

    def forget(self, factor: float) -> None:
        """Scale the weight of every row so far; the ridge stays."""
        self.gram *= factor
        self.meat *= factor**2
        self.solver.refactor_all(self._system)
        self._fold(torch.arange(len(self.gram), device=self.gram.device))

    def predict(self, columns: Tensor) -> Tensor:
        return head_values(self.kernel, columns, self.lines, self.bends, self.landmarks)

    def direction(self, arm: int) -> Tensor:
        """The index in ``x``'s units: the anchor's, turned. Zero before the arm has a signal."""
        turn = coefficients(self.solver.matrix[arm])[N_LANDMARKS + 2 :]
        local = torch.cat([self.reward_scale[arm, None], turn])
        return self.anchor[arm, 1:-1, 1:-1] @ local

    def _fold(self, arms: Arms) -> None:
        """Fold the coefficients and the anchor into the ``lines`` and ``bends`` that predict."""
        theta = self.solver.matrix[arms, -1:].neg()
        curved, straight = theta.split_with_sizes([N_LANDMARKS, self.anchor.shape[-1]], -1)
        self.bends[arms, :1] = curved @ self.nystrom[arms].mT
        self.lines[arms, 1::2] = (straight * self.selector) @ self.anchor[arms].mT


def anchor_matrix(mean: Tensor, rotation: Tensor) -> Tensor:
    """The anchor for which ``[u, z⊥] = (x - mean) @ rotation``."""
    anchor = pad(rotation, (1, 1, 1, 1))
    anchor[0, 1:-1] = -mean @ rotation
    anchor[0, 0] = anchor[-1, -1] = 1.0
    return anchor

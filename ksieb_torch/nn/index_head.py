"""A kernel ridge head that learns the direction together with the link."""

from collections.abc import Callable

import torch
from torch import Tensor

from ksieb_torch.functional.anchor import ACROSS, ALONG, ONE_AND_ALONG, Anchor, CurveFit
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.layout import REGRESSORS, row_width
from ksieb_torch.functional.single_index import (
    CURVED,
    LINK,
    STRAIGHT,
    LinkBasis,
    smooth_and_sharp,
)
from ksieb_torch.functional.tensors import products
from ksieb_torch.nn.component import Arms, zeros
from ksieb_torch.nn.journal import add, write
from ksieb_torch.nn.nystrom_ridge import NystromRidge


class SingleIndexHead(NystromRidge):
    """Each arm's ridge regression on the features of its own :class:`Anchor`."""

    _anchor: Tensor
    _slope: Tensor
    _slope_map: Tensor
    _reward_scale: Tensor
    _meat: Tensor

    def __init__(self, n_features: int, n_arms: int, kernel: str) -> None:
        bases = smooth_and_sharp(kernel_named(kernel))
        super().__init__(n_arms, bases[0].landmarks, kernel, ridge=1.0, n_extra=n_features + 1)
        self._bases, width, size = bases, row_width(n_features), LINK + n_features
        self._keep_per_arm("anchor", zeros(width, width), n_arms)
        self._keep_per_arm("slope", zeros(1, LINK), n_arms)
        self._keep_per_arm("slope_map", bases[0].slope_map, n_arms)
        self._keep_per_arm("reward_scale", zeros(), n_arms)
        self._keep_per_arm("meat", zeros(size, size), n_arms)

    def bases(self) -> list[LinkBasis]:
        """Those among which a refit chooses."""
        return [basis.to(self._gram.device) for basis in self._bases]

    def learn(self, arms: Arms, columns: Tensor, root_weight: Tensor, *, all_held: bool) -> Tensor:
        """Learn columns ``[1, x, y]``; return ``sqrt(weight)`` times their earlier residuals.

        While ``all_held``, the meat is computed from the held rows, and need not be kept running.
        """
        anchor = Anchor(self.kernel, *(part[arms] for part in self._anchor_parts()))
        weighted = anchor.features(columns).mul_(root_weight)
        residuals = self._learn(arms, weighted)
        if not all_held:
            add(self._meat, products(weighted * residuals), arms)
        return residuals

    def restart(
        self,
        arm: int,
        anchor: Anchor,
        gram: Tensor,
        ridge: Tensor,
        meat: Callable[[Tensor], Tensor],
    ) -> None:
        """Move the arm to a new anchor. ``meat`` is given the new solver."""
        write(self._anchor, anchor.matrix, arm)
        write(self._slope, anchor.slope, arm)
        write(self._slope_map, anchor.slope_map, arm)
        write(self._reward_scale, anchor.reward_scale, arm)
        self._restart(arm, anchor.landmarks, anchor.nystrom, gram, ridge)
        write(self._meat, meat(self.solver.matrices(arm)), arm)

    def forget(self, factor: float) -> None:
        """Scale the weight of every row so far; the ridge stays."""
        write(self._gram, factor * self._gram)
        write(self._meat, factor**2 * self._meat)
        self.solver.refactor_all(self._system)

    def fit_of(self, arm: int) -> CurveFit:
        """A copy of all that one arm has learned."""
        anchor = Anchor(self.kernel, *(part[arm].clone() for part in self._anchor_parts()))
        gram, ridge, meat = self._gram[arm], self._ridge[arm, REGRESSORS], self._meat[arm]
        return CurveFit(
            anchor, gram.clone(), ridge.clone(), self.solver.matrices(arm), meat.clone()
        )

    def folded(self) -> tuple[Tensor, Tensor, Tensor]:
        """The ``lines``, ``bends`` and ``landmarks`` of :class:`Curves`."""
        theta, anchor = self.solver.coefficients()[:, None], self._anchor
        link_and_slope = torch.cat([theta[..., :LINK], self._slope], 1)
        straight = link_and_slope[..., STRAIGHT] @ anchor[:, ONE_AND_ALONG]
        lines = torch.cat([anchor[:, ALONG], straight, theta[..., LINK:] @ anchor[:, ACROSS]], 1)
        return lines, link_and_slope[..., CURVED] @ self._nystrom, self._landmarks.clone()

    def _anchor_parts(self) -> tuple[Tensor, ...]:
        basis = self._landmarks, self._nystrom, self._slope_map
        return self._anchor, self._slope, *basis, self._reward_scale

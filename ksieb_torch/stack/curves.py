"""Each arm's curve: a kernel ridge regression that learns the direction with the link."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.layout import REGRESSORS, row_width
from ksieb_torch.functional.moments import OUTGROWN
from ksieb_torch.functional.tensors import all_finite, products, to_host
from ksieb_torch.nn.component import EVERY_ARM, Arms, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.nn.nystrom_ridge import NystromRidge
from ksieb_torch.nn.solver import Factorize
from ksieb_torch.stack.anchor import ACROSS, ALONG, ONE_AND_ALONG, Anchor, CurveFit, NewCurve
from ksieb_torch.stack.search import (
    CURVED,
    LINK,
    STRAIGHT,
    LinkBasis,
    smooth_and_sharp,
)
from ksieb_torch.stack.snapshot import FoldedCurves


class Curves(NystromRidge):
    """Each arm's ridge regression on the features of its own :class:`Anchor`."""

    _anchor: Tensor
    _slope: Tensor
    _slope_map: Tensor
    _reward_scale: Tensor
    _meat: Tensor
    _feature_scale: Tensor
    _anchored: NDArray[np.int64]

    def __init__(self, n_features: int, n_arms: int, kernel: str) -> None:
        bases = smooth_and_sharp(kernel_named(kernel))
        super().__init__(n_arms, bases[0].landmarks, kernel, ridge=1.0, n_extra=n_features + 1)
        self._bases = bases
        width = row_width(n_features)
        size = LINK + n_features
        self._keep_per_arm("anchor", zeros(width, width), n_arms)
        self._keep_per_arm("slope", zeros(1, LINK), n_arms)
        self._keep_per_arm("slope_map", bases[0].slope_map, n_arms)
        self._keep_per_arm("reward_scale", zeros(), n_arms)
        self._keep_per_arm("meat", zeros(size, size), n_arms, decay=2, online=True, unbounded=True)
        self._keep_per_arm("feature_scale", zeros(n_features), n_arms)
        self._keep_per_arm("anchored", np.zeros((), np.int64), n_arms)

    def bases(self) -> list[LinkBasis]:
        """Those among which a refit chooses."""
        return [basis.to(self._gram.device) for basis in self._bases]

    @property
    def any_awake(self) -> bool:
        return bool(self._anchored.any())

    def awake(self, arm: int) -> bool:
        """Whether the arm has an anchor."""
        return bool(self._anchored[arm])

    def usable(self) -> Tensor:
        """``[L]``: whether each arm was anchored at rewards that vary."""
        return self._reward_scale > 0

    def scale_limits(self) -> NDArray[np.float64]:
        """``[L, d]``: the deviations past which a feature has outgrown an arm's anchor."""
        return np.where(self._anchored[:, None], OUTGROWN * to_host(self._feature_scale), np.inf)

    def outgrown(self, scale: NDArray[np.float64]) -> list[int]:
        return np.flatnonzero((scale > self.scale_limits()).any(1)).tolist()

    def features(self, arms: Arms, columns: Tensor) -> Tensor:
        """``[j(x), y]`` of each arm's own columns."""
        return Anchor(self.kernel, *(part[arms] for part in self._anchor_parts())).features(columns)

    def learn(self, arms: Arms, weighted: Tensor, *, all_held: bool) -> None:
        """Learn columns ``sqrt(weight)·[j(x), y]``.

        While ``all_held``, the meat is computed from the held rows, and need not be kept running.
        """
        if not all_held:
            weights = pad(-self.solver.coefficients(arms), (0, 1), value=1.0)[..., None, :]
            add(self._meat, products(weighted * (weights @ weighted)), arms)
        self._learn(arms, weighted)

    def restart(
        self,
        arm: int,
        new: NewCurve,
        feature_scale: Tensor,
        factorize: Factorize,
    ) -> None:
        """Move the arm to a new anchor."""
        anchor, gram, ridge, meat, _ = new
        write(self._anchored, 1, arm)
        write(self._feature_scale, feature_scale, arm)
        write(self._anchor, anchor.matrix, arm)
        write(self._slope, anchor.slope, arm)
        write(self._slope_map, anchor.slope_map, arm)
        write(self._reward_scale, anchor.reward_scale, arm)
        self._restart(arm, anchor.landmarks, anchor.nystrom, gram, ridge, factorize=factorize)
        write(self._meat, meat(self.solver.matrices(arm)) if meat else 0.0, arm)

    def is_finite(self, arm: int) -> bool:
        parts = self._anchor, self._slope, self._reward_scale, self._gram, self._ridge
        # Nothing reads the meat of y, a fourth power that may overflow.
        meat = self._meat[arm, REGRESSORS, REGRESSORS]
        return all_finite(*(part[arm] for part in parts), meat, self.solver.matrices(arm))

    def forget(self, factor: float) -> None:
        """The ridge stays."""
        if self.any_awake:
            super().forget(factor)
            self.solver.refactor_all(self._system)

    def fit_of(self, arm: int) -> CurveFit:
        """A copy of all that one arm has learned."""
        anchor = Anchor(self.kernel, *(part[arm].clone() for part in self._anchor_parts()))
        gram = self._gram[arm]
        ridge = self._ridge[arm, REGRESSORS]
        meat = self._meat[arm]
        return CurveFit(
            anchor, gram.clone(), ridge.clone(), self.solver.matrices(arm), meat.clone()
        )

    def folded(self, arms: Arms = EVERY_ARM) -> FoldedCurves:
        """The coefficients and the anchors, folded together."""
        theta = self.solver.coefficients(arms)[:, None]
        anchor = self._anchor[arms]
        link_and_slope = torch.cat([theta[..., :LINK], self._slope[arms]], 1)
        straight = link_and_slope[..., STRAIGHT] @ anchor[:, ONE_AND_ALONG]
        lines = torch.cat([anchor[:, ALONG], straight, theta[..., LINK:] @ anchor[:, ACROSS]], 1)
        kernel_coefficients = link_and_slope[..., CURVED] @ self._nystrom[arms]
        return FoldedCurves(lines, kernel_coefficients, self._landmarks[arms].clone())

    def _invariants(self) -> Invariants:
        yield from super()._invariants()
        yield "each arm has an anchor or has none", self._anchored <= 1
        yield "the rewards' scales are at least 0", self._reward_scale >= 0

    def _anchor_parts(self) -> tuple[Tensor, ...]:
        basis = self._landmarks, self._nystrom, self._slope_map
        return self._anchor, self._slope, *basis, self._reward_scale

"""The stack's prediction, from coefficients into which every affine map has been folded.

Contexts are columns here, ``[d+2, B]``, so that each step runs along the batch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.exploration.base import Scores, Standing
from ksieb_torch.functional.families import ArmEvidence, RewardScale
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.layout import ONE, REGRESSORS, Y, as_row
from ksieb_torch.functional.tensors import reciprocal_or_zero
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.stack.design import Design

Offset = Tensor | float
"""What the rest of the model adds to each fitted value."""
STRAIGHT_LINK = 1
"""Where it stands in ``FoldedCurves.lines``."""


class FoldedCurves(NamedTuple):
    """Each arm's curve along its index."""

    lines: Tensor
    """``[L, 4, d+2]``: the index, the straight parts of the link and of its slope, and the turn."""
    kernel_coefficients: Tensor
    """``[L, 2, M]``: in the link and in its slope."""
    landmarks: Tensor
    """``[L, M, 1]``."""

    def at(self, kernel: Kernel, columns: Tensor) -> Tensor:
        """``f(u) + f′(u)·(z⊥·δ)`` for each arm, ``[L, B]``. Each may have its own columns."""
        index, link, slope, turn = each_arm_times(self.lines, columns).unbind(1)
        curved = self.kernel_coefficients @ kernel(index[:, None] - self.landmarks)
        curved_link, curved_slope = curved.unbind(1)
        return torch.addcmul(link + curved_link, slope + curved_slope, turn)


class Prediction(NamedTuple):
    """Each is ``[L, B]``, on the family's own scale, without the offset."""

    fitted: Tensor
    base: Tensor
    curve: Tensor


class Posterior(NamedTuple):
    """What exploring needs beyond the fitted values."""

    solver: Tensor
    """``[L, m+1, m+1]``: each arm's, on the design."""
    arms: ArmEvidence
    optimism: float
    spread: float
    """The rewards' standard deviation, or zero where it is not known."""
    standing: Standing | None = None
    """This and the next are as in ``Scores``."""
    memory: float = math.inf

    def leverage(self, features: Tensor) -> Tensor:
        """``jᵀA⁻¹j``, ``[L, B]``: the fitted value's variance over the noise's."""
        return each_arm_times(self.solver, features)[:, REGRESSORS].square_().sum(1)

    def raised(self, level: Tensor) -> "Posterior":
        """With ``level`` added to every fitted value. A solver's last row is ``-θ``."""
        solver = self.solver.clone()
        solver[:, Y, ONE] -= level
        return self._replace(solver=solver)


class StackSnapshot(NamedTuple):
    kernel: Kernel
    scale: RewardScale
    limits: tuple[float, float]
    """The range to which a curve plus the offset is clipped."""
    bounds: Bounds
    design: Design
    coefficients: Tensor
    """``[L, m]``: each arm's regression on the design, which is the *base*."""
    curves: FoldedCurves
    curve_weight: Tensor
    """``[L, 1]``."""

    def columns(self, x: Tensor) -> Tensor:
        return as_row(self.bounds.clip(x)).mT

    def predict(
        self, columns: Tensor, offset: Offset = 0.0, features: Tensor | None = None
    ) -> Prediction:
        """``base + weight·(curve - base)``, at ``[d+2, B]`` or each arm's own ``[L, d+2, B]``.

        ``features`` are the design's, for a caller who has them already.
        """
        features = self.design.features(columns) if features is None else features
        # Not by a slice, which torch 2.6 cannot export for a batch of any size.
        regressors = features.narrow(-2, 0, self.coefficients.shape[-1])
        base = each_arm_times(self.coefficients[:, None], regressors)[:, 0]
        least, most = self.limits
        curve = self.curves.at(self.kernel, columns).clamp(least - offset, most - offset)  # type: ignore[arg-type]
        return Prediction(torch.lerp(base, curve, self.curve_weight), base, curve)

    def fitted(self, x: Tensor, offset: Offset = 0.0) -> Tensor:
        """``η [L, B]`` for ``x [B, d]``, the offset included."""
        return self.predict(self.columns(x), offset).fitted + offset

    def expected(self, x: Tensor, offset: Offset = 0.0) -> Tensor:
        """The rewards ``[B, L]``."""
        return self.scale.reward(self.fitted(x, offset)).mT

    def scores(
        self,
        x: Tensor,
        posterior: Posterior,
        offset: Offset = 0.0,
        offset_variance: Offset = 0.0,
        offset_bonus: Offset = 0.0,
    ) -> Scores:
        family = self.scale.family
        columns = self.columns(x)
        features = self.design.features(columns)
        fitted = self.predict(columns, offset, features).fitted + offset
        variance = posterior.leverage(features) * posterior.arms.noise
        ucb = family.ucb(fitted, variance, posterior.arms, posterior.optimism) + offset_bonus
        return Scores(
            mean=self.scale.span * family.mean(fitted).mT,
            variance=(self.scale.slope(fitted).square() * (variance + offset_variance)).mT,
            ucb=self.scale.span * family.mean(ucb).mT,
            spread=posterior.spread,
            standing=posterior.standing,
            memory=posterior.memory,
        )

    def raised(self, level: Tensor) -> "StackSnapshot":
        """With ``level`` added to every fitted value."""
        coefficients, lines = self.coefficients.clone(), self.curves.lines.clone()
        coefficients[:, ONE] += level
        lines[:, STRAIGHT_LINK, ONE] += level
        return self._replace(coefficients=coefficients, curves=self.curves._replace(lines=lines))

    def of_arm(self, arm: int) -> "StackSnapshot":
        return self.of_arms(slice(arm, arm + 1))

    def of_arms(self, arms: slice | Tensor) -> "StackSnapshot":
        return self._replace(
            coefficients=self.coefficients[arms],
            curves=FoldedCurves(*(part[arms] for part in self.curves)),
            curve_weight=self.curve_weight[arms],
        )


def recentred(
    stack: StackSnapshot, posterior: Posterior, scale: Tensor
) -> tuple[StackSnapshot, Posterior]:
    """The same, about a point on a grid of the features' ``scale``, as a centre may be a row."""
    design = stack.design
    centre = (design.centre * reciprocal_or_zero(scale)).round() * scale
    step = centre - design.centre
    coefficients, solver = stack.coefficients.clone(), posterior.solver.clone()
    for weights in (coefficients, solver):
        weights[..., ONE] += weights[..., design.slopes] @ step
    landmarks = design.landmarks - step * design.inverse_length_scale
    design = design._replace(centre=centre, landmarks=landmarks)
    moved = stack._replace(design=design, coefficients=coefficients)
    return moved, posterior._replace(solver=solver)


def each_arm_times(matrices: Tensor, columns: Tensor) -> Tensor:
    """``matrices [L, k, m] @ columns``, as one product where the arms share the columns."""
    if columns.ndim == 3:
        return matrices @ columns
    n_arms, height, width = matrices.shape
    return (matrices.reshape(-1, width) @ columns).reshape(n_arms, height, columns.shape[1])

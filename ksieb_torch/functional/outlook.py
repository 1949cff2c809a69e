"""Expected rewards with a bonus for doubt: all that it takes to act."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families.base import Doubt
from ksieb_torch.functional.layout import ONE, REGRESSORS, Y, as_row, row_width
from ksieb_torch.functional.prediction import Predictor, each_arm_times
from ksieb_torch.functional.tensors import reciprocal_or_zero


class Outlook(NamedTuple):
    predictor: Predictor
    solver: Tensor
    """``[L, m+1, m+1]``: each arm's, on the predictor's design."""
    doubt: Doubt
    optimism: float
    spread: float
    """The rewards' standard deviation, or zero where it is not known."""

    def value(self, x: Tensor) -> Tensor:
        """``[B, L]`` for ``x [B, d]``, less the rewards' offset."""
        predictor, (family, _, span, *_) = self.predictor, self.predictor.scale
        columns = as_row(predictor.bounds.clip(x)).mT
        projected = each_arm_times(self.solver, predictor.design.features(columns))
        plain, leverage = -projected[:, Y], projected[:, REGRESSORS].square_().sum(1)
        fitted = torch.lerp(plain, predictor.curve(columns), predictor.trust)
        hoped = family.hope(fitted, leverage * self.doubt.noise, self.doubt, self.optimism)
        return span * family.mean(hoped).mT

    def check_shapes(self, n_features: int, n_arms: int) -> None:
        """Kernels trust the shapes, and these may come from a file."""
        predictor, d = self.predictor, n_features
        surface, curve = len(predictor.design.landmarks), predictor.curves.landmarks.shape[-2:][0]
        size, tensors = row_width(d) + surface, [*predictor.bounds, *predictor.design]
        tensors += *predictor.curves, predictor.coefficients, predictor.trust, self.solver
        tensors += self.doubt
        shapes: list[tuple[int, ...]] = [(d,)] * 4 + [(surface, d), (surface, surface)]
        each = (4, row_width(d)), (2, curve), (curve, 1), (size - 1,), (1,), (size, size)
        shapes += *((n_arms, *shape) for shape in each), (), (), (2, n_arms)
        if [(one.shape, one.dtype) for one in tensors] != [(one, torch.float64) for one in shapes]:
            raise ValueError("the shapes or types of its tensors do not fit together")

    def recentred(self, scale: Tensor) -> "Outlook":
        """The same, about a point on a grid of the features' ``scale``: a centre may be a row."""
        design, coefficients = self.predictor.design, self.predictor.coefficients.clone()
        centre, solver = (design.centre * reciprocal_or_zero(scale)).round() * scale, self.solver
        step, solver = centre - design.centre, solver.clone()
        for weights in (coefficients, solver):
            weights[..., ONE] += weights[..., design.slopes] @ step
        design = design._replace(centre=centre, landmarks=design.landmarks - step * design.stretch)
        predictor = self.predictor._replace(design=design, coefficients=coefficients)
        return self._replace(predictor=predictor, solver=solver)

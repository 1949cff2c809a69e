"""What the interval methods return."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ksieb_torch.functional.inputs import Values, as_float64, check_context


@dataclass(frozen=True)
class Interval:
    """Estimates with bounds that each hold at the stated level. Unknown means infinite bounds."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Region(Interval):
    """A confidence set for several numbers at once, one set for each arm."""

    covariance: Tensor
    _test: Callable[[Tensor], Tensor] = field(repr=False)

    def contains(self, values: Values) -> Tensor:
        """Whether each arm's set ``[L]`` holds ``values``, which are shaped like ``estimate``."""
        points = as_float64("values", values, self.estimate.device).detach()
        if points.shape != self.estimate.shape:
            raise ValueError(
                f"values must have shape {list(self.estimate.shape)}; got {list(points.shape)}"
            )
        check_context(points, name="values")
        return self._test(points)


@dataclass(frozen=True)
class IndexRegion(Region):
    """Each arm's direction ``[L, d]`` as a unit row, signed so that the reward rises along it.

    ``lower`` and ``upper`` bound one loading at a time. ``contains`` tests whole directions, of
    either sign and any length. ``identified`` is false where the arm shows no direction.
    """

    identified: Tensor


def interval(estimate: Tensor, half_width: Tensor) -> Interval:
    half_width = half_width.nan_to_num(nan=torch.inf, posinf=torch.inf)
    return Interval(estimate, estimate - half_width, estimate + half_width)

"""What the interval methods return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from statistics import NormalDist

import torch
from torch import Tensor

from ksieb_torch.data.inputs import Values, as_float64, check_context


@dataclass(frozen=True)
class Interval:
    """Estimates with bounds that each hold at the stated level. Unknown means infinite bounds.

    Args:
        estimate: In the shape that the method names.
        lower: Likewise.
        upper: Likewise.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=2).reward_interval([0.0]).upper.tolist()
    [inf, inf]
    """

    estimate: Tensor
    lower: Tensor
    upper: Tensor


@dataclass(frozen=True)
class Region(Interval):
    """A confidence set for several numbers at once, one set for each arm.

    Args:
        estimate: ``[G, L]``, as are ``lower`` and ``upper``.
        covariance: ``[L, G, G]``.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=2).link_region([0.0, 1.0, 2.0]).lower.shape
    torch.Size([3, 2])
    """

    covariance: Tensor
    _test: Callable[[Tensor], Tensor] = field(repr=False)

    def contains(self, values: Values) -> Tensor:
        """Whether each arm's set holds the values, ``[L]``.

        Args:
            values: In the shape of ``estimate``.

        Raises:
            ValueError: If they have another shape, or are not finite.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).link_region([0.0]).contains([[5, 5]]).tolist()
        [True, True]
        """
        points = as_float64("values", values, self.estimate.device).detach()
        if points.shape != self.estimate.shape:
            raise ValueError(
                f"values must have shape {list(self.estimate.shape)}; got {list(points.shape)}"
            )
        check_context(points, name="values")
        return self._test(points)


@dataclass(frozen=True)
class IndexRegion(Region):
    """Each arm's direction as a unit row, signed so that the reward rises along it.

    ``contains`` tests whole directions, of either sign and any length.

    Args:
        estimate: ``[L, d]``. ``lower`` and ``upper`` bound one of its entries at a time.
        covariance: ``[L, d, d]``.
        identified: ``[L]``: false where the arm shows no direction.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=3, n_arms=2).index_interval().identified.tolist()
    [False, False]
    """

    identified: Tensor


def normal_interval(mean: Tensor, variance: Tensor, level: float) -> Interval:
    return interval(mean, NormalDist().inv_cdf((1 + level) / 2) * variance.sqrt())


def interval(estimate: Tensor, half_width: Tensor) -> Interval:
    half_width = half_width.nan_to_num(nan=torch.inf, posinf=torch.inf)
    return Interval(estimate, estimate - half_width, estimate + half_width)

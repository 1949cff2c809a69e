"""From estimates and their errors to intervals, joint regions and differences."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.inference.quantiles import chi_squared, pointwise_level, student
from ksieb_torch.inference.results import Interval, Region, interval

AS_IT_IS = RewardScale(FAMILIES["real"], 0.0, 1.0, -math.inf, math.inf)
ROUNDING = 1e-9


class Estimates(NamedTuple):
    """One arm's estimates at ``G`` points, on the scale on which they were fitted."""

    value: Tensor
    loadings: Tensor
    """``[G, m]``: the errors, as multiples of ``m`` independent standard normals."""
    own_variance: Tensor
    """``[G]``: variance that is not shared between points; infinite where nothing is known."""
    dof: Tensor
    scale: RewardScale = AS_IT_IS
    prediction: Tensor | None = None
    """The reward to report, and to stretch the bounds to, if it is not the one for ``value``."""
    common: Tensor | float = 0.0
    """The variance of one more error, which every arm has at every point."""

    @classmethod
    def unknown(cls, value: Tensor) -> "Estimates":
        none = torch.zeros_like(value)
        return cls(value, none[:, None], none + torch.inf, none)

    @property
    def variance(self) -> Tensor:
        return self.loadings.square().sum(-1) + self.own_variance + self.common

    @property
    def covariance(self) -> Tensor:
        """Of the rewards."""
        slope = self.scale.slope(self.value)
        own = (slope.square() * self.own_variance).nan_to_num(torch.inf, torch.inf)
        shared = self.shared_errors()
        return (slope[:, None] * shared) @ (slope * shared.mT) + own.diag()

    @property
    def reported(self) -> Tensor:
        return self.scale.reward(self.value) if self.prediction is None else self.prediction

    def with_error(self, size: Tensor) -> "Estimates":
        """With one more error ``[G]``, or several ``[G, R]``, which the points share."""
        return self._replace(loadings=torch.column_stack([self.loadings, size]))

    def shared_errors(self) -> Tensor:
        """The ``loadings``, and last the common error."""
        return self.with_error(torch.ones_like(self.value) * self.common**0.5).loadings

    def band(self, level: float) -> Interval:
        band = self.mapped(student(level, self.dof))
        return _holding(band, self.reported, self.scale.low, self.scale.high)

    def mapped(self, quantile: Tensor) -> Interval:
        """Drawn on the fitted scale, and then taken to the rewards'."""
        fitted = interval(self.value, quantile * self.variance.sqrt())
        return Interval(*map(self.scale.reward, vars(fitted).values()))


def pointwise(arms: list[Estimates], levels: list[float]) -> Interval:
    """Intervals ``[G, L]``, each arm's at its own level."""
    bands = [vars(arm.band(level)).values() for arm, level in zip(arms, levels, strict=True)]
    return Interval(*(torch.stack(parts, -1) for parts in zip(*bands, strict=True)))


def difference(first: Estimates, second: Estimates, level: float, *, same_fit: bool) -> Interval:
    """``first - second``. Two arms learn from different rows, so their errors are independent.

    Each side's reach is that of its own interval, which for chances is longer towards one half
    (Newcombe's method).
    """
    # An error that both have cancels, but for the link's being steeper at one of them.
    steeper = first.scale.slope(first.value) - second.scale.slope(second.value)
    common = steeper.square() * first.common
    pair = first, second = first._replace(common=0.0), second._replace(common=0.0)
    if same_fit:
        dof = torch.minimum(first.dof, second.dof)
    else:
        variances = [arm.variance * arm.scale.slope(arm.value).square() for arm in pair]
        dof = sum(variances) ** 2 / (variances[0] ** 2 / first.dof + variances[1] ** 2 / second.dof)
        dof = torch.where(dof.isnan(), torch.minimum(first.dof, second.dof), dof)
    one, other = (arm.mapped(student(level, dof)) for arm in pair)
    down = torch.hypot(one.estimate - one.lower, other.upper - other.estimate)
    up = torch.hypot(one.upper - one.estimate, other.estimate - other.lower)
    if same_fit:
        # Errors that the two points share cancel.
        spans = [(band.upper - band.lower) / 2 for band in (one, other)]
        errors = [span / arm.variance.sqrt() for span, arm in zip(spans, pair, strict=True)]
        shared = errors[0][:, None] * first.loadings - errors[1][:, None] * second.loadings
        own = errors[0] ** 2 * first.own_variance + errors[1] ** 2 * second.own_variance
        reach = (shared.square().sum(-1) + own).sqrt()
        down, up = (torch.where(reach.isfinite(), reach, side) for side in (down, up))
    spread = student(level, dof) * common.sqrt()
    down, up = (torch.hypot(side, spread.where(common > 0, 0.0)) for side in (down, up))
    gap = one.estimate - other.estimate
    most = first.scale.high - first.scale.low
    return _holding(
        Interval(gap, gap - down, gap + up), first.reported - second.reported, -most, most
    )


def simultaneous_band(arms: list[Estimates], levels: list[float]) -> Region:
    """For each arm, the box that holds all ``G`` points at once."""
    each = []
    for arm, level in zip(arms, levels, strict=True):
        known = arm.own_variance.isfinite()
        errors = arm.shared_errors()[known], arm.own_variance[known].sqrt()
        each.append(pointwise_level(level, *errors) if known.any() else level)
    box = pointwise(arms, each)
    covariance = torch.stack([arm.covariance for arm in arms])
    return Region(box.estimate, box.lower, box.upper, covariance, partial(_in_box, box))


def _holding(band: Interval, estimate: Tensor, low: float, high: float) -> Interval:
    """``band``, stretched to hold ``estimate`` however the rounding of a batch falls."""
    slack = ROUNDING * (band.upper - band.lower).nan_to_num(posinf=0.0)
    lower = band.lower.minimum(estimate - slack)
    upper = band.upper.maximum(estimate + slack)
    return Interval(estimate, lower.clamp(min=low), upper.clamp(max=high))


def ellipsoid(arms: list[Estimates], level_of: Callable[[int, int], float]) -> Region:
    """For each arm, the ellipsoid of the vector CLT; the bounds are its shadows on the axes.

    ``level_of`` takes an arm and its ellipsoid's number of dimensions.
    """
    covariance = torch.stack([arm.covariance for arm in arms])
    known = covariance.isfinite().all(-1).all(-1)
    finite = torch.where(known[:, None, None], covariance, 0.0)
    ranks = torch.linalg.matrix_rank(finite, rtol=1e-10, hermitian=True).tolist()
    sizes = enumerate(max(rank, 1) for rank in ranks)
    critical = covariance.new_tensor([chi_squared(level_of(arm, n), n) for arm, n in sizes])
    value = torch.stack([arm.value for arm in arms], -1)
    box = interval(value, (critical * covariance.diagonal(dim1=-2, dim2=-1).mT).sqrt())
    precision = torch.linalg.pinv(finite, rtol=1e-10, hermitian=True)
    test = partial(_in_ellipsoid, box, precision, critical)
    return Region(box.estimate, box.lower, box.upper, covariance, test)


def _in_box(box: Interval, values: Tensor) -> Tensor:
    return ((box.lower <= values) & (values <= box.upper)).all(0)


def _in_ellipsoid(box: Interval, precision: Tensor, critical: Tensor, values: Tensor) -> Tensor:
    gap = (values - box.estimate).mT
    distance = torch.einsum("lg,lgh,lh->l", gap, precision, gap)
    # The box matters only where the covariance is singular, and the distance is blind.
    return (distance <= critical) & _in_box(box, values)

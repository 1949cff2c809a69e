"""From estimates and their errors to intervals, joint regions and differences."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.inference.quantiles import chi_squared, pointwise_level, student
from ksieb_torch.inference.results import Interval, Region, interval


class Estimates(NamedTuple):
    """One arm's estimates at ``G`` points."""

    value: Tensor
    loadings: Tensor
    """``[G, m]``: the errors, as multiples of ``m`` independent standard normals."""
    own_variance: Tensor
    """``[G]``: variance that is not shared between points; infinite where nothing is known."""
    dof: Tensor

    @classmethod
    def unknown(cls, value: Tensor) -> "Estimates":
        none = torch.zeros_like(value)
        return cls(value, none[:, None], none + torch.inf, none)

    @property
    def variance(self) -> Tensor:
        return self.loadings.square().sum(-1) + self.own_variance

    @property
    def covariance(self) -> Tensor:
        return self.loadings @ self.loadings.mT + torch.diag(self.own_variance)

    def half_width(self, level: float) -> Tensor:
        return student(level, self.dof) * self.variance.sqrt()


def pointwise(arms: list[Estimates], level: float) -> Interval:
    """Intervals ``[G, L]``."""
    value = torch.stack([arm.value for arm in arms], -1)
    return interval(value, torch.stack([arm.half_width(level) for arm in arms], -1))


def difference(first: Estimates, second: Estimates, level: float, *, same_fit: bool) -> Interval:
    """``first - second``. Two arms learn from different rows, so their errors are independent."""
    if same_fit:
        shared = (first.loadings - second.loadings).square().sum(-1)
        variance = shared + first.own_variance + second.own_variance
        dof = torch.minimum(first.dof, second.dof)
    else:
        variance = first.variance + second.variance
        dof = variance**2 / (first.variance**2 / first.dof + second.variance**2 / second.dof)
    return interval(first.value - second.value, student(level, dof) * variance.sqrt())


def simultaneous_band(arms: list[Estimates], level: float) -> Region:
    """For each arm, the box that holds all ``G`` points at once."""
    widths = []
    for arm in arms:
        known = bool(arm.own_variance.isfinite().all())
        each = pointwise_level(level, arm.loadings, arm.own_variance.sqrt()) if known else level
        widths.append(arm.half_width(each))
    box = interval(torch.stack([arm.value for arm in arms], -1), torch.stack(widths, -1))
    covariance = torch.stack([arm.covariance for arm in arms])
    return Region(box.estimate, box.lower, box.upper, covariance, partial(_in_box, box))


def ellipsoid(arms: list[Estimates], level: float) -> Region:
    """For each arm, the ellipsoid of the vector CLT; the bounds are its shadows on the axes."""
    covariance = torch.stack([arm.covariance for arm in arms])
    known = covariance.isfinite().all(-1).all(-1)
    finite = torch.where(known[:, None, None], covariance, 0.0)
    ranks = torch.linalg.matrix_rank(finite, rtol=1e-10, hermitian=True).tolist()
    critical = covariance.new_tensor([chi_squared(level, max(rank, 1)) for rank in ranks])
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

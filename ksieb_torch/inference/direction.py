"""The default's confidence set for a direction.

The head estimates the turn ``δ`` only as the product ``a·δ``, where ``a`` is the link's true
steepness over the anchor's. So the pair ``(a, a·δ)`` is nearly Gaussian and the direction is their
ratio. As for any ratio (Fieller), the set is the cone of lines that pass close enough to the pair.
It is a Wald ellipsoid when the signal is strong, and opens to the whole sphere when it is weak.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.layout import REGRESSORS
from ksieb_torch.functional.sphere import normalised_covariance, unit
from ksieb_torch.inference.quantiles import hotelling, student
from ksieb_torch.inference.results import IndexRegion
from ksieb_torch.inference.sandwich import Sandwich
from ksieb_torch.stack.search import LINK

IDENTIFICATION_LEVEL = 0.995
HEAVY_TAILED = 2.0


class Cone(NamedTuple):
    """One arm's set; ``whiten @ v`` is a line through zero, to be compared with ``centre``."""

    estimate: Tensor
    lower: Tensor
    upper: Tensor
    covariance: Tensor
    identified: Tensor
    whiten: Tensor
    centre: Tensor
    critical: Tensor

    @classmethod
    def whole_sphere(cls, estimate: Tensor) -> "Cone":
        size = len(estimate)
        ones = torch.ones_like(estimate)
        anywhere = torch.diag(ones) - torch.outer(estimate, estimate)
        no = ones.new_zeros((), dtype=torch.bool)
        blind = ones.new_zeros(size, size)
        return cls(estimate, -ones, ones, anywhere, no, blind, 0 * ones, ones[0] * torch.inf)


def index_region(cones: list[Cone]) -> IndexRegion:
    arms = Cone(*(torch.stack(parts) for parts in zip(*cones, strict=True)))
    test = partial(_in_cone, arms.whiten, arms.centre, arms.critical)
    return IndexRegion(
        arms.estimate, arms.lower, arms.upper, arms.covariance, test, arms.identified
    )


def point_estimate(fit: Sandwich) -> Tensor:
    rotation = fit.anchor.rotation * fit.orientation
    return unit(rotation @ (_steepness_and_turn(fit) @ fit.theta))


def direction_cone(
    fit: Sandwich,
    scale: Tensor,
    level_of: Callable[[int], float],
    standardized: bool,
    constant: Tensor,
    prequential_gain: float,
) -> Cone:
    """``scale`` holds the features' deviations; ``constant`` marks those with one value here.

    ``level_of`` gives the level for a set of so many numbers. ``prequential_gain`` is twice the
    log of a likelihood ratio against a flat reward, from predictions made before each row.
    """
    units = scale if standardized else torch.ones_like(scale)
    rotation = fit.anchor.rotation
    contrasts = _steepness_and_turn(fit)
    local, root = contrasts @ fit.theta, contrasts @ fit.root
    to_units = units[:, None] * rotation * fit.orientation
    estimate = unit(to_units @ local)
    rank = int(torch.linalg.matrix_rank(scale[:, None] * rotation, rtol=1e-9))
    predicts_well = prequential_gain > -2 * math.log(1 - IDENTIFICATION_LEVEL)
    if not (fit.usable and rank and (predicts_well or _shows_direction(fit, rank))):
        return Cone.whole_sphere(estimate)

    factor, failed = torch.linalg.cholesky_ex(root @ root.mT)
    if failed:
        return Cone.whole_sphere(estimate)
    to_local = torch.linalg.pinv(scale[:, None] * rotation, rtol=1e-9)
    to_local = to_local * ((scale > 0) if standardized else scale)
    whiten = torch.linalg.solve_triangular(factor, to_local, upper=False)
    centre = torch.linalg.solve_triangular(factor, local[:, None], upper=False)[:, 0]
    dof = fit.dof_joint(contrasts[1:]) if rank > 1 else math.inf
    # The slack lets a set that is a single direction hold that direction despite rounding.
    critical = centre.new_tensor(hotelling(level_of(rank - 1), rank - 1, dof) + 1e-6)

    errors = to_units @ root / (to_units @ local).norm()
    covariance = normalised_covariance(estimate, errors @ errors.mT)
    across = to_units - torch.outer(estimate, estimate @ to_units)
    each = across @ contrasts
    thinner = (_errors(fit, each) / (each @ fit.root).norm(dim=-1)).nan_to_num(1.0, 1.0)
    quantile = student(level_of(1), fit.dof_each(each)) * thinner
    axes_inside = _in_cone(whiten, centre, critical, torch.diag(torch.ones_like(estimate)))
    unscaled = to_units @ contrasts / (to_units @ local).norm()
    reach = student(level_of(1), fit.dof_each(unscaled)) * _errors(fit, unscaled)
    clear = estimate.abs() > reach
    lower, upper = _loading_bounds(estimate, errors, covariance, quantile, axes_inside, clear)
    lower, upper = _with_right_signs(estimate, reach, lower, upper)
    unseen = fit.anchor.ignored | constant
    lower = lower.masked_fill(unseen, -1.0)
    upper = upper.masked_fill(unseen, 1.0)
    yes = estimate.new_ones((), dtype=torch.bool)
    return Cone(estimate, lower, upper, covariance, yes, whiten, centre, critical)


def _errors(fit: Sandwich, contrasts: Tensor) -> Tensor:
    """The sandwich alone can be far too small by chance, when a few rows carry a contrast."""
    return torch.maximum(
        (contrasts @ fit.root).square().sum(-1), fit.even_variance(contrasts)
    ).sqrt()


def _with_right_signs(
    estimate: Tensor, reach: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """The bounds, made to exclude zero just where a coordinate's own ``reach`` does.

    A loading's sign is a linear question, whatever the units. Its angle is not: one noisy column
    with a small scale can make up most of the vector's length.
    """
    margin = estimate.abs() - reach
    rest = (1 - estimate.square()).clamp(min=0).sqrt()
    longest = (
        rest + (reach.square().sum() - reach.square()).nan_to_num(torch.inf).clamp(min=0).sqrt()
    )
    near = torch.where(estimate < 0, -upper, lower)
    sign = torch.where(estimate < 0, -1.0, 1.0)
    clear = near.maximum(torch.atan2(margin, longest).sin())
    near = sign * torch.where(margin > 0, clear, near.minimum(torch.atan2(margin, rest).sin()))
    return torch.where(estimate < 0, lower, near), torch.where(estimate < 0, near, upper)


def _steepness_and_turn(fit: Sandwich) -> Tensor:
    """The contrasts ``[d, m]`` that take the head's coefficients to ``(a, a·δ)``."""
    link = fit.features[:, :LINK]
    slope = link @ fit.anchor.slope[0]
    weighted = fit.sample.full_weight * slope
    steepness = weighted @ link @ fit.anchor.slope_map / (weighted @ slope).clamp(min=1e-300)
    turn = torch.eye(len(fit.theta) - LINK, dtype=link.dtype, device=link.device)
    return torch.block_diag(steepness[None], turn)


def _shows_direction(fit: Sandwich, rank: int) -> bool:
    """Whether the link is further from flat than a search over directions gets from noise."""
    weight = fit.sample.full_weight / fit.sample.full_weight.sum()
    centred = fit.features[:, REGRESSORS] - weight @ fit.features[:, REGRESSORS]
    explained = (weight * (centred @ fit.theta)) @ centred
    variance = _errors(fit, explained).square()
    searched = float(fit.used_dof[:LINK].sum()) - 1 + rank - 1
    if (fit.known_noise or fit.excess > HEAVY_TAILED) and fit.sample.complete:
        # A search can single out as many rare rewards as it has freedoms, whatever the truth.
        share = fit.sample.weight / fit.sample.weight.sum()
        reward = fit.rewards - share @ fit.rewards
        support = (share * reward * (fit.fitted - share @ fit.fitted)).clamp(min=0)
        if support.sum().square() <= searched * support.square().sum():
            return False
    critical = hotelling(IDENTIFICATION_LEVEL, searched, fit.spare_rows + searched - 1)
    return bool((explained @ fit.theta).square() > critical * variance)


def _loading_bounds(
    estimate: Tensor,
    errors: Tensor,
    covariance: Tensor,
    quantile: Tensor,
    axes_inside: Tensor,
    clear: Tensor,
) -> tuple[Tensor, Tensor]:
    """Bounds on each loading, drawn on its angle to the axis so that they respect the sphere."""
    variance = covariance.diagonal().clamp(min=0)
    size = estimate.abs().clamp(max=1.0)
    angle = size.acos()
    reach = quantile * (variance / (1 - size**2).clamp(min=1e-30)).sqrt()
    near = (angle + reach).clamp(max=math.pi).cos()
    # Noise in the other loadings lengthens the vector, which shrinks this one when it is scaled.
    # Without the noise it is still as long as its part along the axes that are well determined.
    axes, spreads, _ = torch.linalg.svd(errors, full_matrices=False)
    surely = ((estimate @ axes).abs() - 2 * spreads).clamp(min=0).square().sum()
    # The loadings that are not `clear` of zero may be all noise, even if they are the largest.
    if_idle = 1 - (size**2 * ~clear).sum() + size**2 * ~clear
    shortest = torch.minimum(1 - (variance.sum() - variance), if_idle)
    lengthened = torch.maximum(shortest, surely).clamp(min=1e-12).rsqrt()
    far = ((angle - reach).clamp(min=0).cos() * lengthened).clamp(max=1.0)
    # Noise always turns the estimate away from an axis, so the nearest is tested as a whole.
    far = far.masked_fill(axes_inside & (size == size.max()), 1.0)
    near = torch.minimum(near, size)
    far = torch.maximum(far, size)
    return torch.where(estimate < 0, -far, near), torch.where(estimate < 0, -near, far)


def _in_cone(whiten: Tensor, centre: Tensor, critical: Tensor, directions: Tensor) -> Tensor:
    line = unit((whiten @ directions[..., None])[..., 0])
    miss = centre - line * (line * centre).sum(-1, keepdim=True)
    return miss.square().sum(-1) <= critical

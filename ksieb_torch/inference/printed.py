"""The paper's Algorithms 2 and 3, and the uniform band that it compares them with."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ksieb_torch.data.inputs import check_level, check_number
from ksieb_torch.functional.sphere import normalised_covariance, unit
from ksieb_torch.functional.tensors import identity_like
from ksieb_torch.inference.estimates import Estimates
from ksieb_torch.inference.quantiles import chi_squared
from ksieb_torch.inference.results import IndexRegion, Interval, interval


def influence_covariance(
    scores: Tensor, reward: Tensor, weight: Tensor, system: Tensor, beta: Tensor, rounds: int
) -> Tensor:
    """Algorithm 2's ``V̂_β / t^2α`` for one arm; the powers of ``α`` cancel."""
    residuals = reward - scores @ beta
    inverse = torch.linalg.pinv(system, hermitian=True, rtol=1e-13)
    influence = (weight * residuals)[:, None] * scores @ inverse / rounds
    return influence.mT @ influence


def direction_ellipsoid(
    beta: Tensor, covariance: Tensor, known: Tensor, level_of: Callable[[int, int], float]
) -> IndexRegion:
    """The delta method's ellipsoid in the tangent space, and intervals from its diagonal.

    Arms that are not ``known``, for want of rows, get the whole sphere. ``level_of`` takes an arm
    and a set's number of dimensions.
    """
    size = beta.shape[-1]

    def critical(n: int) -> Tensor:
        return beta.new_tensor([chi_squared(level_of(arm, n), n) for arm in range(len(beta))])

    estimate = unit(beta)
    tangent = normalised_covariance(beta, covariance)
    known = known & (beta != 0).any(-1)
    variance = tangent.diagonal(dim1=-2, dim2=-1).clamp(min=0)
    half_width = (critical(1)[:, None] * variance).sqrt()
    lower = torch.where(known[:, None], estimate - half_width, -1.0)
    upper = torch.where(known[:, None], estimate + half_width, 1.0)
    precision = torch.linalg.pinv(tangent, hermitian=True, rtol=1e-12) * known[:, None, None]
    test = partial(_in_tangent_ellipsoid, precision * (size > 1), critical(size - 1))
    signal = torch.einsum("li,lij,lj->l", beta, torch.linalg.pinv(covariance, hermitian=True), beta)
    identified = known & (signal > critical(size))
    return IndexRegion(estimate, lower, upper, tangent, test, identified)


def link_estimates(
    points: Tensor, features: Tensor, reward: Tensor, weight: Tensor, ridge: float, spread: Tensor
) -> Estimates:
    """Algorithm 3 at the Nyström features ``points [G, M]``; the powers of ``γ`` cancel.

    ``spread`` is each row's weight in the middle of the sandwich.
    """
    identity = identity_like(features)
    system = features.mT @ (weight[:, None] * features) + ridge * identity
    bread = torch.linalg.pinv(system, hermitian=True, rtol=1e-14)
    theta = bread @ (features.mT @ (weight * reward))
    value = points @ theta
    if torch.count_nonzero(spread) < 2:
        return Estimates.unknown(value)
    scores = (spread.sqrt() * (reward - features @ theta))[:, None] * features
    loadings = points @ bread @ torch.linalg.qr(scores).R.mT
    none = torch.zeros_like(value)
    return Estimates(value, loadings, none, none + torch.inf)


def uniform_band(
    estimate: Tensor,
    r_t: float,
    level: float = 0.95,
    *,
    constant: float = 1.0,
    exponent: float = 0.25,
) -> Interval:
    """Arya and Sriperumbudur's band: ``estimate ± 2√2·constant·(2·r_t / (1 - level))^exponent``.

    ``r_t`` is ``Σ 1/ε_s / t²``, which with two arms is the ``r_t`` of ``diagnostics()``. The paper
    states no constants. The defaults take a kernel and a link of norm one, and the best rate that
    the bound allows (``γ = 1/2`` and ``α → ∞``).

    Args:
        estimate: The link's values, in any shape.
        r_t: At least 0.
        level: Between 0 and 1.
        constant: The bound's.
        exponent: Its rate, from 0 to 1/2.

    Raises:
        ValueError: If a number is out of range.

    >>> uniform_band(torch.zeros(1), r_t=0.025).upper.double().round(decimals=2).item()
    2.83
    """
    rate = 2 * check_number("r_t", r_t, 0) / (1 - check_level(level))
    half_width = 2 * math.sqrt(2) * check_number("constant", constant, 0)
    half_width *= rate ** check_number("exponent", exponent, 0, 0.5)
    return interval(estimate, torch.full_like(estimate, half_width))


def _in_tangent_ellipsoid(precision: Tensor, critical: Tensor, directions: Tensor) -> Tensor:
    # The precision sends the estimate to zero, so this is the distance from it, for either sign.
    directions = unit(directions)
    return torch.einsum("li,lij,lj->l", directions, precision, directions) <= critical

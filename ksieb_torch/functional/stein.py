"""Estimates of the index that need no link, from Stein's identities."""

import torch
from torch import Tensor

from ksieb_torch.functional.checks import Check, wait
from ksieb_torch.functional.cholesky import definite_inverse
from ksieb_torch.functional.layout import REGRESSORS, Y
from ksieb_torch.functional.moments import NEGLIGIBLE, Moments
from ksieb_torch.functional.tensors import identity_like, reciprocal_or_zero

SINGULAR = 1e-13
"""An eigenvalue this small beside the largest is rounding error."""


def stein_system(sums: Tensor, score_map: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """``Σ w·SSᵀ + ridge·I`` and ``Σ w·S·y``, for the affine score ``S = [1, x] @ score_map``.

    ``sums [..., d+2, d+2]`` is over rows ``[1, x, y]``. The map is applied to the sums, so a score
    that changes every round is exact for every past row.
    """
    mapped = score_map.mT @ sums[..., REGRESSORS, :]
    identity = identity_like(score_map)
    return mapped[..., REGRESSORS] @ score_map + ridge * identity, mapped[..., Y]


def solve_symmetric(matrix: Tensor, target: Tensor, check: Check = wait) -> Tensor:
    """The least-norm solution, so a singular matrix gives an answer, not NaN."""
    inverse, worked = definite_inverse(matrix, SINGULAR * matrix.diagonal(0, -2, -1).sum(-1))
    if not check(worked):
        inverse = torch.linalg.pinv(matrix, hermitian=True, rtol=SINGULAR)
    return (inverse @ target[..., None])[..., 0]


def gaussian_precision(moments: Moments, check: Check = wait) -> Tensor:
    """The covariance's inverse, or a pseudo-inverse where it has none."""
    inverse_scale = reciprocal_or_zero(moments.scale)
    correlation = moments.correlation + torch.diag_embed(moments.scale == 0)
    inverse, worked = definite_inverse(correlation, NEGLIGIBLE * correlation.shape[-1])
    if not check(worked):
        inverse = torch.linalg.pinv(
            correlation, hermitian=True, atol=NEGLIGIBLE * correlation.shape[-1]
        )
    return inverse_scale[..., :, None] * inverse * inverse_scale[..., None, :]


def curvature(z: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The second-order Stein matrix ``Σ w·residual·zzᵀ`` of ``y [n]`` over columns ``z [d, n]``.

    With it comes a matrix that whitens them: those that a policy gives one arm are not white.
    """
    (size, n_rows) = z.shape
    share = weight / weight.sum()
    z = z - (z @ share)[:, None]
    y = y - y @ share
    identity = torch.eye(size, dtype=z.dtype, device=z.device)
    weighted = z * share
    factor = torch.linalg.cholesky(weighted @ z.mT + identity * size / n_rows)
    whiten = torch.linalg.solve_triangular(factor, identity, upper=False)
    residual = y - (whiten @ (weighted @ y)) @ whiten @ z
    return weighted.mul_(residual) @ z.mT, whiten


def most_curved(matrix: Tensor, whiten: Tensor) -> Tensor:
    """The leading eigenvector of :func:`curvature`, which finds an even link as no slope can."""
    values, vectors = torch.linalg.eigh(whiten @ matrix @ whiten.mT)
    return vectors[:, values.abs().argmax()] @ whiten

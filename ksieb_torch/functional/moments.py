"""Means, covariances and whitening from sums over rows ``[1, x]``."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import reciprocal_or_zero, sorted_columns, spaced

# A variance this small beside the column's second moment, or an eigenvalue this small in a
# correlation matrix, is rounding error.
NEGLIGIBLE = 1e-11
MEDIAN_ROWS = 128
OUTGROWN = 1.5
"""A fit is made again once a feature's deviation is so many times what it was."""
PINNED = 1e125
"""Stands for the scale of a constant column, whose slope it holds at zero."""


class Moments(NamedTuple):
    mean: Tensor
    scale: Tensor
    """Each column's standard deviation; exactly zero for a constant column."""
    correlation: Tensor
    """Zero in the row and the column of a constant column."""

    @property
    def covariance(self) -> Tensor:
        return self.scale[..., :, None] * self.correlation * self.scale[..., None, :]

    def least_eigenvalue(self) -> Tensor:
        """Of the correlation matrix: 1 for unrelated columns, 0 for collinear ones."""
        return torch.linalg.eigvalsh(self.correlation)[..., 0].clamp(min=0)


class Whitening(NamedTuple):
    """``z = (x - mean) @ matrix``. A direction ``b`` among the ``z`` is ``matrix @ b`` in ``x``."""

    matrix: Tensor
    inverse: Tensor
    """Takes a direction in ``x`` back, dropping its part along which ``x`` never varies."""
    rank: Tensor


def moments_from_sums(sums: Tensor) -> Moments:
    """The moments of ``x``, from ``Σ w·[1, x][1, x]ᵀ`` of shape ``[..., d+1, d+1]``."""
    averages = sums * reciprocal_or_zero(sums[..., :1, :1])
    mean = averages[..., 0, 1:]
    second = averages[..., 1:, 1:]
    covariance = second - mean[..., :, None] * mean[..., None, :]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    varies = variance > NEGLIGIBLE * second.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(varies, variance, 0.0).sqrt()
    inverse = reciprocal_or_zero(scale)
    return Moments(mean, scale, inverse[..., :, None] * covariance * inverse[..., None, :])


def deviation(count: float, total: float, squares: float) -> float:
    """The same scale, for one column whose sums are on the host."""
    excess = squares - total * (total / count) if count > 0 else 0.0
    return math.sqrt(excess / count) if excess > NEGLIGIBLE * abs(squares) else 0.0


def usual_step(x: Tensor) -> Tensor:
    """How far each column lies from its median, on average, in the rows where it differs."""
    some = spaced(x, MEDIAN_ROWS)
    distances = (x - sorted_columns(some)[len(some) // 2 :][:1]).abs()
    return distances.sum(0) / (distances > 0).sum(0).clamp(min=1)


def whitening(moments: Moments, shrinkage: float = 0.0) -> Whitening:
    """Symmetric whitening of the standardised columns, with ``shrinkage`` on the diagonal.

    Constant columns, and exact dependencies between columns, map to zero.
    """
    values, vectors = torch.linalg.eigh(moments.correlation)
    spanned = values > NEGLIGIBLE * len(values)
    roots = torch.where(spanned, values + shrinkage, 0.0).sqrt()
    return Whitening(
        matrix=reciprocal_or_zero(moments.scale)[:, None]
        * ((vectors * reciprocal_or_zero(roots)) @ vectors.mT),
        inverse=((vectors * roots) @ vectors.mT) * moments.scale,
        rank=spanned.sum(),
    )

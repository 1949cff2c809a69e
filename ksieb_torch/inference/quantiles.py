"""Critical values. SciPy is imported on first use, so that importing the package stays quick."""

import math

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.tensors import from_host

DRAWS = 8192
POINTS_AT_ONCE = 256


def student(level: float, dof: Tensor) -> Tensor:
    """The two-sided t quantile, which is infinite where there are no degrees of freedom."""
    from scipy.special import stdtrit

    host = dof.cpu().numpy()
    quantile = stdtrit(np.clip(host, 1.0, 1e9), (1 + level) / 2)
    return from_host(np.where(host > 0, quantile, np.inf), dof.device)


def hotelling(level: float, size: float, dof: float) -> float:
    """The quantile of a Wald statistic for ``size`` numbers, whose covariance has ``dof``."""
    from scipy.special import fdtri

    if size <= 0:
        return 0.0
    dof = min(dof, 1e9)
    spare = dof - size + 1
    return float(fdtri(size, spare, level)) * dof * size / spare if spare > 0 else math.inf


def chi_squared(level: float, size: int) -> float:
    from scipy.special import chdtri

    return float(chdtri(size, 1 - level)) if size > 0 else 0.0


def pointwise_level(level: float, correlated: Tensor, independent: Tensor) -> float:
    """The level at which Gaussian intervals must each be drawn to hold together at ``level``.

    The errors are ``correlated [G, m]`` times one normal vector, plus ``independent [G]`` times
    their own. The quantile of their largest z-score comes from a fixed set of draws.

    With ``correlated = UΣVᵀ``, the draws are multiplied by ``UΣUᵀ``, the symmetric root of its
    covariance. ``V`` holds the signs of eigenvectors, which differ between devices, and drops out.
    """
    size = len(correlated)
    bonferroni = 1 - (1 - level) / size
    if size == 1 or DRAWS * (1 - level) < 40:
        return bonferroni
    generator = np.random.default_rng(0)

    def normals(rows: Tensor) -> Tensor:
        return from_host(generator.standard_normal((len(rows), DRAWS)), rows.device)

    errors = torch.column_stack([correlated, independent])
    errors = (errors / errors.norm(dim=1, keepdim=True)).nan_to_num(0.0)
    axes, spreads, _ = torch.linalg.svd(errors[:, :-1], full_matrices=False)
    pieces = axes.split(POINTS_AT_ONCE)
    shared = spreads[:, None] * sum(piece.mT @ normals(piece) for piece in pieces)
    largest = shared.new_zeros(DRAWS)
    for piece, own in zip(pieces, errors[:, -1:].split(POINTS_AT_ONCE), strict=True):
        scores = piece @ shared + own * normals(own)
        largest = torch.maximum(largest, scores.abs().amax(0))
    return min(max(math.erf(float(largest.quantile(level)) / math.sqrt(2)), level), bonferroni)

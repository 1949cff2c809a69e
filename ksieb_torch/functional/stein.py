"""Estimates of the index that need no link, from Stein's identities."""

import torch
from torch import Tensor


def stein_system(sums: Tensor, score_map: Tensor, ridge: float) -> tuple[Tensor, Tensor]:
    """``Σ w·SSᵀ + ridge·I`` and ``Σ w·S·y``, for the affine score ``S = [1, x] @ score_map``.

    ``sums [..., d+2, d+2]`` is over rows ``[1, x, y]``. The map is applied to the sums, so a score
    that changes every round is exact for every past row.
    """
    mapped = score_map.mT @ sums[..., :-1, :]
    identity = torch.eye(score_map.shape[-1], dtype=sums.dtype, device=sums.device)
    return mapped[..., :-1] @ score_map + ridge * identity, mapped[..., -1]


def solve_symmetric(matrix: Tensor, target: Tensor) -> Tensor:
    """The least-norm solution, so a singular matrix gives an answer, not NaN."""
    return (torch.linalg.pinv(matrix, hermitian=True, rtol=1e-13) @ target[..., None])[..., 0]


def curvature_directions(z: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The directions ``[2, d]`` in which ``y`` curves most, downwards and upwards.

    These are the extreme eigenvectors of the second-order Stein matrix ``Σ w·residual·zzᵀ``. They
    find an even link, which the first-order estimate cannot see. The rows are whitened afresh,
    because those that a policy gives one arm are no longer white.
    """
    share = (weight / weight.sum())[:, None]
    z = z - (share * z).sum(0)
    identity = torch.eye(z.shape[-1], dtype=z.dtype, device=z.device)
    factor = torch.linalg.cholesky(z.mT @ (share * z) + identity * z.shape[-1] / len(z))
    whiten = torch.linalg.solve_triangular(factor, identity, upper=False).mT
    z = z @ whiten
    y = y[:, None] - (share * y[:, None]).sum()
    residual = y - z @ (z.mT @ (share * y))
    vectors = torch.linalg.eigh(z.mT @ (share * residual * z)).eigenvectors
    return torch.stack([vectors[:, 0], vectors[:, -1]]) @ whiten.mT

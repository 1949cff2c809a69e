"""Small helpers for tensors, and for moving them between the host and a device."""

from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

WORKSPACE = 2**20
"""Large jobs are done in pieces whose temporaries have about this many numbers."""


def from_host(array: NDArray[Any], device: torch.device) -> Tensor:
    """A tensor on ``device``, made without waiting for it."""
    tensor = torch.from_numpy(array)
    return tensor if device.type == "cpu" else tensor.to(device, non_blocking=True)


def to_host(tensor: Tensor) -> NDArray[Any]:
    """On a GPU this waits for the device."""
    return tensor.numpy(force=True)


def untouched_zeros(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Of float64 or int64. On the CPU they take no memory until they are written to."""
    if like.is_cpu:
        return torch.from_numpy(
            np.zeros(shape, np.float64 if like.is_floating_point() else np.int64)
        )
    return like.new_zeros(shape)


def all_finite(*tensors: Tensor) -> bool:
    """On a GPU this waits for the device, once."""
    return bool(torch.stack([tensor.sum() for tensor in tensors]).isfinite().all())


def require_finite(is_finite: bool) -> Literal[True]:
    if not is_finite:
        raise FloatingPointError("a refit is not finite")
    return True


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def products(columns: Tensor) -> Tensor:
    """The sum of each column's outer product with itself."""
    return columns @ columns.mT


def weighted_gram(features: Tensor, weights: Tensor) -> Tensor:
    """Over ``root·[features, y]``, given ``weights = [y, root]`` for the first few columns."""
    y, root = weights
    return products(torch.cat([features[:, : len(y)], y[None]]).mul_(root))


def median(rows: Tensor) -> Tensor:
    """Of each column: the lower of two. Torch's own is refused on CUDA in deterministic mode."""
    return sorted_columns(rows)[(len(rows) - 1) // 2]


def sorted_columns(rows: Tensor) -> Tensor:
    """Each in ascending order. On the CPU NumPy is ten times as fast, since it keeps no indices."""
    if rows.is_cpu and not rows.requires_grad:
        return torch.from_numpy(np.sort(rows.numpy(), 0))
    return rows.sort(0).values


def spaced(rows: Tensor, most: int) -> Tensor:
    """Up to ``most`` of the rows, evenly spaced."""
    if len(rows) <= most:
        return rows
    return rows[torch.arange(most, device=rows.device) * len(rows) // most]


def sums_by(group: Tensor, values: Tensor, count: int) -> Tensor:
    """By group. Unlike ``index_add``, it adds in a fixed order on CUDA, so that ranks agree."""
    return values.new_zeros(count, *values.shape[1:]).index_put_((group,), values, accumulate=True)


def upper_median(rows: Tensor) -> Tensor:
    """Along the last axis. By sorting, which CUDA allows in deterministic mode."""
    return rows.sort().values[..., rows.shape[-1] // 2]


def reciprocal_or_zero(values: Tensor) -> Tensor:
    return torch.where(values > 0, values.reciprocal(), 0.0)

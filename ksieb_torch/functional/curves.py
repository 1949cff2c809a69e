"""Expected rewards from coefficients into which every affine map has been folded.

Contexts are columns here, ``[d+2, B]``, so that each step runs along the batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.layout import X, Y, as_row


class Curves(NamedTuple):
    """All that it takes to compute each arm's expected reward."""

    origin: Tensor
    """``[d+2]``: the row ``[0, x, reward]`` about which all else is centred."""
    lines: Tensor
    """``[L, 4, d+2]``: the index, the straight parts of the link and of its slope, and the turn."""
    bends: Tensor
    """``[L, 2, M]``: the kernel's weights in the link and in its slope."""
    landmarks: Tensor
    """``[L, M, 1]``."""
    linear: Tensor
    """``[L, d+2]``: the linear fit."""
    trust: Tensor
    """``[L, 1]``: the head's share of the prediction."""
    limits: Tensor
    """``[2]``: the range to which the head is clipped."""


def as_columns(x: Tensor, origin: Tensor) -> Tensor:
    """``[1, x - origin, 0]`` for each row of ``x [B, d]``, as columns."""
    return as_row(x - origin[X]).mT


def each_arm_times(matrices: Tensor, columns: Tensor) -> Tensor:
    """``matrices [L, k, d+2] @ columns``, as one product."""
    n_arms, height, width = matrices.shape
    return (matrices.reshape(-1, width) @ columns).reshape(n_arms, height, columns.shape[1])


def head_values(
    kernel: Kernel, columns: Tensor, lines: Tensor, bends: Tensor, landmarks: Tensor
) -> Tensor:
    """``f(u) + f′(u)·(z⊥·δ)`` for each arm, ``[L, B]``."""
    index, link, slope, turn = each_arm_times(lines, columns).unbind(1)
    link_bend, slope_bend = (bends @ kernel(index[:, None] - landmarks)).unbind(1)
    return torch.addcmul(link + link_bend, slope + slope_bend, turn)


def expected_rewards(kernel: Kernel, curves: Curves, x: Tensor) -> Tensor:
    """``[B, L]`` for ``x [B, d]``."""
    columns = as_columns(x, curves.origin)
    head = head_values(kernel, columns, curves.lines, curves.bends, curves.landmarks)
    head = head.clamp(curves.limits[0], curves.limits[1])
    return (torch.lerp(curves.linear @ columns, head, curves.trust) + curves.origin[Y]).mT

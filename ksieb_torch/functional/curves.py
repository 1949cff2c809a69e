"""Expected rewards from coefficients into which every affine map has been folded.

Contexts are columns here, ``[d+2, B]``, so that each step runs along the batch.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.kernels import Kernel


class Curves(NamedTuple):
    """All that it takes to compute each arm's expected reward."""

    origin: Tensor
    """``[d+2]``: the row ``[0, x, reward]`` about which all else is centred."""
    lines: Tensor
    """``[L, 4, d+2]``: the index, the straight parts of the link and of its slope, and the turn."""
    bends: Tensor
    """``[L, 2, M]``: the kernel's weights in the link and in its slope."""
    landmarks: Tensor
    """``[L, 1, M]``."""
    linear: Tensor
    """``[L, d+2]``: the linear fit."""
    trust: Tensor
    """``[L, 1]``: the head's share of the prediction."""
    limits: Tensor
    """``[2]``: the range to which the head is clipped."""


def as_columns(x: Tensor, origin: Tensor) -> Tensor:
    """``[1, x - origin, 0]`` for each row of ``x [B, d]``, as columns."""
    columns = pad((x - origin[1:-1]).mT, (0, 0, 1, 1))
    columns[0].fill_(1.0)
    return columns


def head_values(
    kernel: Kernel, columns: Tensor, lines: Tensor, bends: Tensor, landmarks: Tensor
) -> Tensor:
    """``f(u) + f′(u)·(z⊥·δ)`` for each arm, ``[L, B]``."""
    along = (lines.flatten(0, 1) @ columns).unflatten(0, (len(lines), 4))
    index, straight, turn = along.split_with_sizes([1, 2, 1], 1)
    link, slope = torch.baddbmm(straight, bends, kernel(index - landmarks.mT)).unbind(1)
    return torch.addcmul(link, slope, turn.squeeze(1))


def expected_rewards(kernel: Kernel, curves: Curves, x: Tensor) -> Tensor:
    """``[B, L]`` for ``x [B, d]``."""
    columns = as_columns(x, curves.origin)
    head = head_values(kernel, columns, curves.lines, curves.bends, curves.landmarks)
    head = head.clamp(curves.limits[0], curves.limits[1])
    return (torch.lerp(curves.linear @ columns, head, curves.trust) + curves.origin[-1]).mT

"""Stationary kernels. A new one is a function, and an entry in ``KERNELS``."""

import math
from typing import Protocol

import torch
from torch import Tensor

EXPONENT = -0.5 / math.log(2)


class Kernel(Protocol):
    def __call__(self, gap: Tensor, /) -> Tensor:
        """The covariance of points that are ``gap`` length scales apart: 1 where that is zero."""


def rbf(gap: Tensor) -> Tensor:
    # exp2 is vectorised on more processors than exp is.
    return torch.exp2(gap.square() * EXPONENT)


def matern32(gap: Tensor) -> Tensor:
    r = gap.abs() * math.sqrt(3)
    return (1 + r) * torch.exp(-r)


def matern52(gap: Tensor) -> Tensor:
    r = gap.abs() * math.sqrt(5)
    return (1 + r + r * r / 3) * torch.exp(-r)


KERNELS: dict[str, Kernel] = {"rbf": rbf, "matern32": matern32, "matern52": matern52}


def overwriting(kernel: Kernel, gap: Tensor) -> Tensor:
    """``kernel(gap)``, in the memory of ``gap`` if it can: fresh memory costs as much again."""
    return gap.mul_(gap).mul_(EXPONENT).exp2_() if kernel is rbf else kernel(gap)


def kernel_named(name: str) -> Kernel:
    if name not in KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(KERNELS)}; got {name!r}")
    return KERNELS[name]

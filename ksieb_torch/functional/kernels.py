"""Stationary kernels. A new one is a function, and an entry in ``KERNELS``."""

import math
from typing import Protocol

import torch
from torch import Tensor


class Kernel(Protocol):
    def __call__(self, gap: Tensor, /) -> Tensor:
        """The covariance of points that are ``gap`` length scales apart: 1 where that is zero."""


def rbf(gap: Tensor) -> Tensor:
    # exp2 is vectorised on more processors than exp is.
    return torch.exp2(gap.square() * (-0.5 / math.log(2)))


def matern32(gap: Tensor) -> Tensor:
    r = gap.abs() * math.sqrt(3)
    return (1 + r) * torch.exp(-r)


def matern52(gap: Tensor) -> Tensor:
    r = gap.abs() * math.sqrt(5)
    return (1 + r + r * r / 3) * torch.exp(-r)


KERNELS: dict[str, Kernel] = {"rbf": rbf, "matern32": matern32, "matern52": matern52}


def kernel_named(name: str) -> Kernel:
    if name not in KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(KERNELS)}; got {name!r}")
    return KERNELS[name]

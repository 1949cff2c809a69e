"""The weight of each arm's curve, learned from predictions made before each row."""

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import all_finite, products
from ksieb_torch.nn.component import EVERY_ARM, Arms, Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write

RIDGE_VARIANCES = 4.0
"""The weight starts as if the curve had been this many variances off, to no gain."""
KEPT_AT_REFIT = 0.7
ERROR, CORRECTION = range(2)


class Stacking(Component):
    """``weight = Σ (y - base)(curve - base) / (Σ (curve - base)² + ridge)``, within [0, 1]."""

    _sums: Tensor
    _ridge: Tensor
    _deviance: Tensor

    def __init__(self, n_arms: int) -> None:
        super().__init__()
        self._keep_per_arm("sums", zeros(2, 2), n_arms, decay=1, online=True)
        self._keep_per_arm("ridge", zeros(1) + torch.inf, n_arms, unbounded=True)
        self._keep_per_arm("deviance", zeros(), n_arms, decay=1, online=True)

    def learn(self, arms: Arms, error: Tensor, correction: Tensor) -> None:
        """``y - base`` and ``curve - base``, ``[..., 1, n]``, times the root of each weight."""
        add(self._sums, products(torch.cat([error, correction], -2)), arms)

    def add_deviance(self, arms: Arms, deviance: Tensor) -> None:
        """Note how far off the whole stack's predictions were, ``[..., 1, n]``."""
        add(self._deviance, deviance.sum((-2, -1)), arms)

    def discount(self, arm: int, unit: Tensor) -> None:
        """After a refit, since the sums were of another curve. ``unit`` is an error's size."""
        write(self._sums, self._sums[arm] * KEPT_AT_REFIT * self._ridge[arm].isfinite(), arm)
        write(self._ridge, torch.where(unit > 0, RIDGE_VARIANCES * unit**2, torch.inf), arm)

    def is_finite(self, arm: int) -> bool:
        return all_finite(self._sums[arm], self._deviance[arm])

    def clear(self) -> None:
        """When the base changes, since the sums compared the curves with the old one."""
        write(self._sums, 0.0)

    def set_deviance(self, deviance: Tensor) -> None:
        write(self._deviance, deviance)

    def curve_weight(self, arms: Arms = EVERY_ARM) -> Tensor:
        """``[..., 1]``."""
        gain, size = self._sums[arms][..., CORRECTION, :, None].unbind(-2)
        return (gain / (size + self._ridge[arms])).clamp(0.0, 1.0)

    def _invariants(self) -> Invariants:
        yield "the ridges are at least 0", self._ridge >= 0
        yield "sums of squares are at least 0", self._sums.diagonal(dim1=1, dim2=2) >= 0

    def deviance(self) -> Tensor:
        return self._deviance.clone()

"""The guard, which learns how far to trust each arm's head over its linear fit."""

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import products
from ksieb_torch.nn.component import Arms, Component, zeros
from ksieb_torch.nn.journal import add, write

DOUBT = 4.0
"""The guard starts as if the head had been this many reward variances off, to no gain."""
KEPT_AT_REFRESH = 0.7
ERROR, CORRECTION = range(2)


class Guard(Component):
    """Regresses the linear fit's errors on the head's corrections, both made before learning."""

    _sums: Tensor
    _doubt: Tensor

    def __init__(self, n_arms: int) -> None:
        super().__init__()
        self._keep_per_arm("sums", zeros(2, 2), n_arms)
        self._keep_per_arm("doubt", zeros(1) + torch.inf, n_arms)

    def observe(self, arms: Arms, linear_error: Tensor, head_error: Tensor) -> None:
        add(self._sums, products(torch.cat([linear_error, linear_error - head_error], -2)), arms)

    def refresh(self, arm: int, reward_scale: Tensor) -> None:
        """Discount what was learned of the head that a refresh has replaced."""
        write(self._sums, self._sums[arm] * KEPT_AT_REFRESH * self._doubt[arm].isfinite(), arm)
        write(self._doubt, torch.where(reward_scale > 0, DOUBT * reward_scale**2, torch.inf), arm)

    def forget(self, factor: float) -> None:
        write(self._sums, factor * self._sums)

    def trust(self) -> Tensor:
        """The head's share ``[L, 1]`` of each arm's prediction, from 0 to 1."""
        gain, size = self._sums[:, CORRECTION, :, None].unbind(1)
        return (gain / (size + self._doubt)).clamp(0.0, 1.0)

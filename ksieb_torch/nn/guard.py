"""The record of predictions made before each row was learned, and the trust that they earn."""

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import products
from ksieb_torch.nn.component import EVERY_ARM, Arms, Component, zeros
from ksieb_torch.nn.journal import add, write

DOUBT = 4.0
"""The guard starts as if the curve had been this many variances off, to no gain."""
KEPT_AT_REFRESH = 0.7
ERROR, CORRECTION = range(2)


class Guard(Component):
    """Regresses each arm's errors without its curve on the corrections that the curve proposed."""

    _sums: Tensor
    _doubt: Tensor
    _deviance: Tensor

    def __init__(self, n_arms: int) -> None:
        super().__init__()
        self._keep_per_arm("sums", zeros(2, 2), n_arms)
        self._keep_per_arm("doubt", zeros(1) + torch.inf, n_arms)
        self._keep_per_arm("deviance", zeros(), n_arms)

    def observe(self, arms: Arms, error: Tensor, correction: Tensor) -> None:
        """Both are ``[..., 1, n]``, times the root of each row's weight."""
        add(self._sums, products(torch.cat([error, correction], -2)), arms)

    def score(self, arms: Arms, deviance: Tensor) -> None:
        """Note how far off the policy's own predictions were, ``[..., 1, n]``."""
        add(self._deviance, deviance.sum((-2, -1)), arms)

    def expect_kernel(self, arms: Arms) -> None:
        """A kernel is about to observe and score."""
        self._note(arms, "sums", "deviance")

    def refresh(self, arm: int, unit: Tensor) -> None:
        """Discount what was learned of a curve that has been replaced."""
        write(self._sums, self._sums[arm] * KEPT_AT_REFRESH * self._doubt[arm].isfinite(), arm)
        write(self._doubt, _doubt(unit), arm)

    def start_again(self) -> None:
        """The curves have a new rival."""
        write(self._sums, 0.0)

    def rescore(self, deviance: Tensor) -> None:
        write(self._deviance, deviance)

    def forget(self, factor: float) -> None:
        write(self._sums, factor * self._sums)
        write(self._deviance, factor * self._deviance)

    def trust(self, arms: Arms = EVERY_ARM) -> Tensor:
        """The curve's share ``[..., 1]`` of each arm's fitted value, from 0 to 1."""
        gain, size = self._sums[arms][..., CORRECTION, :, None].unbind(-2)
        return (gain / (size + self._doubt[arms])).clamp(0.0, 1.0)

    def deviance(self) -> Tensor:
        return self._deviance.clone()


def _doubt(unit: Tensor) -> Tensor:
    return torch.where(unit > 0, DOUBT * unit**2, torch.inf)

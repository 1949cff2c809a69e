"""The guard, which learns how far to trust each arm's head over its linear fit."""

import torch
from torch import Tensor

from ksieb_torch.functional.arrays import Array, library
from ksieb_torch.nn.state import Arms, Stateful, add_products, zeros

DOUBT = 4.0
"""The guard starts as if the head had been this many reward variances off, to no gain."""
KEPT_AT_REFRESH = 0.7


class Guard(Stateful):
    """Regresses the linear fit's errors on the head's corrections, both made before learning."""

    sums: Tensor
    doubt: Tensor

    def __init__(self, n_arms: int) -> None:
        super().__init__()
        self.keep_per_arm("sums", zeros(2, 2), n_arms)
        self.keep_per_arm("doubt", zeros(1) + torch.inf, n_arms)

    def observe(self, arms: Arms, linear_error: Array, head_error: Array) -> None:
        pairs = library(linear_error).concatenate([linear_error, linear_error - head_error], -2)
        add_products(self.buffers_like(pairs).sums, arms, pairs)

    def refresh(self, arm: int, reward_scale: Tensor) -> None:
        """Discount what was learned of the head that a refresh has replaced."""
        self.sums[arm] *= KEPT_AT_REFRESH * self.doubt[arm].isfinite().to(self.sums.dtype)
        self.doubt[arm] = torch.where(reward_scale > 0, DOUBT * reward_scale**2, torch.inf)

    def trust(self, like: Array = None) -> Array:
        """The head's share ``[L, 1]`` of each arm's prediction, from 0 to 1."""
        state = self.buffers_like(like)
        return (state.sums[:, 1, :1] / (state.sums[:, 1, 1:] + state.doubt)).clip(0.0, 1.0)

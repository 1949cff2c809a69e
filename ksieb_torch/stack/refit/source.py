"""What a refit reads."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.history.history import History
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.held import CompletedReplay, HeldRows, Replay
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.sample import Sample

Fitted = Callable[[Tensor, Tensor], Tensor]
"""Takes arms ``[A]``, and each one's own columns ``[A, d+2, n]``, to values ``[A, n]``."""


class Source(NamedTuple):
    history: History
    rows: Replay | CompletedReplay
    position_bias: PositionBias | None
    start: Fitted
    """Where Newton's method begins."""
    operations: Operations

    def sample(self, held: HeldRows, *, plain: bool = False) -> Sample:
        bounds = self.history.features.bounds()
        scale = self.history.rewards.scale()
        clip = self.operations.clipped_columns
        return held.sample(bounds, scale, self.position_bias, plain=plain, clip=clip)

    def start_of(self, arm: int, columns: Tensor) -> Tensor:
        return self.start(torch.arange(arm, arm + 1, device=columns.device), columns[None])[0]

    def units(self) -> Tensor:
        """The centre and the size of a fitted value."""
        return self.history.rewards.units(self.history.features.featurizer.device)

"""A model at one moment: all that a policy, an actor or a scorer predicts from. It holds no row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.exploration.base import Scores
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.snapshot import Posterior, StackSnapshot


class Snapshot(NamedTuple):
    stack: StackSnapshot
    position_bias: PositionBias | None = None
    posterior: Posterior | None = None
    """Only a snapshot that is to explore has one."""

    def expected(self, x: Tensor) -> Tensor:
        """The rewards ``[B, L]`` when shown first, for ``x [B, d]``."""
        return self.stack.expected(x)

    def scores(self, x: Tensor) -> Scores:
        assert self.posterior
        return self.stack.scores(x, self.posterior)

    def at_positions(self, expected: Tensor, k: int) -> Tensor:
        """Rewards ``[B, L]`` when shown first, as those ``[B, k, L]`` at each position."""
        expected = expected[:, None].expand(-1, k, -1)
        if not self.position_bias:
            return expected
        last = len(self.position_bias.factor) - 1
        shown = self.position_bias.at(torch.arange(k, device=expected.device).clamp(max=last))
        scale = self.stack.scale
        y = shown.lift[:, None] + shown.factor[:, None] * scale.y(expected)
        return scale.origin + scale.span * y

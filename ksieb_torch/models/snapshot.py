"""A model at one moment: all that a policy, an actor or a scorer predicts from. It holds no row."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.data.batch import Contexts
from ksieb_torch.effects.snapshot import EffectsSnapshot, Offsets
from ksieb_torch.exploration.base import Scores
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.snapshot import Posterior, StackSnapshot


class Snapshot(NamedTuple):
    stack: StackSnapshot
    position_bias: PositionBias | None = None
    posterior: Posterior | None = None
    """Only a snapshot that is to explore has one."""
    effects: EffectsSnapshot | None = None

    def offsets(self, contexts: Contexts) -> tuple[Tensor, ...]:
        """The :class:`Offsets` of every choice, or nothing if there are no effects."""
        optimism = self.posterior.optimism if self.posterior else 0.0
        return self.effects.in_pieces(contexts, optimism) if self.effects else ()

    def expected(self, x: Tensor, *offsets: Tensor) -> Tensor:
        """The rewards ``[n, L]`` when shown first, for ``x [n, d]`` and offsets ``[n, L]``."""
        return self.stack.expected(x, offsets[0].mT if offsets else 0.0)

    def scores(self, x: Tensor, *offsets: Tensor) -> Scores:
        assert self.posterior
        if not offsets:
            return self.stack.scores(x, self.posterior)
        added = Offsets(*(one.mT for one in offsets))
        return self.stack.scores(x, self.posterior, added.mean, added.variance, added.bonus)

    def at_positions(self, expected: Tensor) -> Tensor:
        """Rewards ``[..., k]`` when shown first, as those at the positions where they stand."""
        if not self.position_bias:
            return expected
        scale = self.stack.scale
        position = torch.arange(expected.shape[-1], device=expected.device)
        return scale.origin + scale.span * self.position_bias.as_shown(scale.y(expected), position)

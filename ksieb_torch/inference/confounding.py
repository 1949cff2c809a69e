"""What the effects and the level leave in doubt about the stack.

Each row was learned with the offset that it had then, and the offsets were learned from what the
stack left over. So where a feature goes with ids or with time, an early error in its slope is
taken into the offsets, and later rows seem to confirm it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.effects.snapshot import EffectsSnapshot
from ksieb_torch.functional.tensors import sums_by
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records

PERIODS = 16


class HeldEffects(NamedTuple):
    """The effects in an arm's held rows. The first three are of the ``m`` terms with no number."""

    keys: Tensor
    """``[n, m]``."""
    variances: Tensor
    """``[m]``: each term's prior."""
    added: Tensor
    """``[n]``: what they add to each row now."""
    whole: Tensor | None
    """``[n]``: what all the terms add now, where each arm has numbers of its own."""

    @classmethod
    def of(cls, effects: EffectsSnapshot, history: History, arm: int) -> "HeldEffects":
        records, ids, extra = history.replay.whole_rows_of(arm)
        whole = None
        if extra.shape[1] and len(history.pulls) > 1:
            whole = effects.of_rows(ids, torch.cat([records.x, extra], 1)).mean
        return cls(*effects.of_ids_alone(ids), whole)

    def meat(self, weighted: Tensor, fitted: Tensor) -> Tensor:
        """``Σ τ·(1 - 1/n)·s·sᵀ`` over ids, where ``s`` sums an id's ``n`` rows of ``weighted``.

        A feature that is the same in all of an id's rows cannot be told from its effect, however
        often it returns. An id's only row has its effect in its residual already.
        """
        # What the ids took of the link itself would make it steeper, and not turn it.
        line = Line.through(fitted, self.added, torch.ones_like(fitted))
        meat = omitted(weighted, self.added - line.slope * fitted)
        for keys, variance in zip(self.keys.unbind(1), self.variances, strict=True):
            _, cluster, counts = torch.unique(keys, return_inverse=True, return_counts=True)
            sums = sums_by(cluster, weighted, len(counts))
            meat += variance * (sums.mT * (1 - 1 / counts.to(sums))) @ sums
        return meat


class Line(NamedTuple):
    """A weighted least-squares fit of one number on another."""

    centre: Tensor
    intercept: Tensor
    slope: Tensor

    @classmethod
    def through(cls, x: Tensor, y: Tensor, weight: Tensor) -> "Line":
        share = weight / weight.sum()
        centre = share @ x
        weighted = share * (x - centre)
        slope = weighted @ y / (weighted @ (x - centre))
        return cls(*(one.nan_to_num(0.0, 0.0, 0.0) for one in (centre, share @ y, slope)))

    def parts(self, x: Tensor) -> Tensor:
        """``[n, 2]``: what the intercept and the slope each give."""
        return torch.stack([self.intercept.expand_as(x), self.slope * (x - self.centre)], 1)


def omitted(weighted: Tensor, added: Tensor) -> Tensor:
    """The meat for one more error: as far as the fit would move, were ``added`` left out."""
    pull = added @ weighted
    return torch.outer(pull, pull)


def past_levels(records: Records) -> Tensor:
    """``[n]``: the mean offset in each row's period."""
    rounds = records.round - records.round.min()
    period = (rounds * PERIODS / (rounds.max() + 1)).long()
    ones = torch.ones_like(rounds)
    return (sums_by(period, records.offset, PERIODS) / sums_by(period, ones, PERIODS))[period]

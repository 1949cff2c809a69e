"""The replay buffer's rows, made ready for a refit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.layout import as_row
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import OFFSET, POSITION, REWARD, Records
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.sample import COMPLETE, Sample
from ksieb_torch.stack.snapshot import StackSnapshot


def clipped_columns(bounds: Bounds, records: Records, y: Tensor) -> tuple[Tensor, Tensor]:
    """``[1, x, y]`` as columns, and each one's robustness weight."""
    return as_row(bounds.clip(records.x), y).mT, bounds.robustness(records.x)


class HeldRows(NamedTuple):
    """An arm's records, as they were given."""

    records: Records
    kept: Tensor
    """What is left of each record's weight at its age."""
    copies: Tensor
    """How many rows each record stands for."""
    mass: float
    share: float
    """The part of the arm's ``mass`` that these are."""

    @property
    def complete(self) -> bool:
        return self.share > COMPLETE

    def sample(
        self,
        bounds: Bounds,
        scale: RewardScale,
        bias: PositionBias | None,
        *,
        plain: bool = False,
        clip: Callable[[Bounds, Records, Tensor], tuple[Tensor, Tensor]] = clipped_columns,
    ) -> Sample:
        """If ``plain``, with no weights for propensities."""
        records = self.records
        y = scale.y(records.reward)
        shown = bias.at(records.position) if bias else None
        weight = records.sample_weight if plain else records.weight
        columns, robustness = clip(bounds, records, shown.as_if_first(y) if shown else y)
        return Sample(
            columns=columns,
            offset=records.offset,
            weight=weight * self.kept * robustness,
            copies=self.copies,
            precision=torch.ones_like(weight),
            mass=self.mass,
            share=self.share,
            position_factor=shown.factor if shown else None,
        )

    def with_scaled_offsets(self, factor: float) -> "HeldRows":
        table = self.records.table.clone()
        table[:, OFFSET] *= factor
        return self._replace(records=Records(table))

    def with_evicted_rows(self, expected: Tensor, values: tuple[float, float]) -> "HeldRows":
        """With stand-ins for the evicted rows, which had one of two ``values``.

        Sums cannot be taken from one family to another. What they knew is the ``expected`` reward
        at each held row, so each such row is repeated with both values, in those proportions.
        """
        low, high = values
        evicted = 1 / self.share - 1
        chance = ((expected - low) / ((high - low) or 1.0)).clamp(1e-9, 1 - 1e-9)
        table = self.records.table.repeat(3, 1, 1)
        table[1, :, REWARD] = low
        table[2, :, REWARD] = high
        table[1:, :, POSITION] = 0.0
        copies = torch.cat([self.copies, evicted * (1 - chance), evicted * chance])
        return HeldRows(Records(table.flatten(0, 1)), self.kept.repeat(3), copies, self.mass, 1.0)


Read = Callable[[Tensor], HeldRows]
"""Takes rows' numbers, and copies only those rows."""


class Replay:
    """Reads a model's replay buffer."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._buffer = history.replay

    def of_arm(self, arm: int) -> HeldRows:
        return self.of_arms(np.array([arm]))

    def of_arms(self, arms: NDArray[np.int64]) -> HeldRows:
        held = self._aged(self._buffer.of(arms))
        mass = self._history.mass[arms].sum().item()
        count = float(held.kept.sum()) if self._history.forgetting.is_on else len(held.kept)
        return held._replace(mass=mass, share=count / mass if mass > 0 else 1.0)

    def reader(self, arms: NDArray[np.int64]) -> tuple[Read, NDArray[np.int64]]:
        """With the arm of each row that it can read."""
        slots, arm = self._buffer.slots_of(arms)
        return lambda rows: self._aged(self._buffer.at(slots[rows])), arm

    def completed(self, stack: StackSnapshot, values: tuple[float, float]) -> list[HeldRows]:
        """Every arm's rows, with stand-ins for the evicted ones, as ``stack`` predicts them."""
        completed = []
        for arm in range(len(self._history.pulls)):
            held = self.of_arm(arm)
            if held.share and not held.complete:
                expected = stack.of_arm(arm).expected(held.records.x, held.records.offset)[:, 0]
                held = held.with_evicted_rows(expected, values)
            completed.append(held)
        return completed

    def shares(self) -> NDArray[np.float64]:
        """``[L]``: the part of each arm's mass that is held."""
        capacity = self._buffer.capacity
        evicts = self._history.pulls > capacity
        shares = np.where(evicts, capacity / self._history.mass.clip(1e-300), 1.0)
        if self._history.forgetting.is_on or self._buffer.may_have_gaps:
            shares[evicts] = [self.of_arm(arm).share for arm in np.flatnonzero(evicts).tolist()]
        return shares

    def _aged(self, records: Records) -> HeldRows:
        kept = self._history.forgetting.kept(records.round)
        return HeldRows(records, kept, torch.ones_like(kept), len(kept), 1.0)


class CompletedReplay:
    """The same for a list of every arm's rows, in which evicted rows have stand-ins."""

    def __init__(self, held: list[HeldRows]) -> None:
        self._held = held

    def of_arm(self, arm: int) -> HeldRows:
        return self._held[arm]

    def reader(self, arms: NDArray[np.int64]) -> tuple[Read, NDArray[np.int64]]:
        held = [self._held[arm] for arm in arms]
        records = Records(torch.cat([one.records.table for one in held]))
        kept = torch.cat([one.kept for one in held])
        copies = torch.cat([one.copies for one in held])

        def read(rows: Tensor) -> HeldRows:
            return HeldRows(records.at(rows), kept[rows], copies[rows], len(rows), 1.0)

        return read, np.repeat(arms, [len(one.kept) for one in held])

    def shares(self) -> NDArray[np.float64]:
        return np.ones(len(self._held))

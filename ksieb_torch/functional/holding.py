"""The rows that each arm holds, made ready for a refit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.layout import ROW, WEIGHT, X, Y, as_row
from ksieb_torch.functional.sample import COMPLETE, Sample


class Holding(NamedTuple):
    """One arm's records, as they were given."""

    records: Tensor
    kept: Tensor
    """What is left of each record's weight at its age."""
    copies: Tensor
    """How many rows each record stands for."""
    mass: float
    share: float

    @property
    def complete(self) -> bool:
        return self.share > COMPLETE

    @property
    def x(self) -> Tensor:
        return self.records[:, ROW][:, X]

    def sample(self, bounds: Bounds, scale: RewardScale) -> Sample:
        rows = as_row(bounds.clip(self.x), scale.y(self.records[:, ROW][:, Y]))
        weight = self.records[:, WEIGHT] * self.kept * bounds.tameness(self.x)
        return Sample(rows.mT, weight, self.copies, torch.ones_like(weight), self.mass, self.share)

    def with_older_rows(self, expected: Tensor, values: tuple[float, float]) -> "Holding":
        """With stand-ins for the rows that were let go, which had one of two ``values``.

        Sums cannot be taken from one family to another. What they knew is the ``expected`` reward
        at each held row, so each such row is repeated with both values, in those proportions.
        """
        if self.complete:
            return self
        (low, high), older = values, 1 / self.share - 1
        chance = ((expected - low) / ((high - low) or 1.0)).clamp(1e-9, 1 - 1e-9)
        lows, highs = self.records.clone(), self.records.clone()
        lows[:, ROW][:, Y], highs[:, ROW][:, Y] = low, high
        copies = torch.cat([self.copies, older * (1 - chance), older * chance])
        records = torch.cat([self.records, lows, highs])
        return Holding(records, self.kept.repeat(3), copies, self.mass, 1.0)

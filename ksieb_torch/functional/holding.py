"""The rows that each arm holds, made ready for a refit."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.exposure import Exposure
from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.layout import GIVEN, POSITION, ROW, WEIGHT, X, Y, as_row
from ksieb_torch.functional.sample import COMPLETE, Sample


class Holding(NamedTuple):
    """An arm's records, as they were given."""

    records: Tensor
    kept: Tensor
    """What is left of each record's weight at its age."""
    copies: Tensor
    """How many rows each record stands for."""
    mass: float
    share: float
    exposure: Exposure | None

    @classmethod
    def joined(cls, holdings: list["Holding"]) -> "Holding":
        """Of holdings that are each complete."""
        records, kept, copies = (torch.cat([one[k] for one in holdings]) for k in range(3))  # type: ignore[misc]
        mass = sum(one.mass for one in holdings)
        return cls(records, kept, copies, mass, 1.0, holdings[0].exposure)

    @property
    def complete(self) -> bool:
        return self.share > COMPLETE

    @property
    def x(self) -> Tensor:
        return self.records[:, ROW][:, X]

    def at(self, rows: Tensor) -> "Holding":
        records = self.records.index_select(0, rows)
        return Holding(records, self.kept[rows], self.copies[rows], *self[3:])

    def sample(self, bounds: Bounds, scale: RewardScale, *, plain: bool = False) -> Sample:
        """If ``plain``, with no weights for propensities."""
        y, seen = scale.y(self.records[:, ROW][:, Y]), None
        if self.exposure:
            shown = self.exposure.at(self.records[:, POSITION].long())
            y, seen = shown.as_if_first(y), shown.factor
        x, weight = self.x, self.records[:, GIVEN if plain else WEIGHT] * self.kept
        columns, weight = as_row(bounds.clip(x), y).mT, weight * bounds.tameness(x)
        ones = torch.ones_like(weight)
        return Sample(columns, weight, self.copies, ones, self.mass, self.share, seen)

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
        lows[:, POSITION] = highs[:, POSITION] = 0.0
        copies = torch.cat([self.copies, older * (1 - chance), older * chance])
        records = torch.cat([self.records, lows, highs])
        return Holding(records, self.kept.repeat(3), copies, self.mass, 1.0, self.exposure)

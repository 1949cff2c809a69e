"""The group, by two columns, whose lift stands out. Some rows find it, and the rest measure it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ksieb_torch.experiment.bins import binned
from ksieb_torch.experiment.modifiers import PARTS
from ksieb_torch.experiment.rows import Array, Codes, Rows, Source, Units
from ksieb_torch.inference.means import Mean, Value, difference

SEARCHING_FOLDS = 2
MOST_SEARCHED = 50_000
MOST_CELLS = 20_000_000
MOST_CONDITIONS = 150
LEAST_SHARE = 0.02
FEWEST_OF_AN_ARM = 30


@dataclass(frozen=True)
class Subgroup(Value):
    """The lift among the ``rows`` whose two columns are as ``where`` says, and among ``others``."""

    where: dict[str, str]
    rows: int
    others: Value


class _Condition(NamedTuple):
    source: Source
    label: str
    codes: Codes
    bins: list[int]

    def holds(self, rows: Codes | slice) -> np.ndarray:
        return np.isin(self.codes[rows], self.bins)


class Subgroups:
    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def of(
        self, terms: Array, fewest: int, found: list[Source], levels: tuple[float, float]
    ) -> Subgroup | None:
        """For a lift whose smaller arm has the ``fewest`` rows, and that varies with ``found``.

        Unless both its columns are among those, the group must differ from each of its two
        neighbours, which meet one condition alone. ``levels`` are for that test and the interval.
        """
        least = max(LEAST_SHARE, FEWEST_OF_AN_ARM / fewest)
        if len(self._rows.sources) < 2 or 3 * least > 1:
            return None
        if (best := self._search(terms, least, found)) is None:
            return None
        way, pair = best
        held_out = np.flatnonzero(self._rows.fold >= SEARCHING_FOLDS)
        one, other = (condition.holds(held_out) for condition in pair)
        parts = one & other, one & ~other, other & ~one, ~(one & other)
        if min(part.sum() for part in parts) < 2:
            return None
        units = Units.of(self._rows.unit[held_out])
        inside, *neighbours, outside = (_mean(terms[held_out], part, units) for part in parts)
        is_known = all(condition.source in found for condition in pair)
        for gap in (difference(inside, neighbour, levels[0]) for neighbour in neighbours):
            nearest = gap.estimate if is_known else gap.lower if way > 0 else gap.upper
            if not way * nearest > 0:
                return None
        lift, where = inside.interval(levels[1]), {each.source.name: each.label for each in pair}
        count = int((pair[0].holds(slice(None)) & pair[1].holds(slice(None))).sum())
        others = outside.interval(levels[1])
        return Subgroup(lift.estimate, lift.lower, lift.upper, where, count, others)

    def _search(
        self, terms: Array, least: float, found: list[Source]
    ) -> tuple[float, list[_Condition]] | None:
        """The pair whose group differs most, in one way, from the nearer of its neighbours."""
        values = terms[self._searched] - terms[self._searched].mean()
        if not len(values) or not values.any():
            return None
        values = (values / np.abs(values).max()).astype(np.float32)
        is_found = np.array([each.source in found for each in self._conditions])
        sizes = self._met.sum(1)
        alone = np.abs(self._met @ values) / np.sqrt(np.maximum(sizes * (len(values) - sizes), 1))
        picked = np.sort(np.lexsort((-alone, ~is_found))[:MOST_CONDITIONS])
        met, is_found = self._met[picked], is_found[picked]
        counts, sums = met @ met.T, (met * values) @ met.T
        rest_counts, rest_sums = counts.diagonal() - counts, sums.diagonal() - sums
        with np.errstate(all="ignore"):
            gap = (sums / counts - rest_sums / rest_counts) / np.sqrt(1 / counts + 1 / rest_counts)
        starts = np.array([self._conditions[each].source.features.start for each in picked])
        allowed = (np.minimum(counts, rest_counts) >= least * len(values)) & (
            starts[:, None] != starts
        )
        allowed &= allowed.T & (gap * gap.T > 0)
        allowed &= is_found[:, None].astype(int) + is_found >= min(len(found), 2)
        if not allowed.any():
            return None
        score = np.where(allowed, np.minimum(np.abs(gap), np.abs(gap.T)), 0)
        first, second = np.unravel_index(score.argmax(), score.shape)
        pair = [self._conditions[picked[each]] for each in sorted((first, second))]
        return float(np.sign(gap[first, second])), pair

    @cached_property
    def _searched(self) -> Codes:
        most = min(MOST_SEARCHED, MOST_CELLS // len(self._conditions))
        return np.flatnonzero(self._rows.fold < SEARCHING_FOLDS)[:most]

    @cached_property
    def _met(self) -> np.ndarray:
        return np.array([each.holds(self._searched) for each in self._conditions], np.float32)

    @cached_property
    def _conditions(self) -> list[_Condition]:
        conditions = []
        for source in self._rows.sources:
            codes, labels, cuts = binned(self._rows.x[:, source.features], source, PARTS)
            sets = {label: [place] for place, label in enumerate(labels)}
            if cuts:
                sets = {labels[-1]: [len(labels) - 1]} if source.has_blanks else {}
            for place, cut in enumerate(cuts, 1):
                sets[f"up to {cut}"] = list(range(place))
                sets[f"over {cut}"] = list(range(place, len(cuts) + 1))
            small = codes.astype(np.int16)
            conditions += [_Condition(source, label, small, bins) for label, bins in sets.items()]
        return conditions


def _mean(terms: Array, inside: np.ndarray, units: Units) -> Mean:
    """Its errors line up with those of any other part of the same rows."""
    estimate = float(terms[inside].mean())
    count = int(np.count_nonzero(units.sums(1.0 * inside)))
    errors = units.sums(inside * (terms - estimate)) / inside.sum()
    return Mean(estimate, errors * np.sqrt(count / max(count - 1, 1)), count - 1)

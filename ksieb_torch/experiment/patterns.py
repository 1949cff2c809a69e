"""Where a residual follows one column, or two together, in a way that no smooth model does."""

import math
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ksieb_torch.experiment.basis import MOST_FITTED
from ksieb_torch.experiment.bins import binned
from ksieb_torch.experiment.evenness import BY_CHANCE, evenness
from ksieb_torch.experiment.rows import Array, Codes, Grouping, Role, Rows, Source

BINS_ALONE = 32
BINS_IN_PAIRS = 6
MOST_PAIRED = 10
MOST_STRATIFIED = 3
FEWEST_IN_STRATUM = 10


class _Column(NamedTuple):
    name: str
    values: Array
    source: Source | None = None


class Pattern(NamedTuple):
    """Columns by their places. ``suspects`` are all that may have a part in it."""

    suspects: list[int]
    clear: list[tuple[int, ...]]
    """Those, alone or in pairs, along which it is clear, the clearest first."""


class Patterns:
    """Searches the first rows of a log."""

    def __init__(self, rows: Rows, periods: list[Grouping]) -> None:
        self._rows, self._first = rows, slice(MOST_FITTED)
        self._columns = [_Column(s.name, rows.x[:, s.features], s) for s in rows.sources]
        self._columns += [_Column(each.column, each.codes[:, None]) for each in periods]
        self._unit = rows.units.codes[self._first] if rows.units.are_groups else None

    def found_in(self, residuals: list[Array]) -> Pattern | None:
        first = [each[self._first] for each in residuals]
        alone = [evenness(first, fine, self._unit) for fine, _ in self._bins]
        suspects = np.argsort(alone, kind="stable")[:MOST_PAIRED].tolist()
        p_values: dict[tuple[int, ...], float] = {(i,): alone[i] * len(alone) for i in suspects}
        pairs = list(combinations(sorted(suspects), 2))
        for pair in pairs:
            cells = _crossed([self._bins[each][1] for each in pair])
            p_values[pair] = evenness(first, cells, self._unit) * len(pairs)
        clear = [each for each, p_value in p_values.items() if p_value < BY_CHANCE / 2]
        return Pattern(sorted(suspects), sorted(clear, key=p_values.__getitem__)) if clear else None

    def features(self, pattern: Pattern) -> Array:
        return np.hstack([self._columns[each].values for each in pattern.suspects], dtype=float)

    def groupings(self, pattern: Pattern) -> list[Grouping]:
        """Strata that mend what trees blur: the edges of bands, and the cells of two columns.

        A number is cut into ranges of ``√n / 5`` rows. The bias that an edge leaves within its
        range then stays the same small part of the standard error, whatever ``n`` is.
        """
        count, found = len(self._rows.arm), list[Grouping]()
        most = count // max(FEWEST_IN_STRATUM, math.isqrt(count) // 5)
        for places in pattern.clear[:MOST_STRATIFIED]:
            columns = [self._columns[each] for each in places]
            bins = [binned(each.values, each.source, max(most, 2)) for each in columns]
            sizes = [len(each.labels) for each in bins]
            if len(places) == 1 or math.prod(sizes) <= count / FEWEST_IN_STRATUM:
                codes = np.unique_inverse(_crossed([each.codes for each in bins])).inverse_indices
                noun = "narrow range" if bins[0].cuts else "value"
                names = tuple(each.name for each in columns)
                found.append(Grouping(names[0], noun, Role.FEATURE, codes, names[1:]))
        return found

    @cached_property
    def _bins(self) -> list[tuple[Codes, Codes]]:
        return [
            (
                binned(values[self._first], source, BINS_ALONE).codes,
                binned(values[self._first], source, BINS_IN_PAIRS).codes,
            )
            for _, values, source in self._columns
        ]


def _crossed(codes: list[Codes]) -> Codes:
    return np.ravel_multi_index(codes, [each.max() + 1 for each in codes])

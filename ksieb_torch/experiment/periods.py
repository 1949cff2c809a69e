"""A log's time: which column holds it, its periods, and whether the arms take turns by them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ksieb_torch.experiment.rows import Array, Codes, Grouping, Role, Rows, Units
from ksieb_torch.experiment.strata import CHEAP
from ksieb_torch.tables.times import DAY, HOUR, Times

LENGTHS = {
    "minute": 60,
    "5 minutes": 300,
    "15 minutes": 900,
    "30 minutes": 1800,
    "hour": HOUR,
    "day": DAY,
    "week": 7 * DAY,
    "4 weeks": 28 * DAY,
}
FIRST_MONDAY = 4 * DAY
FEWEST_ROWS = 3
MOST_MIXING = 0.1
"""Of what chance would mix, in periods that were given their arms whole."""
FEWEST_PAIRS = 20
FEWEST_TURNS = 4
MOST_POINTS = 60
ROWS_A_POINT = 50


class Turns(NamedTuple):
    noun: str
    codes: Codes


@dataclass(frozen=True)
class Timeline:
    """Each arm's ``rows`` and mean ``reward`` in the periods that begin at the ``starts``."""

    period: str
    starts: list[str]
    rows: dict[str, list[int]]
    reward: dict[str, list[float | None]]


class Periods:
    """The rows in periods of several lengths. Those with no time form a last period."""

    def __init__(self, times: Times) -> None:
        self._in_seconds = times.in_seconds
        self._moments, self._moment = np.unique_inverse(np.nan_to_num(times.values, nan=np.inf))
        self._known = self._moments[self._moments < np.inf]

    def candidates(self, name: str, smallest_arm: int) -> list[Grouping]:
        """The shortest period that is cheap, then the cycles, then ever shorter periods."""
        nouns = [
            noun for noun in self._grids if self._count(noun) * FEWEST_ROWS <= len(self._moment)
        ]
        cheap = [
            noun
            for noun in nouns
            if self._count(noun) <= CHEAP * smallest_arm and LENGTHS.get(noun, HOUR) >= HOUR
        ]
        nouns = nouns[nouns.index(cheap[-1]) :] if cheap else nouns
        periods = [Grouping(name, noun, Role.PERIOD, self._codes(noun)) for noun in nouns]
        # Only the first is taken for being cheap, as the rest say no more unless the shares differ.
        periods[1:] = [each._replace(role=Role.SHORT_PERIOD) for each in periods[1:]]
        return [*periods[:1], *self.cycles(name), *periods[1:]]

    def cycles(self, name: str) -> list[Grouping]:
        if not self._in_seconds or np.ptp(self._known) <= DAY:
            return []
        found = []
        for noun, length, count in (("hour of the day", HOUR, 24), ("weekday", DAY, 7)):
            places = np.full(len(self._moments), count)
            places[: len(self._known)] = self._known // length % count
            codes = np.unique_inverse(places).inverse_indices.astype(np.int32)
            found.append(Grouping(name, noun, Role.CYCLE, codes[self._moment]))
        return found

    def turns(self, arm: Codes, unit: Codes) -> Turns | None:
        """The longest periods that each have one arm, if the arms took turns."""
        units, n_arms = Units.of(unit), int(arm.max()) + 1
        for noun in self._grids:
            codes = self._codes(noun)
            # A user who keeps an arm counts once, or a short period of one visit would be a turn.
            once: Codes | slice = slice(None)
            if units.are_groups:
                cells = (units.codes * n_arms + arm) * self._count(noun) + codes
                once = np.unique_all(cells).indices
            counts = csr_array((np.ones(len(arm[once])), (codes[once], arm[once])))
            if (runs := _runs(counts)) is None:
                continue
            # Turns that are longer than the period, or out of step with it, are taken whole.
            if np.quantile(np.bincount(runs), 0.25, method="lower") > 1 or runs[-1] == 1:
                return Turns("turn", runs[codes])
            return Turns(noun, codes.astype(np.int64))
        return None

    def timetable(self, name: str, arm: Codes) -> Grouping | None:
        """The cycle by which the arms take their turns, as when one has every weekend.

        Arms that switch at most of its steps are let pass, as its slow swings then cancel.
        """
        for cycle in self.cycles(name):
            counts = csr_array((np.ones(len(arm)), (cycle.codes, arm)))
            leader, steps = np.ravel(counts.argmax(1)), counts.shape[0]
            is_kept = (leader[cycle.codes] == arm).mean() > 1 - MOST_MIXING / 2
            if is_kept and 0 < np.count_nonzero(leader != np.roll(leader, 1)) <= steps / 2:
                return cycle
        return None

    def timeline(self, rows: Rows) -> Timeline | None:
        most = min(MOST_POINTS, max(len(rows.arm) / ROWS_A_POINT / len(rows.arm_names), 14))
        fitting = [noun for noun in self._grids if self._count(noun) <= most]
        if not self._grids:
            return None
        noun = fitting[-1] if fitting else next(iter(self._grids))
        if self._count(noun) < 7 and noun != list(self._grids)[-1]:
            finer = list(self._grids)[list(self._grids).index(noun) + 1]
            noun = finer if self._count(finer) <= 3 * MOST_POINTS else noun
        codes, grid = self._codes(noun), self._grids[noun][: len(self._known)]
        count = int(grid[-1]) + 1
        starts = self._known[np.searchsorted(grid, np.arange(count))]
        sizes, means = {}, {}
        for name, own in zip(rows.arm_names, rows.by_arm, strict=True):
            sizes[name] = np.bincount(codes[own], minlength=count)[:count].tolist()
            totals = np.bincount(codes[own], rows.reward[own], count)[:count].tolist()
            means[name] = [t / n if n else None for t, n in zip(totals, sizes[name], strict=True)]
        return Timeline(noun, self._labels(starts, noun), sizes, means)

    def _labels(self, starts: Array, noun: str) -> list[str]:
        if not self._in_seconds:
            return [f"{start:g}" for start in starts]
        length = min(LENGTHS.get(noun, 1), DAY)
        moments = (starts // length * length).astype("datetime64[s]")
        spelled = np.datetime_as_string(moments, "D" if length == DAY else "m").tolist()
        return [each.replace("T", " ").removeprefix("1970-01-01 ") for each in spelled]

    def _count(self, noun: str) -> int:
        return int(self._grids[noun][-1]) + 1

    def _codes(self, noun: str) -> Codes:
        return self._grids[noun][self._moment]

    @cached_property
    def _grids(self) -> dict[str, Codes]:
        """Each moment's period, from the longest period to the shortest."""
        if self._in_seconds:
            places = {noun: (self._known - FIRST_MONDAY) // n for noun, n in LENGTHS.items()}
        else:
            steps = 2 ** np.arange(len(self._known).bit_length())
            ranks = np.arange(len(self._known))
            places = {"value" if step == 1 else f"{step} values": ranks // step for step in steps}
        grids: dict[str, Codes] = {}
        count = 1
        for noun, place in reversed(places.items()):
            codes = np.cumsum(np.diff(place, prepend=place[:1]) > 0, dtype=np.int32)
            if len(codes) and codes[-1] + 1 > count:
                count = int(codes[-1]) + 1
                grids[noun] = np.append(codes, [count] * (len(self._moments) - len(codes)))
                grids[noun] = grids[noun].astype(np.int32)
        return grids


def _runs(counts: csr_array) -> Codes | None:
    """Each period's run of one arm, from the ``[periods, L]`` counts, if periods have one arm."""
    sizes, totals = counts.sum(1), counts.sum(0)
    # Gini's impurity within the periods, against that of arms that pay them no heed.
    by_chance = (sizes - 1).sum() * (1 - np.square(totals / totals.sum()).sum())
    mixing = (sizes - counts.power(2).sum(1) / sizes).sum()
    if by_chance < FEWEST_PAIRS or sizes.mean() < FEWEST_ROWS or mixing > MOST_MIXING * by_chance:
        return None
    leader, purity = np.ravel(counts.argmax(1)), counts.max(1).toarray().ravel() / sizes
    switches = np.count_nonzero(np.diff(leader[purity >= 1 - MOST_MIXING]))
    # A short test between a long before and after has mixed periods, and those are compared.
    if switches + 1 < FEWEST_TURNS and np.count_nonzero(purity < 0.99) > switches:
        return None
    return np.cumsum(np.diff(leader, prepend=leader[0]) != 0)

"""Columns that the arm moves, such as having joined. As features they hide or distort its effect.

A cause of the arm leaves the same marks in a table as an effect of it. So a column is left out only
on further evidence: the arms' split is the planned one without it, or its name tells.
"""

import numpy as np
import pyarrow.compute as pc
from scipy.special import chdtrc

from ksieb_torch.experiment.bins import binned
from ksieb_torch.experiment.evenness import evenness, surplus_of_arms, watched_arms
from ksieb_torch.experiment.question import Remarks
from ksieb_torch.experiment.rows import Codes, Units, is_stated_split
from ksieb_torch.tables.levels import Levels
from ksieb_torch.tables.load import Decisions
from ksieb_torch.tables.messages import listed
from ksieb_torch.tables.table import Column, name_key, name_words

EVENTS = {"joined", "opened", "delivered", "clicked", "received", "redeemed", "accepted", "viewed"}
EVENTS |= {"shown", "exposed", "served", "sent", "treated", "enrolled", "rendered", "loaded"}
COPIES = {"variant", "variation", "treatment", "arm", "bucket", "layout", "template", "creative"}
EARLIER = {"last", "previous", "previously", "prev", "prior", "before", "past", "ever", "pre"}
EARLIER |= {"already", "earlier", "year", "month", "ago", "history", "recently"}
USUAL_SPLITS = np.array([*np.arange(1, 10) / 10, 0.05, 0.25, 1 / 3, 2 / 3, 0.75, 0.95])

BY_CHANCE = 0.001
GLANCE = 200
FEWEST_ROWS = 20
MOST_LEVELS = 50
SLIPS = 0.005
TIMES_MORE = 20
NEAR_COPY = 0.8
LEVELS_OF_A_COPY = 3
"""At most, for each arm. A column with more may be a unit that was given its arm whole."""
CLEARLY_NEARER = 4.0
"""In χ², between two readings of the split."""


class Movement:
    """Judges the columns of one log."""

    def __init__(self, log: Decisions, control: int | None, units: Units) -> None:
        self._log, self._control = log, control
        self._unit = units.codes if units.are_groups else None
        self._surplus = surplus_of_arms(log.arm)
        self._is_stated = is_stated_split(log.propensity, log.arm)
        # The split is one of units, each of which counts once under an arm.
        self._once = np.zeros(len(log.arm), bool)
        self._once[np.unique_all(units.codes * len(log.arm_names) + log.arm).indices] = True
        arms = {0, 1, *watched_arms(log.arm).tolist(), control or 0}
        own = {arm: np.flatnonzero(log.arm == arm) for arm in sorted(arms)}
        self._own = {arm: rows for arm, rows in own.items() if len(rows) >= FEWEST_ROWS}

    def moved(self, columns: list[Column], remarks: Remarks) -> list[str]:
        chance = BY_CHANCE / max(len(columns), 1)
        moved, unsure, uneven = list[str](), list[str](), list[str]()
        for column in columns:
            is_moved = self._is_set_by_an_arm(column, chance)
            if not is_moved and (codes := self._uneven_levels(column, chance)) is not None:
                is_few = codes.max() < LEVELS_OF_A_COPY * len(self._log.arm_names)
                is_copy = is_few and _association(codes, self._log.arm) >= NEAR_COPY
                if self._name_tells(column, codes, is_copy) or (is_copy and self._is_stated):
                    is_moved = True
                elif self._is_stated:
                    uneven.append(column.name)
                    continue
                elif is_copy:
                    is_moved = False
            if is_moved is not None:
                (moved if is_moved else unsure).append(column.name)
        if unsure:
            remarks.warnings.append(
                f"The arm all but follows from {listed(unsure)}, taken for a cause that came "
                "before it. If the arm sets such a column, pass it to --drop."
            )
        if uneven:
            remarks.withhold(
                f"The arms differ in {listed(uneven)}, which a split at the stated chances rules "
                "out. If the arm moves such a column, pass it to --drop. If it helped to pick the "
                "arm, give no propensities. If rows belong together, name their --unit."
            )
        return moved

    def _is_set_by_an_arm(self, column: Column, chance: float) -> bool | None:
        """``None`` unless it has one value throughout an arm, and others elsewhere."""
        verdict = None
        for arm, own in self._own.items():
            glance = own[:: max(len(own) // GLANCE, 1)]
            values, counts = pc.value_counts(column.cells.take(glance)).flatten()
            commonest = int(counts.to_numpy().argmax())
            if counts[commonest].as_py() < 0.9 * len(glance):
                continue
            differs = ~pc.is_in(column.cells, values[commonest : commonest + 1]).to_numpy()
            inside = differs[own].mean()
            outside = (differs.sum() - differs[own].sum()) / (len(differs) - len(own))
            if inside > SLIPS or outside <= TIMES_MORE * inside:
                continue
            got = self._log.arm == arm
            if evenness([got - got.mean()], 1 * differs, self._unit) < chance:
                if self._split_tells(arm, differs):
                    return True
                verdict = False
        return verdict

    def _split_tells(self, arm: int, differs: np.ndarray) -> bool:
        """Whether the planned split is that of all rows, not that of those with the usual value."""
        log = self._log
        if log.propensity is not None:
            stood_for = (1 / log.propensity[self._own[arm]]).sum()
            usual = len(differs) - differs.sum()
            return bool(stood_for > usual + differs.sum() / 2 or differs.mean() < 0.05)
        whole, usual = (
            np.bincount(log.arm[rows], minlength=len(log.arm_names))
            for rows in (self._once, self._once & ~differs)
        )
        misfit, misfit_of_usual = _misfit(whole, 1 / len(whole)), _misfit(usual, 1 / len(whole))
        if chdtrc(len(whole) - 1, misfit) > BY_CHANCE:
            return misfit < misfit_of_usual + CLEARLY_NEARER
        # An offer that only some may get leaves its own arm with one value, not the control.
        if arm != self._control:
            return False
        misfit, misfit_of_usual = (_misfit_of_nearest(counts, arm) for counts in (whole, usual))
        is_planned = chdtrc(1, misfit) > 0.01
        is_even_among_usual = chdtrc(len(usual) - 1, _misfit(usual, 1 / len(usual))) > BY_CHANCE
        return bool(is_planned and misfit < misfit_of_usual and not is_even_among_usual)

    def _uneven_levels(self, column: Column, chance: float) -> Codes | None:
        """The column's levels or tenths, if the arms' shares differ across them."""
        if len(pc.unique(column.cells[:1000])) <= MOST_LEVELS >= len(pc.unique(column.cells)):
            codes = Levels.of(column).codes
        elif self._is_stated and (numbers := _numbers(column)) is not None:
            codes = binned(
                np.nan_to_num(numbers, nan=-np.inf).clip(-1e300)[:, None], None, 10
            ).codes
        else:
            return None
        if self._log.propensity is not None and not self._is_stated:
            return None  # The propensities may well follow it.
        return codes if evenness(self._surplus, codes, self._unit) < chance else None

    def _name_tells(self, column: Column, codes: Codes, is_copy: bool) -> bool:
        words = set(name_words(column.name))
        if words & EARLIER:
            return False
        if not is_copy:
            return bool(words & EVENTS) and codes.max() <= 2
        levels = {name_key(str(name)) for name in pc.unique(column.cells[:1000]).to_pylist()}
        arms = {name_key(name) for name in self._log.arm_names if not name.isdecimal()}
        return bool(words & (EVENTS | COPIES)) or len(levels & arms - {"true", "false"}) > 1


def _numbers(column: Column) -> np.ndarray | None:
    if Column(column.name, column.cells[:100]).numbers(column.decimal or ".")[1].any():
        return None
    return column.numbers(".")[0]


def _misfit(counts: np.ndarray, shares: np.ndarray | float) -> float:
    expected = counts.sum() * shares
    return float(((counts - expected) ** 2 / expected).sum())


def _misfit_of_nearest(counts: np.ndarray, arm: int) -> float:
    """Of the arm's share, from the nearest that anyone would plan."""
    pair = np.array([counts[arm], counts.sum() - counts[arm]])
    return min(_misfit(pair, np.array([share, 1 - share])) for share in USUAL_SPLITS)


def _association(codes: Codes, arm: Codes) -> float:
    """Cramér's V, which is 1 where either tells the other."""
    width = int(arm.max()) + 1
    table = np.bincount(codes * width + arm, minlength=(codes.max() + 1) * width).reshape(-1, width)
    table = table[table.any(1)]
    overlap = (table**2 / table.sum(0) / table.sum(1, keepdims=True)).sum() - 1
    return float(np.sqrt(max(overlap, 0) / (width - 1)))

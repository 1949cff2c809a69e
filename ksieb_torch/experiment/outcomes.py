"""Columns that seem to be recorded after the reward. As features they hide an arm's effect."""

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy.stats import chi2_contingency, hypergeom

from ksieb_torch.experiment.rows import Array, Codes, Units
from ksieb_torch.tables.levels import level_key
from ksieb_torch.tables.numbers import parse_numbers
from ksieb_torch.tables.table import Column

Mask = NDArray[np.bool_]

FEWEST_ROWS = 20
BY_CHANCE = 0.001
MOVED_BY_CHANCE = 0.01
MOST_SPELLINGS = 4
GLANCE = 200
COPY = 1 - 1e-6


def suspected_outcomes(columns: list[Column], arm: Codes, reward: Array, units: Units) -> list[str]:
    """How well a column predicts the reward is no guide, as honest features do that too."""
    rewarded = reward != 0 if reward.min() < 0 < reward.max() else reward > reward.min()
    if not (~rewarded).any():
        rewarded = reward > reward.min()
    chance = BY_CHANCE / max(len(columns), 1)
    return [
        column.name
        for column in columns
        if _varies_only_within(column, rewarded, units, chance) is not None
        or _marks_failure(column, arm, rewarded, units, chance)
        or _copies(column, reward)
    ]


def _varies_only_within(column: Column, inside: Mask, units: Units, chance: float) -> Mask | None:
    """Where the column leaves the one value that it has outside, if too often to be chance."""
    outside = np.flatnonzero(~inside)
    if len(outside) < FEWEST_ROWS:
        return None
    for rows in (outside[:GLANCE], outside):
        usual = pc.unique(column.cells.take(rows))
        if len(usual) > MOST_SPELLINGS:
            return None
    if len({level_key(cell if cell is None else str(cell)) for cell in usual.to_pylist()}) > 1:
        return None
    differs = ~pc.is_in(column.cells, usual).to_numpy()
    # Fisher's exact test, in which a unit counts once however many rows it has.
    other, same, rest = (
        np.count_nonzero(units.sums(rows.astype(float)))
        for rows in (differs, inside & ~differs, ~inside)
    )
    p_value = hypergeom.sf(other - 1, other + same + rest, other, other + same)
    return differs if p_value < chance else None


def _marks_failure(column: Column, arm: Codes, rewarded: Mask, units: Units, chance: float) -> bool:
    """A step on the way to the reward, such as a visit, or a note that is made only on failure.

    An honest condition, such as being a member, also has one value on all rewarded rows. But the
    arm does not move it, and it does not give every failure away.
    """
    differs = _varies_only_within(column, ~rewarded, units, chance)
    if differs is None:
        return False
    if (differs == ~rewarded).all() or not column.cells[int(rewarded.argmax())].is_valid:
        return True
    cells = np.unique((units.codes * (arm.max() + 1) + arm) * 2 + differs) % (2 * arm.max() + 2)
    counts = np.bincount(cells, minlength=2 * arm.max() + 2).reshape(-1, 2)
    return bool(chi2_contingency(counts).pvalue < MOVED_BY_CHANCE)


def _copies(column: Column, reward: Array) -> bool:
    """Whether it is the reward in other units."""
    glance = np.arange(0, len(reward), max(len(reward) // GLANCE, 1))
    for rows, least in ((glance, 0.9), (np.arange(len(reward)), COPY)):
        values, _ = parse_numbers(column.cells.take(rows), column.decimal or ".")
        pair = np.array([values, reward[rows]])
        if len(rows) < FEWEST_ROWS or not np.isfinite(values).all() or not np.ptp(pair, 1).all():
            return False
        if abs(np.corrcoef(pair / np.abs(pair).max(1, keepdims=True))[0, 1]) < least:
            return False
    return True

"""Where a log's propensities come from: a column, one number for all rows, or nowhere."""

import re

import numpy as np

from ksieb_torch.tables.features import columns_named
from ksieb_torch.tables.messages import TableError, listed, quoted
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.table import Table, name_key, name_words

_USUAL = "propensity"
_AKIN = {_USUAL, "pscore", "prob", "probability"}
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_ROUNDING = 1.05


def as_chance(given: str | float) -> float | None:
    """The number that is meant, if any. A whole number from 1 is a column's position.

    >>> as_chance("1/4"), as_chance("0.5"), as_chance("10%"), as_chance("3"), as_chance("p")
    (0.25, 0.5, 0.1, None, None)
    """
    if not isinstance(given, str):
        return float(given)
    found = re.fullmatch(rf"{_NUMBER}(?:/{_NUMBER}|(%))?", given)
    if not found or re.fullmatch(r"\s*0*[1-9]\d*\s*", given):
        return None
    whole = float(found[2] or (100 if found[3] else 1))
    return float(found[1]) / whole if whole else np.inf


def propensity_source(
    table: Table, given: str | float | None, options: ReadOptions, notes: list[str]
) -> str | float | None:
    """A column's name, a number, or `None` if the log has no propensities."""
    if given is None:
        names = table.without(columns_named(table, options.drop, "--drop")).names
        if _USUAL in map(name_key, names):
            return table.find(_USUAL, "--propensity").name
        if akin := [name for name in names if _AKIN.intersection(name_words(name))]:
            notes.append(
                f"If {listed(akin)} holds each row's chance of its arm, name it with --propensity."
            )
        return None
    if given in table.names or (chance := as_chance(given)) is None:
        return table.find(str(given), "--propensity").name
    if not 0 < chance <= 1:
        raise TableError(f"--propensity {quoted(given)} is not a chance, which must lie in (0, 1]")
    return chance


def propensities(table: Table, source: str | float | None) -> np.ndarray | None:
    if not isinstance(source, str):
        return None if source is None else np.full(len(table.rows), source)
    column = table.find(source, "--propensity")
    # No propensity has thousands, so a comma in one that reads both ways is a decimal mark.
    values, _ = column.numbers("," if "," in (column.unsure or "") else ".")
    if (wrong := ~((values > 0) & (values <= 1))).any():
        raise table.cell_error(column, wrong, "is not a propensity, which must lie in (0, 1]")
    return np.require(values, requirements="W")  # Arrow's memory is read-only.


def check_shared(chance: float, n_arms: int) -> None:
    if chance * n_arms > _ROUNDING:
        raise TableError(
            f"--propensity gives every row the chance {chance:.3g} of its arm, but {n_arms:,} arms "
            "cannot each have that; for unequal shares, leave it out or name a column"
        )

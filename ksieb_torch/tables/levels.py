"""The distinct values of a column, as levels of a category or as arms."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, quoted
from ksieb_torch.tables.numbers import parse_numbers
from ksieb_torch.tables.table import Column

_MOST_FRACTIONAL_ARMS = 20


def level_key(level: str | None) -> str | None:
    """One key for the spellings that programs give to one value: 3 and 3.0, TRUE and True."""
    if level is None:
        return None
    if level.lower() in ("true", "false"):
        return level.lower()
    whole = re.fullmatch(r"(-?\d+)\.0{1,2}", level)
    return whole[1] if whole else unicodedata.normalize("NFC", level.strip())


@dataclass(frozen=True)
class Levels:
    names: list[str | None]
    """`None` stands for a missing value."""
    codes: np.ndarray
    """Each row's position in `names`."""

    @classmethod
    def of(cls, column: Column) -> "Levels":
        distinct = pc.unique(column.cells)
        spellings = distinct.cast(pa.string()).to_pylist()
        keys = [level_key(spelling) for spelling in spellings]
        # The shortest spelling names the level, whatever the order of the rows.
        ranked = sorted(
            zip(keys, spellings, strict=True), key=lambda p: (len(p[1] or ""), p[1] or "")
        )
        names: dict[str | None, str | None] = {}
        for key, spelling in ranked:
            names.setdefault(key, spelling and unicodedata.normalize("NFC", spelling))
        position = {key: i for i, key in enumerate(names)}
        codes = np.array([position[key] for key in keys])
        return cls(list(names.values()), codes[pc.index_in(column.cells, distinct).to_numpy()])

    def positions_in(self, known: Sequence[str | None]) -> np.ndarray:
        """Each row's position among the known levels, or -1."""
        exact = {name: i for i, name in enumerate(known)}
        by_key = {level_key(name): i for name, i in exact.items()}
        found = [exact.get(name, by_key.get(level_key(name), -1)) for name in self.names]
        return np.array(found, dtype=np.int64)[self.codes]


def arm_names_of(column: Column, flag: str, *, repeated: bool) -> list[str]:
    """The values in sorted order, numbers by size. `repeated` asks that most values recur."""
    distinct = pc.unique(column.cells)
    count, rows, subject = len(distinct), len(column.cells), f"{flag} {quoted(column.name)}"
    values, _ = parse_numbers(pa.chunked_array([distinct]), column.decimal or ".")
    numeric = bool(np.isfinite(values).all())
    fractional = numeric and bool((values % 1).any())
    scattered = repeated and count > max(_MOST_FRACTIONAL_ARMS, rows / (5 if numeric else 2))
    if scattered or (fractional and (count > _MOST_FRACTIONAL_ARMS or 2 < count == rows)):
        nature = "is continuous" if numeric else "looks like an identifier"
        raise TableError(
            f"{subject} {nature}, with {count:,} values in {rows:,} rows, and each value would be "
            "an arm; pick a column of classes, or group the values into a few"
        )
    limits.check(count, f"arms ({count:,} in {subject})", limits.MAX_ARMS)

    levels = Levels.of(Column(column.name, pa.chunked_array([distinct])))
    size = dict(zip(levels.codes, values if numeric else np.zeros(count), strict=True))
    names = [name for _, name in sorted((size[i], str(n)) for i, n in enumerate(levels.names))]
    if len(names) < 2:
        raise TableError(
            f"{subject} has the one value {quoted(names[0])}, and a bandit needs at least two arms "
            "to choose from; pick another column"
        )
    return names

"""What a file itself says of its columns, beyond their cells."""

from collections.abc import Sequence
from enum import Enum, auto

import pyarrow as pa
import pyarrow.compute as pc

_MOST_DOTTED_CODES = 20


class Declared(Enum):
    TEXT = auto()
    """It is text, though it may look like numbers."""
    INDEX = auto()
    """It names the rows, and is a feature only on request."""
    FORMULAS = auto()
    """It has formulas, and no value was stored for any."""


def declared_text(columns: Sequence[pa.ChunkedArray]) -> list[int]:
    """The positions of the text columns of a file with types, less those that hold quoted numbers.

    Numbers are taken to be quoted where the file has no column of numbers, as its types then say
    nothing, or where they are fractions of many values. A leading zero always marks a code.
    """
    text = [i for i, cells in enumerate(columns) if pa.types.is_string(cells.type)]
    typed = any(c.null_count < len(c) for c in columns if not pa.types.is_string(c.type))

    def is_text(cells: pa.ChunkedArray) -> bool:
        if _any_match(cells, r"^0\d+$"):
            return True
        has_fractions = typed and _any_match(cells, r"\d[.,]\d")
        return typed and not (has_fractions and len(pc.unique(cells)) > _MOST_DOTTED_CODES)

    return [i for i in text if is_text(columns[i])]


def _any_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())

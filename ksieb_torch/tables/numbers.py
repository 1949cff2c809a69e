"""Numbers as people write them: 1,234.5 and 1.234,5 and 1 234,5; 12%; $3; (4.50)."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# These mean "no value" among numbers, but may be real levels among text.
_NO_NUMBER = r"(?i)^(|-+|[–—.]|none|null|nan|n\.?/?a\.?|#[a-z/0]+[!?]|#n/?[av]|#+)$"
_INFINITE = r"(?i)^[+-]?(inf|infinity|∞)$"
_ROUGHLY_A_NUMBER = re.compile(
    r"(?i)[-+−($€£¥₹ ]*([.,]?\d[\d.,'’\s]*(e[-+]?\d+)?|inf)[-%)$€£¥₹\s]*"
)
_PLAIN_SPELLING = (
    (r"^\s*[$€£¥₹]\s*|\s*[$€£¥₹]$", ""),
    (r"^\((.+)\)$|^(.*\d)-$|^[−–](.+)$", r"-\1\2\3"),
    (r"^-[$€£¥₹]\s*", "-"),
    (r"\s*%$", "e-2"),
)


def _pattern(decimal: str) -> str:
    point, group = (r"\.", "[, '’]") if decimal == "." else (",", "[. '’]")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}})"
    return rf"^[+-]?({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?$"


def _respelled(cells: pa.Array) -> pa.Array:
    if not pc.match_substring_regex(cells, "[^-0-9.,]|.-").true_count:
        return cells
    cells = pc.utf8_normalize(cells, "NFKC")
    for pattern, replacement in _PLAIN_SPELLING:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def looks_numeric(cell: str) -> bool:
    """A quick test of one cell, for telling a header from data."""
    return len(cell) < 100 and bool(_ROUGHLY_A_NUMBER.fullmatch(cell))


def decimal_evidence(cells: pa.ChunkedArray) -> tuple[str | None, str | None]:
    """The decimal mark that the cells prove, or else a cell such as 1,234 that reads both ways."""
    unsure = None
    for chunk in cells.chunks:
        has_mark = pc.or_(pc.match_substring(chunk, "."), pc.match_substring(chunk, ","))
        marked = chunk.filter(has_mark)[:1000]
        if not len(marked):
            continue
        plain = _respelled(marked)
        point, comma = (pc.match_substring_regex(plain, _pattern(mark)) for mark in ".,")
        if point.true_count != comma.true_count:
            return ("." if point.true_count > comma.true_count else ","), None
        if point.true_count:
            unsure = marked.filter(point)[0].as_py()
    return None, unsure


def parse_numbers(cells: pa.ChunkedArray, decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The values, NaN where there is none, and a mask of the cells that hold something else."""
    with suppress(pa.ArrowInvalid):
        plain = cells
        if decimal == "," and pa.types.is_string(cells.type):
            # A point is no decimal mark here: spoil it, so that the careful path below decides.
            plain = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
        values = pc.cast(plain, pa.float64(), safe=False).to_numpy()
        return values, np.zeros(len(cells), dtype=bool)

    distinct = pc.unique(cells)
    plain = _respelled(pc.fill_null(distinct, ""))
    valid = pc.match_substring_regex(plain, _pattern(decimal))
    digits = pc.replace_substring_regex(plain, "[, '’]" if decimal == "." else "[. '’]", "")
    infinite = pc.match_substring_regex(plain, _INFINITE)
    spelled = pc.if_else(
        valid, pc.replace_substring(digits, ",", "."), pc.if_else(infinite, "inf", "nan")
    )
    understood = pc.or_(pc.or_(valid, infinite), pc.match_substring_regex(plain, _NO_NUMBER))
    where = pc.index_in(cells, distinct).to_numpy()
    values = pc.cast(spelled, pa.float64()).to_numpy()
    return values[where], ~understood.to_numpy(zero_copy_only=False)[where]

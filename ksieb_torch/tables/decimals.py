"""Which decimal mark each column has: its own cells decide, or else the columns of numbers do."""

from collections.abc import Container, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables.numbers import decimal_evidence, parse_numbers

Mark = tuple[str | None, str | None]
"""A column's decimal mark, or else a cell that cannot be read without knowing it."""


def decimal_marks(
    columns: Sequence[pa.ChunkedArray], text: Container[int], point_is_usual: bool
) -> tuple[list[Mark], bool]:
    """The marks, and whether any numbers have decimal commas. `text` columns have no say."""
    evidence = [
        decimal_evidence(cells) if pa.types.is_string(cells.type) else (None, None)
        for cells in columns
    ]
    # Where no cell has a comma or reads both ways, there is nothing to find out.
    in_doubt = any(cell or mark == "," for mark, cell in evidence)
    shown, proven = set(), set()
    for i, (mark, _) in enumerate(evidence):
        if mark is None or mark in proven or i in text:
            continue
        if not in_doubt or not parse_numbers(columns[i], mark)[1].any():
            shown.add(mark)
            if not (mark == "," and point_is_usual and _may_be_lists(columns[i])):
                proven.add(mark)
    shared = next(iter(proven)) if len(proven) == 1 else None
    trust_point = point_is_usual and "," not in shown
    marks = [
        (mark or shared, None if trust_point and "," not in (cell or "") else cell)
        for mark, cell in evidence
    ]
    return marks, "," in shown


def _may_be_lists(cells: pa.ChunkedArray) -> bool:
    """Whether each cell such as 1,2 could as well list two of the codes that others give alone."""
    distinct = pc.unique(cells).drop_null()
    if not pc.all(pc.match_substring_regex(distinct, r"^\d{1,9}(,[1-9]\d{0,8})?$")).as_py():
        return False
    lists = [[int(code) for code in cell.split(",")] for cell in distinct.to_pylist()]
    longest = max((len(str(codes[0])) for codes in lists if len(codes) == 1), default=0)
    pairs = [codes for codes in lists if len(codes) == 2]
    return all(first != second and len(str(second)) <= longest for first, second in pairs)

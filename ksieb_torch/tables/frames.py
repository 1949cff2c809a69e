"""A data frame as a table, with its types read as those of a Parquet file are."""

import math
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ksieb_torch.tables.messages import TableError
from ksieb_torch.tables.numbers import parse_numbers
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.parquet import read_parquet
from ksieb_torch.tables.table import Table, build_table


def table_of_frame(frame: Any, options: ReadOptions) -> tuple[Table, list[str]]:
    """From a pandas or Polars data frame, an Arrow table, or a dict of columns."""
    if not (isinstance(frame, dict) or hasattr(frame, "__arrow_c_stream__")):
        raise TypeError(
            "frame must be a data frame, an Arrow table or a dict of columns; "
            f"got {type(frame).__name__}"
        )
    spelled = set[str]()
    file = pa.BufferOutputStream()
    try:
        table = _arrow_table(frame, spelled)
        pq.write_table(table, file, compression="none", use_dictionary=False)
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        cause = "; ".join(map(str, error.args))
        raise TableError(f"the frame's columns do not make a table: {cause}") from error
    grid = read_parquet(file.getvalue().to_pybytes(), progress=False)
    grid.form = "a data frame"
    for position, name in enumerate(grid.names or ()):
        # Numbers among which a gap is spelled 'n/a' are still numbers.
        if name in spelled and not parse_numbers(grid.columns[position], ".")[1].any():
            grid.declared.pop(position, None)
    return build_table(grid, options)


def _arrow_table(frame: Any, spelled: set[str]) -> pa.Table:
    """Columns that Arrow has no plain type for are spelled out, and their names ``spelled``."""
    if isinstance(frame, dict):
        frame = {
            str(name): cells.numpy(force=True) if hasattr(cells, "detach") else cells
            for name, cells in frame.items()
        }
    elif not hasattr(frame, "items"):
        return pa.table(frame)
    odd = {name: _as_text(cells) for name, cells in frame.items() if not _is_plain(cells)}
    if odd:
        frame = frame.copy()
        for name, cells in odd.items():
            frame[name] = cells
            spelled.add(str(name))
    return pa.table(frame)


def _is_plain(cells: Any) -> bool:
    """Pandas' bands, periods and sparse columns are not, nor numbers mixed with words."""
    if isinstance(cells, pa.Array | pa.ChunkedArray) or getattr(cells, "ndim", 1) != 1:
        return True
    try:
        kind = pa.array(cells).type
    except (pa.ArrowException, TypeError, OverflowError):
        return isinstance(cells, str) or not hasattr(cells, "__len__")  # No column at all.
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return not isinstance(kind, pa.ExtensionType)


def _as_text(cells: Any) -> list[str | None]:
    gaps = cells.isna() if hasattr(cells, "isna") else [_is_gap(cell) for cell in cells]
    return [None if gap else str(cell) for cell, gap in zip(cells, gaps, strict=True)]


def _is_gap(cell: object) -> bool:
    return cell is None or (isinstance(cell, float) and math.isnan(cell))

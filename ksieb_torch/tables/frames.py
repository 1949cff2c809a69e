"""A data frame as a table, with its types read as those of a Parquet file are."""

from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ksieb_torch.tables.messages import TableError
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
    if isinstance(frame, dict):
        frame = {
            str(name): cells.numpy(force=True) if hasattr(cells, "detach") else cells
            for name, cells in frame.items()
        }
    file = pa.BufferOutputStream()
    try:
        pq.write_table(pa.table(frame), file, compression="none", use_dictionary=False)
    except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
        cause = "; ".join(map(str, error.args))
        raise TableError(f"the frame's columns do not make a table: {cause}") from error
    grid = read_parquet(file.getvalue().to_pybytes(), progress=False)
    grid.form = "a data frame"
    return build_table(grid, options)

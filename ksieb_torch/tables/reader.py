"""Any supported file as a table. The content decides the format, never the file's name."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from ksieb_torch.tables.arff import is_arff, read_arff
from ksieb_torch.tables.delimited import read_delimited
from ksieb_torch.tables.encoding import Encoding
from ksieb_torch.tables.json_lines import is_json, read_json_lines
from ksieb_torch.tables.messages import TableError
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.parquet import read_parquet
from ksieb_torch.tables.parquet_folder import read_parquet_folder
from ksieb_torch.tables.source import read_bytes, to_utf8
from ksieb_torch.tables.table import Grid, Table, build_table
from ksieb_torch.tables.vowpal_wabbit import is_vowpal_wabbit, read_vowpal_wabbit
from ksieb_torch.tables.workbook import read_workbook


def read_table(
    path: Path,
    options: ReadOptions,
    expected: Sequence[str],
    progress: bool,
    saved: Encoding | None = None,
) -> tuple[Table, list[str]]:
    """The table and notes on how it was read. `expected` names help to spot the header."""
    grid = _read_grid(path, options, expected, progress, saved)
    return build_table(grid, options, saved.levels if saved else None)


@contextmanager
def errors_about(path: Path) -> Iterator[None]:
    """Make whatever a file can cause a `TableError` that opens with the file's name."""
    try:
        yield
    except MemoryError as error:
        raise TableError(f"{path}: the table does not fit in the memory at hand") from error
    except OSError as error:
        raise TableError(f"{path}: {error.strerror or error}") from error
    except (TableError, pa.ArrowInvalid, pa.ArrowCapacityError) as error:
        raise TableError(f"{path}: {error}") from error


def _read_grid(
    path: Path,
    options: ReadOptions,
    expected: Sequence[str],
    progress: bool,
    saved: Encoding | None,
) -> Grid:
    if path.is_dir():
        return read_parquet_folder(path, progress)
    data, gzipped = read_bytes(path)
    if data.startswith(b"PAR1") and b"\0" in data[:1000]:
        grid = read_parquet(data, progress)
    elif data.startswith(b"PK\x03\x04"):
        grid = read_workbook(data, options, expected, progress)
    elif data.startswith(b"\xd0\xcf\x11\xe0"):
        raise TableError("this is an old or password-protected workbook; save it as XLSX or CSV")
    else:
        data, encoding = to_utf8(data, options.encoding)
        skip = options.skip_rows or 0
        if is_arff(data):
            grid = read_arff(data, progress)
        elif options.sep is None and is_json(data, skip):
            grid = read_json_lines(data, skip, progress)
        elif options.sep is None and is_vowpal_wabbit(data, skip):
            grid = read_vowpal_wabbit(data, skip, saved, progress)
        else:
            grid = read_delimited(data, options, expected, progress)
        grid.form += f", {encoding}"
    grid.form += ", gzip" if gzipped else ""
    return grid

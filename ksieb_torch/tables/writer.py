"""CSV files in which text stays text: no cell is a formula, and the reader restores each name."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ksieb_torch.tables.messages import TableError

# Apostrophes count as part of the opening, so that escaping can always be undone.
_FORMULA = r"[\s']*[-=+@＝＋－＠]"
_SIGNED_NUMBER = r"^[+-]\d+(\.\d+)?$"


def escape(cells: pa.Array) -> pa.Array:
    """Put an apostrophe before the text that a spreadsheet would run.

    >>> escape(pa.array(["=1+1", "'=1+1", "-1", "'tis"])).to_pylist()
    ["'=1+1", "''=1+1", '-1', "'tis"]
    """
    escaped = pc.replace_substring_regex(cells, f"^({_FORMULA})", r"'\1", max_replacements=1)
    return pc.if_else(pc.match_substring_regex(cells, _SIGNED_NUMBER), cells, escaped)


def unescape(cells: pa.Array) -> pa.Array:
    if not pc.any(pc.starts_with(cells, "'")).as_py():
        return cells
    is_escaped = pc.match_substring_regex(cells, f"^'{_FORMULA}")
    return pc.if_else(is_escaped, pc.utf8_slice_codeunits(cells, 1), cells)


class CsvWriter:
    """Writes UTF-8 rows in batches, each of which is handed to the system before `write` returns.

    Args:
        path: The file.
        names: Its columns, in order.
        keep_rows: Continue an earlier file after this many rows, and drop any beyond them. By
            default the file is started anew.

    Raises:
        TableError: If the file to continue is absent, has other columns or has too few rows. It
            is then left as it was.
        OSError: If the file cannot be written.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     with CsvWriter(path := Path(folder, "t.csv"), ["n"]) as writer:
    ...         writer.write({"n": [1, 2, 3]})
    ...     CsvWriter(path, ["n"], keep_rows=2).close()
    ...     path.read_text().split()
    ['n', '1', '2']
    """

    def __init__(
        self, path: str | os.PathLike[str], names: Sequence[str], *, keep_rows: int | None = None
    ) -> None:
        self.names = list(names)
        cells = escape(pa.array(self.names, pa.string())).to_pylist()
        header = ",".join(map(_quoted_unless_plain, cells)).encode() + b"\n"
        path = Path(path)
        if keep_rows is None:
            path.write_bytes(header)
        else:
            os.truncate(path, _end_of_rows(path, header, keep_rows))
        self._file = path.open("ab")

    def write(self, columns: Mapping[str, Any]) -> None:
        """Append rows. NaN and None stay empty, and text that a spreadsheet would run is escaped.

        Args:
            columns: A list, array or tensor `[n]` for each name.

        Raises:
            ValueError: If the names are not the file's, or the lengths differ. Nothing is written.

        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     with CsvWriter(path := Path(folder, "t.csv"), ["arm", "reward"]) as writer:
        ...         writer.write({"arm": ["=1+1", "b"], "reward": [0.5, None]})
        ...     print(path.read_text(), end="")
        arm,reward
        "'=1+1",0.5
        "b",
        """
        if set(columns) != set(self.names):
            raise ValueError(f"columns must hold exactly {self.names}, not {list(columns)}")
        batch = pa.table([_cells(columns[name]) for name in self.names], self.names)
        arrow_csv.write_csv(batch, self._file, arrow_csv.WriteOptions(include_header=False))
        self._file.flush()

    def close(self) -> None:
        """Close the file, as the end of a `with` block does."""
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _quoted_unless_plain(name: str) -> str:
    return name if re.fullmatch(r"[\w.-]+", name) else '"' + name.replace('"', '""') + '"'


def _cells(values: Any) -> pa.Array:
    if hasattr(values, "detach"):
        values = values.detach().cpu().numpy()
    cells = pa.array(values, from_pandas=True)
    is_text = pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)
    return escape(cells) if is_text else cells


def _end_of_rows(path: Path, header: bytes, count: int) -> int:
    """The offset just past the first `count` whole rows."""
    if not path.is_file():
        raise TableError(f"{path}: cannot be continued, as it does not exist")
    with path.open("rb") as file:
        if file.read(len(header)) != header:
            raise TableError(f"{path}: cannot be continued, as it has other columns")
        found = quotes = 0
        while found < count:
            line = file.readline()
            if not line.endswith(b"\n"):
                raise TableError(f"{path}: cannot be continued: it has {found} of {count} rows")
            quotes += line.count(b'"')
            found += quotes % 2 == 0  # A line break inside quotes ends no row.
        return file.tell()

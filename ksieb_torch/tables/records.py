"""Formats with one record a line, each of which names its own fields."""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice

import numpy as np
import pyarrow as pa

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, quoted

Value = str | int | float | None
Line = tuple[int, str]
"""A line's number in the file, from 1, and its text."""

_BLOCK_ROWS = 10_000


def numbered_lines(data: bytes, skip: int) -> Iterator[Line]:
    """The lines of UTF-8 text after the first `skip`, without their ends."""
    for number, line in islice(enumerate(io.BytesIO(data), 1), skip, None):
        if len(line) > limits.MAX_LINE_BYTES:
            raise limits.too_large(f"bytes in line {number}", limits.MAX_LINE_BYTES)
        yield number, line.decode().rstrip("\n")


def first_lines(data: bytes, skip: int, count: int) -> list[str]:
    """The opening of each of the first lines that are not blank, to tell a format by."""
    found = islice(re.finditer(rb"([^\n]{0,2000})[^\n]*\n?", data), skip, skip + 10 * count)
    lines = (each[1] for each in found)  # A vast line is not copied.
    return [line.decode(errors="ignore").rstrip() for line in lines if line.strip()][:count]


def line_error(line: Line, complaint: object) -> TableError:
    return TableError(f"line {line[0]}, {quoted(line[1].strip())}: {complaint}")


@contextmanager
def errors_in(line: Line) -> Iterator[None]:
    try:
        yield
    except TableError as error:
        raise line_error(line, error) from error


class Columns:
    """Gathers records into columns, in which a field that a record lacks is null."""

    def __init__(self, file_size: int) -> None:
        self.n_rows = 0
        self._file_size = file_size
        self._blocks: dict[str, dict[int, pa.Array]] = {}
        self._open: defaultdict[str, dict[int, Value]] = defaultdict(dict)
        self._sizes: list[int] = []

    def add(self, record: Mapping[str, Value]) -> None:
        row, fields = self.n_rows % _BLOCK_ROWS, self._open
        known = len(fields)
        for name, value in record.items():
            fields[name][row] = value
        self.n_rows += 1
        if len(fields) > known:
            for name in record:
                self._blocks.setdefault(name, {})
            self._check_size()
        if row == _BLOCK_ROWS - 1:
            self._close_block()

    def finish(self) -> tuple[dict[str, pa.ChunkedArray], set[str]]:
        """Each column as numbers or as text, and the names of those that held both."""
        if self.n_rows > sum(self._sizes):
            self._close_block()
        columns, mixed = {}, set()
        for name, blocks in self._blocks.items():
            kinds = {block.type for block in blocks.values()} - {pa.null()}
            kind = _widest(kinds)
            if pa.large_string() in kinds or (kind == pa.string() and len(kinds) > 1):
                mixed.add(name)
            chunks = (blocks.get(i, pa.nulls(size)) for i, size in enumerate(self._sizes))
            columns[name] = pa.chunked_array([c.cast(kind, safe=False) for c in chunks], kind)
        return columns, mixed

    def _check_size(self) -> None:
        limits.check_sparse(self.n_rows, len(self._blocks), self._file_size)

    def _close_block(self) -> None:
        self._check_size()
        size = self.n_rows - sum(self._sizes)
        for name, values in self._open.items():
            cells = _cells(values.values())
            if len(values) < size:
                places = np.full(size, -1)
                places[list(values)] = np.arange(len(values))
                cells = cells.take(pa.array(places, mask=places < 0))
            self._blocks[name][len(self._sizes)] = cells
        self._sizes.append(size)
        self._open.clear()


def _cells(values: Iterable[Value]) -> pa.Array:
    """Values that no one type holds are spelled out, and marked by the type `large_string`."""
    values = list(values)
    with suppress(pa.ArrowInvalid, pa.ArrowTypeError, OverflowError):
        return pa.array(values)
    return pa.array([None if value is None else str(value) for value in values], pa.large_string())


def _widest(kinds: set[pa.DataType]) -> pa.DataType:
    if kinds == {pa.int64()}:
        return pa.int64()
    return pa.float64() if kinds <= {pa.int64(), pa.float64()} else pa.string()

"""Parquet files, with the types that they declare."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ksieb_torch.tables import limits
from ksieb_torch.tables.declared import Declared, declared_text
from ksieb_torch.tables.messages import TableError, listed, tracked
from ksieb_torch.tables.table import Grid


class Type(Enum):
    """What the cells alone no longer show, once all are numbers or text."""

    STRING = auto()
    CATEGORY = auto()
    INDEX = auto()


class Part(NamedTuple):
    """The content of one file. A record's fields have dotted names."""

    n_rows: int
    names: list[str]
    columns: list[pa.ChunkedArray]
    types: dict[str, Type]
    lists: list[str]


def read_parquet(data: bytes, progress: bool) -> Grid:
    return grid_of(PartReader(len(data)).read(data, progress), "Parquet", {})


def grid_of(part: Part, form: str, untyped: Mapping[str, pa.ChunkedArray]) -> Grid:
    """`untyped` columns follow the part's own, and their text is judged by its looks."""
    types = [part.types.get(name) for name in part.names]
    declared = {i: Declared.TEXT for i in declared_text(part.columns) if types[i] is Type.STRING}
    declared |= {i: Declared.INDEX for i, kind in enumerate(types) if kind is Type.INDEX}
    categories = frozenset(i for i, kind in enumerate(types) if kind is Type.CATEGORY)
    notes = [f"Left out (lists): {listed(part.lists)}."] if part.lists else []
    names, columns = [*part.names, *untyped], [*part.columns, *untyped.values()]
    return Grid(form, names, columns, notes, categories, declared=declared, no_text=("",))


class PartReader:
    """Reads the files of one table, which share the limits. `packed` is the size of them all."""

    def __init__(self, packed: int) -> None:
        self._packed = packed
        self._rows = self._stored = self._size = 0

    def read(self, data: bytes, progress: bool) -> Part:
        try:
            return self._read(data, progress)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if isinstance(error, MemoryError):
                raise
            raise TableError(f"the Parquet file is damaged or cut short ({error})") from error

    def _read(self, data: bytes, progress: bool) -> Part:
        file = pq.ParquetFile(pa.BufferReader(data))
        meta, schema = file.metadata, file.schema_arrow
        self._rows += meta.num_rows
        limits.check_shape(self._rows, meta.num_columns)
        self._stored += sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        limits.check_unpacked(self._stored, self._packed)
        leaves = [leaf for field in schema for leaf in _leaves(field)]
        flat = {leaf.name: leaf.type for leaf in leaves if not pa.types.is_nested(leaf.type)}
        # Runs of one value take next to no room in the file, so count a byte for each cell as well.
        self._grow(meta.num_rows * len(flat))

        # Text stays in dictionary form until its full size is known.
        file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=list(flat))
        names, columns = [], []
        for name in tracked(flat, "Reading", "column", progress):
            table = file.read([name], use_threads=False)
            while any(map(pa.types.is_struct, table.schema.types)):
                table = table.flatten()
            for found, cells in zip(table.column_names, table.columns, strict=True):
                if found == name and not pa.types.is_nested(cells.type):
                    self._grow(sum(map(_text_bytes, cells.chunks)))
                    names.append(name)
                    columns.append(_numbers_or_text(cells))
        lists = [leaf.name for leaf in leaves if leaf.name not in flat]
        return Part(meta.num_rows, names, columns, _types(schema, flat), lists)

    def _grow(self, size: int) -> None:
        self._size += size
        limits.check_unpacked(self._size, self._packed)


def _leaves(field: pa.Field) -> Iterator[pa.Field]:
    if pa.types.is_struct(field.type):
        for child in field.flatten():
            yield from _leaves(child)
    else:
        yield field


def _types(schema: pa.Schema, flat: Mapping[str, pa.DataType]) -> dict[str, Type]:
    is_text = pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view
    types = {
        name: Type.STRING
        for name, kind in flat.items()
        # Writers keep any text in a dictionary, so that alone does not make it a category.
        if pa.types.is_dictionary(kind) or any(test(kind) for test in is_text)
    }
    # What pandas noted is a help, and the file is sound without it.
    with suppress(ValueError, KeyError, TypeError, RecursionError):
        frame = schema.pandas_metadata
        for column in frame["columns"]:
            if column["pandas_type"] == "categorical" and column["field_name"] not in types:
                types[column["field_name"]] = Type.CATEGORY
        types |= {name: Type.INDEX for name in frame["index_columns"] if isinstance(name, str)}
    return types


def _text_bytes(chunk: pa.Array) -> int:
    if not pa.types.is_dictionary(chunk.type):
        return 0
    lengths = pc.binary_length(chunk.dictionary)
    limits.check_field(pc.max(lengths).as_py() or 0)
    return pc.sum(lengths.take(chunk.indices)).as_py() or 0


def _numbers_or_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    if pa.types.is_integer(cells.type):
        return cells
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        return cells.cast(pa.float64())
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))  # Needs no time zone database.
    try:
        text = cells.cast(pa.string())
        text.validate(full=True)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        # Raw bytes, such as UUIDs, still tell rows and levels apart.
        spelled = [None if cell is None else str(cell) for cell in cells.to_pylist()]
        return pa.chunked_array([spelled], pa.string())
    return text

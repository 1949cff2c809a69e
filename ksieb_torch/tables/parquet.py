"""Parquet files."""

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, listed, tracked
from ksieb_torch.tables.table import Grid


def read_parquet(data: bytes, progress: bool) -> Grid:
    try:
        return _read(data, progress)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError):
            raise
        raise TableError(f"the Parquet file is damaged or cut short ({error})") from error


def _read(data: bytes, progress: bool) -> Grid:
    file = pq.ParquetFile(pa.BufferReader(data))
    meta, schema = file.metadata, file.schema_arrow
    limits.check_shape(meta.num_rows, len(schema))
    groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
    limits.check_unpacked(sum(group.total_byte_size for group in groups), len(data))
    flat = list(dict.fromkeys(field.name for field in schema if not pa.types.is_nested(field.type)))
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    # Runs of one value take next to no room in the file, so count a byte for each cell as well.
    size = meta.num_rows * len(flat)
    limits.check_unpacked(size, len(data))

    # Text stays in dictionary form until its full size is known.
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=flat)
    names, columns = [], []
    for name in tracked(flat, "Reading", "column", progress):
        for cells in file.read([name], use_threads=False).columns:
            size += sum(map(_text_bytes, cells.chunks))
            limits.check_unpacked(size, len(data))
            names.append(name)
            columns.append(_numbers_or_text(cells))
    notes = [f"Left out (lists or records): {listed(nested)}."] if nested else []
    return Grid("Parquet", names, columns, notes)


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

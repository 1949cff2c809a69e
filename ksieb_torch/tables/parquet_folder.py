"""A folder of Parquet parts as one table, in the layout of Spark, Hive, Dask and pandas."""

import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, counted, listed, printable, quoted, tracked
from ksieb_torch.tables.parquet import Part, PartReader, grid_of
from ksieb_torch.tables.table import Grid, made_distinct

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
# These keep the files of rows that were since changed or deleted, which only their log tells apart.
_LOGGED = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def read_parquet_folder(folder: Path, progress: bool) -> Grid:
    for pattern, name in _LOGGED.items():
        if any(folder.glob(pattern)):
            raise TableError(f"this is a table of {name}'s; export its rows as plain Parquet first")
    files = {file.relative_to(folder): _is_part(file) for file in _files_in(folder, set())}
    paths = [path for path, is_part in files.items() if is_part]
    if not paths:
        raise TableError("this folder holds no Parquet files; name a file in it instead")
    size = sum((folder / path).stat().st_size for path in paths)
    limits.check(size, f"bytes ({size:,})", limits.MAX_BYTES)

    reader, parts = PartReader(size), {}
    for path in tracked(paths, "Reading", "file", progress):
        try:
            parts[path] = reader.read((folder / path).read_bytes(), progress=False)
        except (TableError, OSError) as error:
            raise TableError(f"{path}: {error}") from error
    whole, keys, notes = _joined(parts, size)
    if others := [str(path) for path, is_part in files.items() if not is_part]:
        notes.append(f"Skipped the files that are not Parquet: {listed(others)}.")
    grid = grid_of(whole, f"Parquet, {counted(len(parts), 'file')}", keys)
    grid.notes += notes
    return grid


def _files_in(folder: Path, visited: set[Path]) -> Iterator[Path]:
    """In order, with part-2 before part-10. Writers start their own records with `_` or `.`."""

    def order(path: Path) -> list[str]:
        return [
            part.zfill(30) if part.isdigit() else part for part in re.split(r"(\d+)", path.name)
        ]

    visited.add(folder.resolve())  # Links may lead in a circle.
    for path in sorted(folder.iterdir(), key=order):
        if path.name.startswith(("_", ".")) and not re.fullmatch("_[^=]*=.*", path.name):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in visited:
            yield from _files_in(path, visited)


def _is_part(file: Path) -> bool:
    if file.suffix in (".parquet", ".parq", ".pq"):
        return True  # A damaged part must be refused, not skipped.
    if not file.is_file():
        return False
    with file.open("rb") as content:
        return content.read(4) == b"PAR1"


def _joined(
    parts: dict[Path, Part], size: int
) -> tuple[Part, dict[str, pa.ChunkedArray], list[str]]:
    """The parts end to end, the columns that their folders' names give, and notes."""
    filled = {path: part for path, part in parts.items() if part.n_rows} or parts
    tables = [dict(zip(made_distinct(p.names), p.columns, strict=True)) for p in filled.values()]
    names = list(dict.fromkeys(name for table in tables for name in table))
    sizes = [part.n_rows for part in filled.values()]
    folders = [_folder_values(path) for path in filled]
    keys = [key for key in dict.fromkeys(k for each in folders for k in each) if key not in names]
    limits.check_shape(sum(sizes), len(names) + len(keys))
    limits.check_unpacked(sum(sizes) * (len(names) + len(keys)), size)
    for path, table in zip(filled, tables, strict=True):
        if 2 * len(table.keys() & tables[0].keys()) <= min(len(table), len(tables[0])):
            raise TableError(
                f"{path} and {next(iter(filled))} have different columns, so they are not parts "
                "of one table; name one file, or move the other away"
            )

    columns = [_stacked(name, [table.get(name) for table in tables], filled) for name in names]
    spread = {
        key: pa.chunked_array(
            pa.repeat(pa.scalar(each.get(key), pa.string()), rows)
            for each, rows in zip(folders, sizes, strict=True)
        )
        for key in keys
    }
    notes = []
    if patchy := [name for name in names if not all(name in table for table in tables)]:
        notes.append(f"Read as missing in the files that lack them: {listed(patchy)}.")
    types = {name: kind for part in filled.values() for name, kind in part.types.items()}
    lists = list(dict.fromkeys(name for part in filled.values() for name in part.lists))
    return Part(sum(sizes), names, columns, types, lists), spread, notes


def _folder_values(path: Path) -> dict[str, str | None]:
    pairs = (printable(name).split("=", 1) for name in path.parent.parts if "=" in name)
    return {unquote(key): None if value == _NO_VALUE else unquote(value) for key, value in pairs}


def _stacked(
    name: str, pieces: list[pa.ChunkedArray | None], parts: dict[Path, Part]
) -> pa.ChunkedArray:
    kinds = {
        cells.type: path
        for cells, path in zip(pieces, parts, strict=True)
        if cells is not None and cells.null_count < len(cells)
    }
    if len(kinds) > 1 and (text := kinds.pop(pa.string(), None)):
        raise TableError(
            f"column {quoted(name)} holds text in {text} and numbers in {kinds.popitem()[1]}; "
            "write the parts with one schema"
        )
    kind = next(iter(kinds)) if len(kinds) == 1 else pa.float64()
    if len(kinds) > 1 and all(map(pa.types.is_integer, kinds)):
        kind = pa.int64()
    chunks: list[pa.Array] = []
    for cells, part in zip(pieces, parts.values(), strict=True):
        chunks += [pa.nulls(part.n_rows, kind)] if cells is None else cells.cast(kind, False).chunks
    return pa.chunked_array(chunks, kind)

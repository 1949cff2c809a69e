"""Excel workbooks in XLSX form."""

import io
import warnings
import zipfile
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import pyarrow as pa

from ksieb_torch.tables import limits
from ksieb_torch.tables.layout import SAMPLE_ROWS, find_layout
from ksieb_torch.tables.messages import TableError, listed, quoted, tracked
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.table import Grid, name_key, position_of, suggestion

_EXCEL_ROWS = 1_048_576
_BYTES_A_CELL = 8


def read_workbook(
    data: bytes, options: ReadOptions, expected: Sequence[str], progress: bool
) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles, which play no part here.
            rows, title, others = _sheet_rows(data, options, progress)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of its ZIP and XML parsers through.
        raise TableError(
            f"this ZIP file is no XLSX workbook, or is damaged ({error}); unpack it if it holds a "
            "table"
        ) from error

    width = max(map(len, rows))
    limits.check_unpacked(_BYTES_A_CELL * len(rows) * width, len(data))
    head = [[_text(cell) for cell in row] + [""] * (width - len(row)) for row in rows[:SAMPLE_ROWS]]
    layout = find_layout(head, options, expected)
    body = rows[layout.first_data_row :]
    columns = [_column([row[i] if i < len(row) else None for row in body]) for i in range(width)]
    # The blank margins beside a table are no columns.
    names = layout.names or [""] * width
    used = [i for i, cells in enumerate(columns) if names[i] or cells.null_count < len(body)]
    span = slice(min(used, default=0), max(used, default=0) + 1)
    notes = layout.notes
    if others and options.sheet is None:
        notes = [f"Other sheets, which --sheet can pick: {listed(others)}.", *notes]
    return Grid(f"XLSX, sheet {quoted(title)}", layout.names and names[span], columns[span], notes)


def _sheet_rows(
    data: bytes, options: ReadOptions, progress: bool
) -> tuple[list[Sequence[Any]], str, list[str]]:
    """The rows and title of the chosen sheet, or of the first with data, and the other titles."""
    import openpyxl  # Slow to import, and seldom needed.

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_unpacked(unpacked, len(data), limits.MAX_WORKBOOK_BYTES)
    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)) as book:
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is None:
            choices = sorted(titles, key=lambda title: book[title].sheet_state != "visible")
        else:
            choices = [_find_sheet(options.sheet, titles)]
        for title in choices:
            if rows := _filled_rows(book[title], options.skip_rows or 0, len(data), progress):
                return rows, title, [other for other in titles if other != title]
    raise TableError("the file has no rows of data")


def _find_sheet(wanted: str, titles: list[str]) -> str:
    keys, key = [name_key(title) for title in titles], name_key(wanted)
    if key in keys:
        return titles[keys.index(key)]
    if position := position_of(key, len(titles)):
        return titles[position - 1]
    raise TableError(f"--sheet: there is no sheet {quoted(wanted)}; {suggestion(wanted, titles)}")


def _filled_rows(sheet: Any, skip: int, packed: int, progress: bool) -> list[Sequence[Any]]:
    sheet.reset_dimensions()  # The stated size is often wrong.
    rows, size = [], 0
    every_row = tracked(sheet.iter_rows(values_only=True), "Reading", "row", progress)
    for number, row in enumerate(every_row, 1):
        limits.check(number, "rows in a sheet", _EXCEL_ROWS)
        # One shared string can fill any number of cells, so the ZIP's sizes are not enough.
        size += _BYTES_A_CELL * len(row) + sum(len(cell) for cell in row if isinstance(cell, str))
        limits.check_unpacked(size, packed)
        if number > skip and (filled := [i for i, cell in enumerate(row) if cell is not None]):
            rows.append(row[: filled[-1] + 1])
    return rows


def _text(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def _column(cells: Sequence[Any]) -> pa.ChunkedArray:
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        with suppress(OverflowError, pa.ArrowInvalid):
            whole = not any(type(cell) is float for cell in cells)
            return pa.chunked_array([cells], pa.int64() if whole else pa.float64())
    return pa.chunked_array([[_text(cell) for cell in cells]], pa.string())

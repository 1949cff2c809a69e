"""Excel workbooks in XLSX form."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, suppress
from itertools import islice
from typing import Any

import pyarrow as pa

from ksieb_torch.tables import limits
from ksieb_torch.tables.declared import Declared
from ksieb_torch.tables.formulas import unstored_formulas
from ksieb_torch.tables.layout import SAMPLE_ROWS, find_layout
from ksieb_torch.tables.messages import TableError, listed, quoted, tracked
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.sheets import ROWS_COMPARED, choose_sheet, find_sheet
from ksieb_torch.tables.table import Grid, positions_named

_EXCEL_ROWS = 1_048_576
_UNSTORED = object()
"""Stands in a row for a formula that has no stored value."""
_TO_STORE = "open the workbook in a spreadsheet program and save it"


def read_workbook(
    data: bytes, options: ReadOptions, expected: Sequence[str], progress: bool
) -> Grid:
    try:
        with warnings.catch_warnings(action="ignore"):  # About styles, which play no part here.
            rows, title, others = _sheet_rows(data, options, expected, progress)
    except (TableError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets the errors of its ZIP and XML parsers through.
        raise TableError(
            f"this ZIP file is no XLSX workbook, or is damaged ({error}); unpack it if it holds a "
            "table"
        ) from error

    width = max(map(len, rows))
    limits.check_unpacked(limits.BYTES_A_CELL * len(rows) * width, len(data))
    head = [[_text(cell) for cell in row] + [""] * (width - len(row)) for row in rows[:SAMPLE_ROWS]]
    if not any(map(any, head)):
        raise TableError(f"sheet {quoted(title)} has formulas with no stored value; {_TO_STORE}")
    layout = find_layout(head, options, expected)
    body = rows[layout.first_data_row :]
    cells = [[row[i] if i < len(row) else None for row in body] for i in range(width)]
    # The blank margins beside a table are no columns.
    names = layout.names or [""] * width
    used = [i for i in range(width) if names[i] or cells[i].count(None) < len(body)]
    span = slice(min(used, default=0), max(used, default=0) + 1)
    notes = layout.notes
    if others and options.sheet is None:
        notes = [f"Other sheets, which --sheet can pick: {listed(others)}.", *notes]
    columns = [_column(values) for values in cells[span]]
    grid = Grid(f"XLSX, sheet {quoted(title)}", layout.names and names[span], columns, notes)
    _explain_formulas(grid, cells[span], [*expected, *options.columns])
    return grid


def _explain_formulas(grid: Grid, cells: list[list[Any]], needed: Sequence[str]) -> None:
    names = [name or f"column_{i}" for i, name in enumerate(grid.names or [""] * len(cells), 1)]
    counts = {}
    for i, values in enumerate(cells):
        if count := values.count(_UNSTORED):
            counts[names[i]] = count
            if count + values.count(None) == len(values):
                grid.declared[i] = Declared.FORMULAS
    if unreadable := positions_named(needed, names) & grid.declared.keys():
        name = quoted(names[min(unreadable)])
        raise TableError(f"column {name} has formulas with no stored value; {_TO_STORE}")
    if counts:
        grid.notes.append(
            f"Read formulas with no stored value as missing: {listed(counts, counts)}. To store "
            f"their values, {_TO_STORE}."
        )


def _sheet_rows(
    data: bytes, options: ReadOptions, expected: Sequence[str], progress: bool
) -> tuple[list[Sequence[Any]], str, list[str]]:
    """The rows and title of the sheet with the table, and the other titles."""
    from openpyxl.reader.excel import ExcelReader  # Slow to import, and seldom needed.

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    limits.check_unpacked(unpacked, len(data), limits.MAX_WORKBOOK_BYTES)
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    with closing(reader.wb) as book:
        cells = _Cells(options.skip_rows or 0, len(data))
        titles = [sheet.title for sheet in book.worksheets]
        if options.sheet is not None:
            title = find_sheet(options.sheet, titles)
        else:
            title = titles[0] if len(titles) == 1 else _likeliest(book, cells, expected)
        part = next(link.target for each, link in reader.parser.find_sheets() if each.name == title)
        xml = map(reader.archive.read, (part, reader.parser.workbook_part_name))
        rows = list(cells.filled_rows(book[title], unstored_formulas(*xml), progress))
    if not rows:
        raise TableError("the file has no rows of data")
    return rows, title, [other for other in titles if other != title]


class _Cells:
    """Reads the rows of a workbook's sheets, under one limit for all."""

    def __init__(self, skip: int, packed: int) -> None:
        self._skip, self._packed, self._size = skip, packed, 0

    def filled_rows(
        self, sheet: Any, unstored: Mapping[int, set[int]], progress: bool
    ) -> Iterator[Sequence[Any]]:
        sheet.reset_dimensions()  # The stated size is often wrong.
        every_row = tracked(sheet.iter_rows(values_only=True), "Reading", "row", progress)
        for number, row in enumerate(every_row, 1):
            limits.check(number, "rows in a sheet", _EXCEL_ROWS)
            # One shared string can fill any number of cells, so the ZIP's sizes are not enough.
            self._size += sum(len(cell) for cell in row if isinstance(cell, str))
            self._size += limits.BYTES_A_CELL * len(row)
            limits.check_unpacked(self._size, self._packed)
            if formulas := unstored.get(number):
                row = [_UNSTORED if i in formulas else cell for i, cell in enumerate(row)]
            filled = [i for i, cell in enumerate(row) if cell is not None]
            if number > self._skip and filled:
                yield row[: filled[-1] + 1]


def _likeliest(book: Any, cells: _Cells, expected: Sequence[str]) -> str:
    """A hidden sheet counts only if no visible one has anything."""
    for visible in (True, False):
        heads = {}
        for sheet in book.worksheets:
            if (sheet.sheet_state == "visible") == visible:
                rows = islice(cells.filled_rows(sheet, {}, progress=False), ROWS_COMPARED)
                if head := [[_text(cell) for cell in row] for row in rows]:
                    heads[sheet.title] = head
        if heads:
            return choose_sheet(heads, expected)
    raise TableError("the file has no rows of data")


def _text(cell: object) -> str:
    return "" if cell is None or cell is _UNSTORED else str(cell).strip()


def _column(cells: Sequence[Any]) -> pa.ChunkedArray:
    cells = [None if cell is _UNSTORED else cell for cell in cells]
    if all(cell is None or type(cell) in (int, float) for cell in cells):
        with suppress(OverflowError, pa.ArrowInvalid):
            whole = not any(type(cell) is float for cell in cells)
            return pa.chunked_array([cells], pa.int64() if whole else pa.float64())
    return pa.chunked_array([[_text(cell) for cell in cells]], pa.string())

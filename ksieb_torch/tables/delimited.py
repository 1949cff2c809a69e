"""Text with a separator between fields."""

import csv
import io
import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ksieb_torch.tables import limits
from ksieb_torch.tables.layout import SAMPLE_ROWS, Row, find_layout, usual_width
from ksieb_torch.tables.messages import TableError, counted, quoted, tracked
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.table import Grid, name_key

# In order of trust: commas also occur inside the numbers of files that others separate.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_ONE_COLUMN = "\x1f"
_MOST_FOOTER_BYTES = 500
_BLOCK = 2 * limits.MAX_LINE_BYTES
_LONG_LINE = "bytes in one line or field (is a quote left open?)"


def read_delimited(
    data: bytes, options: ReadOptions, expected: Sequence[str], progress: bool
) -> Grid:
    start = _after_lines(data, 0, options.skip_rows or 0)
    sep = options.sep
    if declared := re.compile(rb'"?sep=([\t -!#-~])"?[,;\t]*\n', re.I).match(data, start):
        sep, start = sep or declared[1].decode(), declared.end()
    sep = sep or _detect_separator(_head(data, start), expected)
    if sep == " ":
        data = data[:start] + _single_spaced(data[start:])
    elif f"{sep} ".encode() in _outside_quotes(_head(data, start)):
        data = data[:start] + unpadded(data[start:], sep)

    rows, lines_before = _split(_head(data, start), sep)
    layout = find_layout(rows, options, expected)
    start = _after_lines(data, start, lines_before[layout.first_data_row])
    notes = layout.notes
    if layout.width > 2 and (footer := _footer(data, start, sep)):
        data = data[: -len(footer)]
        notes = [*notes, f"Skipped the text below the table: {quoted(footer.decode().strip())}."]
    columns = parse_fields(data, start, layout.width, progress, delimiter=sep)
    _check_quotes_close(data, start, columns)
    form = "text" if layout.width == 1 else f"separated by {_SEPARATORS.get(sep, quoted(sep))}"
    return Grid(form, layout.names, columns, notes, point_is_usual=sep != ";")


def parse_fields(
    data: bytes, start: int, width: int, progress: bool, **dialect: str
) -> list[pa.ChunkedArray]:
    """The text from `start` on as `width` columns of strings."""
    limits.check_shape(data.count(b"\n", start) if width > 1 else 0, width)
    if not re.compile(rb"\S").search(data, start):
        raise TableError("the file has no rows of data")
    ragged = []

    def on_ragged(row: arrow_csv.InvalidRow) -> str:
        if not row.text.strip(' \t"' + dialect["delimiter"]):
            return "skip"
        ragged.append(row)
        return "error"

    names = [str(i) for i in range(width)]
    text = pa.py_buffer(data if data.endswith(b"\n") else data + b"\n")[start:]
    try:
        reader = arrow_csv.open_csv(
            text,
            arrow_csv.ReadOptions(column_names=names, block_size=_BLOCK, use_threads=False),
            arrow_csv.ParseOptions(
                newlines_in_values=True, invalid_row_handler=on_ragged, **dialect
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
        batches = tracked(reader, "Reading", "block", progress, len(text) // _BLOCK + 1)
        return pa.Table.from_batches(batches, reader.schema).columns
    except pa.ArrowInvalid as error:
        if ragged:
            raise _ragged_error(data, start, ragged[0]) from error
        if "straddl" in str(error):
            raise limits.too_large(_LONG_LINE, limits.MAX_LINE_BYTES) from error
        raise


def unpadded(data: bytes, sep: str, quote: str = '"') -> bytes:
    """Drop the spaces between a separator and an opening quote, which would hide the quote."""
    mark = re.escape(sep)
    opening = f"{quote}[^{quote}{mark}\\n]|{quote}{quote}[{mark}\\n]"
    return re.sub(f"(?<={mark}) +(?={opening})".encode(), b"", data)


def _footer(data: bytes, start: int, sep: str) -> bytes:
    """The short text, such as a source line, that follows the last line with a separator."""
    last = max(data.rfind(sep.encode(), start), data.rfind(b'"', start))
    below = data[_after_lines(data, last, 1) :] if last >= 0 else b""
    return below if below.strip() and len(below) < _MOST_FOOTER_BYTES else b""


def _ragged_error(data: bytes, start: int, row: arrow_csv.InvalidRow) -> TableError:
    found = re.compile(b"(?m)^" + re.escape(row.text[:500].encode()) + b"$").search(data, start)
    offset = found.start() if found else data.find(row.text.encode(), start)
    line = data.count(b"\n", 0, max(offset, start)) + 1
    return TableError(
        f"line {line}, {quoted(row.text)}, has {counted(row.actual_columns, 'field')} where the "
        f"table has {row.expected_columns}; mend the line, or set --sep or --skip-rows"
    )


def _check_quotes_close(data: bytes, start: int, columns: Sequence[pa.ChunkedArray]) -> None:
    """A quote left open in the last column would swallow the rows below it without a sign."""
    if data.count(b'"', start) % 2:
        spanning = columns[-1].filter(pc.match_substring(columns[-1], "\n"))
        if len(spanning):
            raise TableError(f"the quote before {quoted(spanning[-1].as_py())} is never closed")


def _after_lines(data: bytes, offset: int, count: int) -> int:
    for _ in range(count):
        offset = data.find(b"\n", offset) + 1
        if not offset:
            return len(data)
    return offset


def _head(data: bytes, start: int) -> bytes:
    """The first whole lines, enough to show the table's form."""
    head = data[start : start + limits.MAX_LINE_BYTES]
    if start + len(head) < len(data):
        if b"\n" not in head:
            raise limits.too_large(_LONG_LINE, limits.MAX_LINE_BYTES)
        head = head[: head.rfind(b"\n") + 1]
    return head[: _after_lines(head, 0, 10 * SAMPLE_ROWS)]


def _split(head: bytes, sep: str) -> tuple[list[Row], list[int]]:
    """The first rows, and the number of lines before each row and after the last."""
    reader = csv.reader(io.StringIO(head.decode()), delimiter=sep, skipinitialspace=True)
    rows, lines_before = [], [0]
    try:
        for row in islice(reader, SAMPLE_ROWS):
            rows.append([cell.strip() for cell in row])
            lines_before.append(reader.line_num)
    except csv.Error as error:
        raise limits.too_large(limits.FIELD_BYTES, limits.MAX_FIELD_BYTES) from error
    return rows, lines_before


def _detect_separator(head: bytes, expected: Sequence[str]) -> str:
    """The separator that gives the most rows one and the same number of fields."""
    if name_key(head.partition(b"\n")[0].decode().strip('"')) in map(name_key, expected):
        return _ONE_COLUMN
    shares: dict[str, float] = {}
    unquoted = _outside_quotes(head)
    for sep in filter(lambda sep: sep.encode() in unquoted, _SEPARATORS):
        try:
            rows, _ = _split(_single_spaced(head) if sep == " " else head, sep)
        except TableError:
            continue  # Under the wrong separator a wide line is one overlong field.
        rows = [row for row in rows if any(row)]
        if (width := usual_width(rows)) < 2:
            continue
        fitting = [row for row in rows if len(row) == width]
        if sep == " " and len(fitting) > len(rows) / 2 and _spaces_part_numbers(fitting):
            shares.pop(",", None)
        elif sep == " " and max(shares.values(), default=0) > 0.5:
            continue  # Spaces also occur inside fields, so they are the last resort.
        # A header may lack a name for the row names, or for a separator that ends each line.
        short_header = width > 2 and len(rows[0]) == width - 1
        shares[sep] = (len(fitting) + short_header / 2) / len(rows)
    return max(shares, key=shares.__getitem__, default=_ONE_COLUMN)


def _spaces_part_numbers(rows: Sequence[Row]) -> bool:
    """Whether splitting at spaces gives mostly numbers, and leaves no commas but decimal ones."""
    cells = [cell for row in rows[len(rows) // 2 :][:20] for cell in row]
    words = [cell for cell in cells if not re.fullmatch(r"[-+]?[\d.]+(,\d+)?([eE]\S+)?%?", cell)]
    return 2 * len(words) <= len(cells) and not any("," in w and " " not in w for w in words)


def _outside_quotes(head: bytes) -> bytes:
    return re.sub(rb'"[^"]*"', b"q", head)


def _single_spaced(data: bytes) -> bytes:
    """Turn each run of blanks outside quotes into one space, and drop those at a line's ends."""
    chars = np.frombuffer(b"\n" + data.replace(b"\t", b" ") + b"\n", dtype=np.uint8)

    def blanks() -> np.ndarray:
        return (chars == ord(" ")) & ~np.logical_xor.accumulate(chars == ord('"'))

    chars = chars[~(blanks() & np.roll((chars == ord(" ")) | (chars == ord("\n")), 1))]
    chars = chars[~(blanks() & np.roll(chars == ord("\n"), -1))]
    return chars[1:].tobytes()

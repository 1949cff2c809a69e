"""A table of named columns with clean cells, the same whatever format it came from."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables import limits
from ksieb_torch.tables.decimals import Mark, decimal_marks
from ksieb_torch.tables.declared import Declared
from ksieb_torch.tables.messages import TableError, counted, listed, quoted
from ksieb_torch.tables.numbers import parse_numbers
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.writer import unescape

DECISION_COLUMNS = ("round", "row", "arm", "propensity", "reward")
"""The columns that open a file of decisions, before the features of each row."""

MISSING = ("", "?", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N")
_SAMPLE = 1000
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt):?")


@dataclass
class Grid:
    """What a format's parser hands over: columns of raw text or of native numbers."""

    form: str
    names: list[str] | None
    columns: list[pa.ChunkedArray]
    notes: list[str] = field(default_factory=list)
    categorical: frozenset[int] = frozenset()
    """Positions of the columns that the file itself declares to be categories."""
    point_is_usual: bool = True
    """Whether 1.234 may be taken for a fraction when nothing in the file says so."""
    declared: dict[int, Declared] = field(default_factory=dict)
    every_row_counts: bool = False
    """Whether a program wrote it row by row, so that none is a blank line or a row of totals."""
    no_text: tuple[str, ...] = MISSING
    """What is missing among words. In a format with nulls of its own, `NA` is a word."""
    offers: pa.ChunkedArray | None = None
    """The arms on offer in each row, if the file lists them."""


@dataclass(frozen=True)
class Column:
    name: str
    cells: pa.ChunkedArray
    is_index: bool = False
    """Whether the header marks it as row names, by giving it no name of its own."""
    categorical: bool = False
    decimal: str | None = None
    """The decimal mark, if a flag or the file settles it."""
    unsure: str | None = None
    """A cell that cannot be read without knowing the decimal mark."""
    declared: Declared | None = None
    _parsed: dict[str, tuple[np.ndarray, np.ndarray]] = field(default_factory=dict, init=False)

    def numbers(self, usual_decimal: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The values, and a mask of the cells that are neither numbers nor missing."""
        decimal = self.decimal or usual_decimal
        if decimal is None and self.unsure:
            raise TableError(
                f"{quoted(self.unsure)} in column {quoted(self.name)} may be a fraction or "
                "thousands; name the decimal mark with --decimal . or --decimal ,"
            )
        decimal = decimal or "."
        if decimal not in self._parsed:
            self._parsed[decimal] = parse_numbers(self.cells, decimal)
        return self._parsed[decimal]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    rows: np.ndarray
    """Each row's number among the file's data rows, from 1."""
    has_header: bool
    offers: pa.ChunkedArray | None = None

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    def find(self, wanted: str, flag: str) -> Column:
        """The column with this name in any letter case, at this position, or first or last."""
        key = name_key(wanted)
        found = [column for column in self.columns if column.name == wanted] or [
            column for column in self.columns if name_key(column.name) == key
        ]
        if len(found) > 1:
            names = listed(column.name for column in found)
            raise TableError(f"{flag} {quoted(wanted)} could be any of {names}; spell it exactly")
        if found:
            return found[0]
        # pandas stores its index after the columns, where no user would count it.
        own = [column for column in self.columns if column.declared is not Declared.INDEX]
        counted_among = own if key == "last" else self.columns
        if position := position_of(key, len(counted_among)):
            return counted_among[position - 1]
        if len(self.columns) == 1:
            advice = "the file seems to have just one, so name its separator with --sep"
        elif self.has_header:
            advice = suggestion(wanted, self.names)
        else:
            advice = (
                f"the file seems to have no header, so give a position from 1 to "
                f"{len(self.columns)} or 'last', or pass --header"
            )
        raise TableError(f"{flag}: there is no column {quoted(wanted)}; {advice}")

    def without(self, names: Iterable[str]) -> "Table":
        gone = set(names)
        return replace(self, columns=[c for c in self.columns if c.name not in gone])

    def renamed(self, names: Sequence[str]) -> "Table":
        pairs = zip(self.columns, names, strict=True)
        return replace(self, columns=[replace(column, name=name) for column, name in pairs])

    def where(self, keep: np.ndarray) -> "Table":
        if keep.all():
            return self
        mask = pa.array(keep)
        return self._with_rows(self.rows[keep], lambda cells: cells.filter(mask))

    def take(self, positions: np.ndarray) -> "Table":
        return self._with_rows(self.rows[positions], lambda cells: cells.take(positions))

    def _with_rows(
        self, rows: np.ndarray, select: Callable[[pa.ChunkedArray], pa.ChunkedArray]
    ) -> "Table":
        columns = [replace(column, cells=select(column.cells)) for column in self.columns]
        offers = None if self.offers is None else select(self.offers)
        return replace(self, columns=columns, rows=rows, offers=offers)

    def cell_error(self, column: Column, wrong: np.ndarray, complaint: str) -> TableError:
        """An error about the first cell that `wrong` marks."""
        first = int(wrong.argmax())
        cell = column.cells[first].as_py()
        shown = "a missing value" if cell is None else quoted(cell)
        return TableError(
            f"column {quoted(column.name)}, row {self.rows[first]}: {shown} {complaint}"
        )


def name_key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def name_words(name: str) -> list[str]:
    """The words of a name, in lower case.

    >>> name_words("customerID_2")
    ['customer', 'id']
    """
    return re.findall(r"[^\W\d_]+|#", re.sub("([a-z])([A-Z])", r"\1 \2", name).lower())


def position_of(key: str, count: int) -> int | None:
    position = int(key) if re.fullmatch("[0-9]{1,9}", key) else {"first": 1, "last": count}.get(key)
    return position if position and position <= count else None


def suggestion(wanted: str, names: Sequence[str]) -> str:
    by_key = {name_key(name)[:100]: name for name in names}
    nearest = difflib.get_close_matches(name_key(wanted)[:100], by_key, cutoff=0.5)
    if nearest:
        return f"did you mean {listed(by_key[key] for key in nearest)}?"
    return f"the choices are {listed(names, most=12)}"


def made_distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats.

    >>> made_distinct(["a", "a", "a_2"])
    ['a', 'a_3', 'a_2']
    """
    taken, last_number, result = set(names), dict[str, int](), []
    for name in names:
        distinct = name
        if name in last_number:
            while distinct in taken:
                last_number[name] += 1
                distinct = f"{name}_{last_number[name]}"
            taken.add(distinct)
        last_number.setdefault(name, 1)
        result.append(distinct)
    return result


def build_table(
    grid: Grid, options: ReadOptions, known: Mapping[str, Iterable[str | None]] | None = None
) -> tuple[Table, list[str]]:
    """Clean a grid, which is used up so that the text is not held twice.

    `known` has the levels that a saved policy knows in each of its columns. Of the spellings of a
    missing value, just those are words there, whatever the format.
    """
    cells, notes = grid.columns, grid.notes
    keep = np.full(len(cells[0]) if cells else 0, grid.every_row_counts)
    opening = tuple(grid.names or ())[: len(DECISION_COLUMNS)]
    # A run's own records are never missing: under --missing 0, a reward of 0 must stay.
    records = len(opening) if opening == DECISION_COLUMNS else 0
    levels = {name_key(name): set(each) for name, each in (known or {}).items()}
    for i in range(len(cells)):
        key = name_key(grid.names[i]) if grid.names else None
        if i < records:
            marks = [""] if key == "arm" else list(MISSING)
        elif key in levels:
            marks = [mark for mark in MISSING if mark not in levels[key]]
        else:
            marks = list(
                MISSING if grid.no_text == MISSING or _has_numbers(cells[i]) else grid.no_text
            )
        cells[i], filled = _cleaned(cells[i], marks, options.missing if i >= records else ())
        keep |= filled
    if not keep.any():
        raise TableError("the file has no rows of data")
    if not keep.all():
        notes.append(f"Skipped {counted(int((~keep).sum()), 'empty row')}.")
    last = int(np.flatnonzero(keep)[-1])
    if not grid.every_row_counts and _ends_in_totals(cells, last):
        keep[last] = False
        notes.append("Skipped the last row, which holds totals.")

    given = _cleaned_names(grid.names) if grid.names else [""] * len(cells)
    wanted = [name or f"column_{i}" for i, name in enumerate(given, 1)]
    names = made_distinct(wanted)
    if repeats := [new for old, new in zip(wanted, names, strict=True) if old != new]:
        notes.append(f"Numbered the columns whose names repeat: {listed(repeats)}.")
    has_header = grid.names is not None
    indexes = {i for i, name in enumerate(grid.names or ()) if _is_index(i, name.strip())}
    decimals, has_commas = _decimal_marks(grid, names, options)
    columns = [
        Column(names[i], cells[i], i in indexes, i in grid.categorical, *mark, grid.declared.get(i))
        for i, mark in enumerate(decimals)
        # A separator at the end of every line makes no column.
        if given[i] or i < len(cells) - 1 or i == 0 or cells[i].null_count < len(keep)
    ]
    table = Table(columns, np.cumsum(keep), has_header, grid.offers).where(keep)

    form = grid.form + (", decimal commas" if has_commas else "")
    form += "" if has_header else ", no header"
    shape = f"{counted(len(table.rows), 'row')} and {counted(len(columns), 'column')}"
    return table, [f"Read {shape} ({form}).", *notes]


def _has_numbers(cells: pa.ChunkedArray) -> bool:
    """Whether most of the cells that are no spelling of a missing value are numbers."""
    if not pa.types.is_string(cells.type):
        return True
    sample = cells.filter(pc.invert(pc.is_in(cells, pa.array([None, *MISSING]))))[:_SAMPLE]
    return bool(len(sample)) and parse_numbers(sample, ".")[1].mean() < 0.5


def _cleaned(
    cells: pa.ChunkedArray, marks: Sequence[str], missing: Sequence[str]
) -> tuple[pa.ChunkedArray, np.ndarray]:
    """Trimmed cells with nulls for missing values, and a mask of those that were not blank."""
    if pa.types.is_string(cells.type):
        limits.check_field(pc.max(pc.binary_length(cells)).as_py() or 0)
        cells = pc.utf8_trim_whitespace(cells)
        filled = pc.fill_null(pc.not_equal(cells, ""), False)
        absent = pc.is_in(cells, pa.array([*marks, *missing]))
        cells = unescape(cells)
    else:
        filled, absent = pc.is_valid(cells), pc.is_null(cells, nan_is_null=True)
        if missing:
            codes, _ = parse_numbers(pa.chunked_array([list(missing)]), ".")
            absent = pc.or_(absent, pc.is_in(cells.cast(pa.float64(), safe=False), pa.array(codes)))
    if pc.any(absent).as_py():
        cells = pc.if_else(absent, None, cells)
    return cells, filled.to_numpy()


def _cleaned_names(names: Sequence[str]) -> list[str]:
    limits.check_field(max(len(name.encode()) for name in names))
    cells = unescape(pa.array([unicodedata.normalize("NFC", name).strip() for name in names]))
    return cells.to_pylist()


def _is_index(position: int, name: str) -> bool:
    named_by_pandas = re.fullmatch(r"Unnamed: 0(\.\d+)?|__index_level_\d+__", name)
    return bool(named_by_pandas) or (position == 0 and not name)


def _ends_in_totals(columns: Sequence[pa.ChunkedArray], last: int) -> bool:
    """Whether the last row opens with a word such as Total that no other row has there."""
    for cells in columns:
        if cells[last].is_valid:
            word = str(cells[last].as_py())
            is_total = last > 1 and bool(_TOTAL.fullmatch(word))
            return is_total and pc.index(cells, word).as_py() == last
    return False


def _decimal_marks(grid: Grid, names: list[str], options: ReadOptions) -> tuple[list[Mark], bool]:
    if options.decimal:
        return [(options.decimal, None)] * len(names), options.decimal == ","
    text = {*grid.categorical, *grid.declared, *positions_named(options.text, names)}
    return decimal_marks(grid.columns, text, grid.point_is_usual)


def positions_named(wanted: Iterable[str], names: Sequence[str]) -> set[int]:
    """From 0, the columns that a flag may mean. Whether each exists is checked where it is used."""
    keys = {name_key(part) for item in wanted for part in (item, *item.split(","))}
    known = [name_key(name) for name in names]
    numbered = (position_of(key, len(names)) for key in keys.difference(known))
    return {i for i, key in enumerate(known) if key in keys} | {n - 1 for n in numbered if n}

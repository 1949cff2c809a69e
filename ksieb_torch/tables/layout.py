"""Where a table starts among a file's first rows, and whether it has a header."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, counted, quoted
from ksieb_torch.tables.numbers import looks_numeric
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.table import MISSING, name_key

SAMPLE_ROWS = 200
_MOST_TITLE_ROWS = SAMPLE_ROWS // 2

Row = list[str]


@dataclass(frozen=True)
class Layout:
    names: list[str] | None
    width: int
    first_data_row: int
    notes: list[str]


def usual_width(rows: Sequence[Row]) -> int:
    """The most common number of fields; of equally common ones, the last to occur."""
    widths = Counter(len(row) for row in reversed(rows) if any(row))
    return widths.most_common(1)[0][0] if widths else 0


def find_layout(rows: Sequence[Row], options: ReadOptions, expected: Sequence[str]) -> Layout:
    """Study the first rows, whose cells are trimmed. `expected` names help to spot the header."""
    places = [i for i, row in enumerate(rows) if any(row)]
    if not places:
        raise TableError("the file has no rows of data")
    sample = _Sample([rows[i] for i in places], options, expected)
    start = sample.start() if options.skip_rows is None else 0
    has_header = sample.is_header(start) if options.header is None else options.header

    notes = []
    if start:
        title = quoted(next(cell for cell in sample.rows[0] if cell))
        notes.append(f"Skipped {counted(start, 'line')} above the table, from {title}.")
    if not has_header:
        return Layout(None, sample.width, places[start], notes)
    names = sample.names(start)
    if sample.is_units_row(start + 1):
        start += 1
        units = quoted(" ".join(filter(None, sample.rows[start])))
        notes.append(f"Skipped a row of units below the header: {units}.")
    return Layout(names, len(names), places[start] + 1, notes)


class _Sample:
    """The first rows that are not empty."""

    def __init__(self, rows: list[Row], options: ReadOptions, expected: Sequence[str]) -> None:
        self.rows = rows
        self.width = usual_width(rows)
        limits.check_shape(0, self.width)
        self.missing = {*MISSING, *options.missing, "-", "."}
        self.expected = {name_key(name) for name in expected if not looks_numeric(name)}
        self.expected -= {"first", "last"}
        # The later half is data, whatever stands above it.
        self.body = [row for row in rows[len(rows) // 2 :] if len(row) == self.width]
        self.numeric = [
            i
            for i, cells in enumerate(zip(*self.body[-20:], strict=True))
            if sum(map(looks_numeric, cells)) > sum(map(self.is_word, cells))
        ]

    def is_word(self, cell: str) -> bool:
        return cell not in self.missing and not looks_numeric(cell)

    def over_numbers(self, index: int) -> Row:
        """The row's cells that stand in numeric columns."""
        row = self.rows[index]
        if len(row) == self.width - 1 and any(cells[-1] for cells in self.body):
            row = ["", *row]
        return [row[i] for i in self.numeric if i < len(row)]

    def words(self, index: int) -> int:
        return sum(map(self.is_word, self.over_numbers(index)))

    def filled(self, index: int) -> int:
        return sum(map(bool, self.rows[index]))

    def matches(self, index: int) -> int:
        return len(self.expected.intersection(map(name_key, self.rows[index])))

    def start(self) -> int:
        """The header, or else the first row of data."""
        top = range(min(len(self.rows), _MOST_TITLE_ROWS))
        usual = max((sum(map(bool, row)) for row in self.body), default=0)
        headings: list[int] = []
        for i in top:
            fits, named = len(self.rows[i]) == self.width, bool(self.matches(i))
            if self.filled(i) <= usual / 2 and not (fits and named):
                continue
            if self.words(i) or not self.numeric or (named and not headings):
                headings.append(i)
            elif headings or (fits and self.filled(i) >= min(usual, 3)):
                break  # The data has begun, so a stray word further down hides no rows.
        if headings:
            return max(headings, key=lambda i: (self.matches(i) > 0, self._fit(i)))
        full = (i for i in top if self.filled(i) >= min(2, usual - 1))
        return next((i for i in full if len(self.rows[i]) == self.width), 0)

    def _fit(self, index: int) -> tuple[int, ...]:
        """How well a row would do as the header. Names of groups repeat, above the real names."""
        row, filled = self.rows[index], self.filled(index)
        names_follow = index + 1 < len(self.rows) and 2 * self.words(index + 1) > len(self.numeric)
        names_groups = names_follow and len(set(row) - {""}) < filled
        wide_enough = abs(len(row) - self.width) <= 1
        words_only = bool(self.numeric) and not any(map(looks_numeric, row))
        return wide_enough, not names_groups, min(filled, self.width - 1), words_only

    def is_header(self, index: int) -> bool:
        row, below = self.rows[index], self.rows[index + 1 :]
        below = [cells for cells in below if len(cells) == len(row)]
        words = [i for i, cell in enumerate(row) if self.is_word(cell)]
        recurs = any(cells[i] == row[i] for i in words for cells in below)
        numbers = [cell for cell in self.over_numbers(index) if looks_numeric(cell)]
        if self.matches(index) and not (recurs and numbers):
            return True
        if len(self.rows) == index + 1:
            return not numbers and not self.expected
        if not numbers:
            return bool(self.words(index)) or not recurs
        if len(numbers) > 2 and numbers == [str(i) for i in range(len(numbers))] and not recurs:
            return True  # Pandas numbers the columns that have no names.
        like_years = all(map(str.isdigit, numbers)) and len(set(numbers)) == len(numbers)
        if self.words(index) and like_years and not recurs:
            return True
        over_levels = any(10 * len({cells[i] for cells in below}) <= len(below) for i in words)
        if not recurs and (self.words(index) or (like_years and over_levels)):
            raise TableError(
                f"the first row, {quoted(' '.join(row))}, may be names or data; "
                "pass --header or --no-header"
            )
        return False

    def names(self, index: int) -> list[str]:
        names = list(self.rows[index])
        while len(names) > self.width and not names[-1]:
            names.pop()
        if len(names) == self.width - 1:
            if not any(row[-1] for row in self.body):
                return [*names, ""]
            firsts = {row[0] for row in self.body if row[0].isdigit() or self.is_word(row[0])}
            if len(firsts) == len(self.body):
                return ["", *names]  # R writes no name above its row names.
        return names

    def is_units_row(self, index: int) -> bool:
        if index >= len(self.rows) // 2:
            return False
        row = self.rows[index]
        if set(row) == {"", "-"} and set(self.over_numbers(index)) == {"-"}:
            return True  # A dash stands for a number with no unit.
        mostly_over_numbers = 2 * self.words(index) > sum(map(self.is_word, row))
        return mostly_over_numbers and not any(map(looks_numeric, row))

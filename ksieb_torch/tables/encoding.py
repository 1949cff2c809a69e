"""How columns become features. It is saved with a policy, so that new rows are treated alike."""

import json
import math
from collections import Counter, defaultdict
from dataclasses import asdict, dataclass

import numpy as np

from ksieb_torch.storage.versions import TABLE_ENCODING, checked_version
from ksieb_torch.tables import limits
from ksieb_torch.tables.levels import Levels
from ksieb_torch.tables.messages import TableError, listed, tracked
from ksieb_torch.tables.outliers import clip_bounds
from ksieb_torch.tables.spellings import with_one_case
from ksieb_torch.tables.table import Column, Table, made_distinct

BLANK = "(missing)"
FEWEST_BLANKS = 10
"""Nothing could be learned of fewer, so they get the median alone."""

Tally = defaultdict[str, Counter[str]]
"""For each thing that was done to values, how many of them in each column."""


@dataclass(frozen=True)
class NumberColumn:
    """One feature in the column's own units, and an indicator of a blank if it `marks_blanks`."""

    name: str
    decimal: str
    fill: float
    lower: float | None
    upper: float | None
    marks_blanks: bool = False

    def __post_init__(self) -> None:
        given = [self.fill, *(bound for bound in (self.lower, self.upper) if bound is not None)]
        if self.decimal not in (".", ",") or not all(map(math.isfinite, given)):
            raise ValueError(f"column {self.name} has an impossible value")

    @classmethod
    def fit(cls, column: Column, marks_blanks: bool = False) -> "NumberColumn":
        values, _ = column.numbers()
        ordered = np.sort(values[np.isfinite(values)])
        median = float(ordered[(len(ordered) - 1) // 2] / 2 + ordered[len(ordered) // 2] / 2)
        marks_blanks &= len(values) - len(ordered) >= FEWEST_BLANKS
        return cls(column.name, column.decimal or ".", median, *clip_bounds(ordered), marks_blanks)

    @property
    def feature_names(self) -> list[str]:
        return [self.name, *[f"{self.name}={BLANK}"] * self.marks_blanks]

    def encode(self, table: Table, column: Column, out: np.ndarray, tally: Tally) -> np.ndarray:
        """Fill `out`, and return the values as they were read."""
        values, words = column.numbers(self.decimal)
        if words.any():
            raise table.cell_error(column, words, "is not a number; mend it, or pass --missing")
        known = np.isfinite(values)
        filled = np.where(known, values, self.fill)
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        out[:, 0] = clipped = filled.clip(lower, upper)
        fate = "Filled missing numbers with the median"
        if self.marks_blanks:
            out[:, 1] = ~known
            fate = f"Took missing numbers for a value of their own, {BLANK}"
        tally[fate][self.name] = int((~known).sum())
        tally["Clipped huge outliers"][self.name] = int((clipped != filled).sum())
        return values


@dataclass(frozen=True)
class TextColumn:
    """An indicator for each level but the first, and one for all other levels if `pooled`."""

    name: str
    levels: tuple[str | None, ...]
    pooled: bool
    any_case: bool = False
    """Whether a level that differs from one of these only in letter case or width is that one."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", tuple(self.levels))
        if not self.levels or not all(isinstance(level, str | None) for level in self.levels):
            raise ValueError(f"column {self.name} has impossible levels")

    @classmethod
    def fit(cls, column: Column, max_levels: int, any_case: bool = False) -> "TextColumn":
        levels = Levels.of(column)
        counts = np.bincount(levels.codes)
        order = sorted(range(len(counts)), key=lambda i: (-counts[i], levels.names[i] or ""))
        kept = tuple(levels.names[i] for i in order[:max_levels])
        return cls(column.name, kept, len(order) > max_levels, any_case)

    @property
    def level_names(self) -> tuple[str, ...]:
        return tuple(level or BLANK for level in self.levels) + ("(other)",) * self.pooled

    @property
    def feature_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.level_names[1:]]

    def encode(self, table: Table, column: Column, out: np.ndarray, tally: Tally) -> np.ndarray:
        """Fill `out`, which holds zeros, and return the values as they were read."""
        levels = Levels.of(column)
        known = list(filter(None, self.levels))
        respelled = with_one_case(column, known, []) if self.any_case else column
        codes = (levels if respelled is column else Levels.of(respelled)).positions_in(self.levels)
        other = codes < 0
        codes[other] = len(self.levels) if self.pooled else 0
        marked = np.flatnonzero(codes)
        out[marked, codes[marked] - 1] = 1.0
        fate = "Pooled rare or unseen levels as (other)"
        if not self.pooled:
            fate = "Read unseen levels as the most common one"
        tally[fate][self.name] = int(other.sum())
        tally["Filled missing text with the level (missing)"][self.name] = column.cells.null_count
        return np.array(levels.names, dtype=object)[levels.codes]


@dataclass(frozen=True)
class Encoding:
    """The rule for each column that gives features, in the features' order.

    The readers make one, as `table.encoding`, and take one, to give a later file the same features.

    Args:
        columns: A rule for each column in use. A number gives one feature, and text one for each
            level but its most common.
        file_columns: Every column of the first file, by which a later file with no header is
            understood.
        targets: Those of them that held the label, or the arm, reward and propensity.
        missing: The user's own spellings of a missing value.

    >>> rules = NumberColumn("age", ".", 40.0, None, None), TextColumn("os", ("a", "b"), False)
    >>> Encoding(rules, ("age", "os", "plan"), ("plan",)).feature_names
    ['age', 'os=b']
    """

    columns: tuple[NumberColumn | TextColumn, ...]
    file_columns: tuple[str, ...]
    targets: tuple[str, ...]
    missing: tuple[str, ...] = ()

    @property
    def feature_names(self) -> list[str]:
        """The ``d`` features' names, all distinct. A level's is ``column=level``."""
        return made_distinct([name for rule in self.columns for name in rule.feature_names])

    @property
    def levels(self) -> dict[str, tuple[str | None, ...]]:
        """The levels of each column in use. A number has none."""
        return {
            rule.name: rule.levels if isinstance(rule, TextColumn) else () for rule in self.columns
        }

    @classmethod
    def of_numbers(cls, medians: dict[str, float]) -> "Encoding":
        """For a policy not made from a file: each named column is one feature, as it is.

        Args:
            medians: For each column, in the features' order, what fills a missing value.

        Raises:
            ValueError: If a median is not finite.

        >>> Encoding.of_numbers({"age": 40.0, "visits": 3.0}).feature_names
        ['age', 'visits']
        """
        columns = tuple(NumberColumn(name, ".", fill, None, None) for name, fill in medians.items())
        return cls(columns, tuple(medians), ())

    def to_json(self) -> str:
        """The encoding as text, with its format version, for `from_json`.

        >>> json.loads(Encoding.of_numbers({"age": 40.0}).to_json())["columns"][0]["fill"]
        40.0
        """
        columns = [
            {"kind": "text" if isinstance(rule, TextColumn) else "number", **asdict(rule)}
            for rule in self.columns
        ]
        return json.dumps({"version": TABLE_ENCODING, **asdict(self), "columns": columns})

    @classmethod
    def from_json(cls, text: str) -> "Encoding":
        """Read a saved encoding.

        Args:
            text: What `to_json` gave, in this release or an earlier one.

        Raises:
            TableError: If the text is damaged, or from a newer release.

        >>> encoding = Encoding.of_numbers({"age": 40.0})
        >>> Encoding.from_json(encoding.to_json()) == encoding
        True
        """
        what = "the saved column encoding"
        try:
            saved = json.loads(text)
            try:
                checked_version(saved["version"], TABLE_ENCODING, what)
            except ValueError as refusal:
                raise TableError(str(refusal)) from None
            # Version 1 lacks `marks_blanks` and `any_case`, whose defaults are what it did.
            kinds = {"number": NumberColumn, "text": TextColumn}
            columns = tuple(kinds[rule.pop("kind")](**rule) for rule in saved["columns"])
            lists = (tuple(saved[key]) for key in ("file_columns", "targets", "missing"))
            return cls(columns, *lists)
        except TableError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise TableError(f"{what} is damaged ({error!r})") from error


def encode(
    encoding: Encoding, table: Table, progress: bool
) -> tuple[np.ndarray, dict[str, np.ndarray], list[str]]:
    """The features, each column's values as read, and notes. The columns pair up with the rules."""
    width = len(encoding.feature_names)
    limits.check(width, f"features ({width:,}; see --max-levels and --drop)", limits.MAX_COLUMNS)
    limits.check_shape(len(table.rows), width)
    x = np.zeros((len(table.rows), width))
    tally: Tally = defaultdict(Counter)
    values, start = {}, 0
    pairs = list(zip(encoding.columns, table.columns, strict=True))
    for rule, column in tracked(pairs, "Encoding", "column", progress):
        end = start + len(rule.feature_names)
        values[rule.name] = rule.encode(table, column, x[:, start:end], tally)
        start = end
    notes = [
        f"{action}: {listed((name for name, _ in (+counts).most_common()), counts)}."
        for action, counts in tally.items()
        if counts.total()
    ]
    return x, values, notes

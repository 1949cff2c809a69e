"""What a column holds: numbers, categories, or something that is no feature."""

from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables.declared import Declared
from ksieb_torch.tables.numbers import parse_numbers
from ksieb_torch.tables.stamps import days_and_seconds, is_placeholder
from ksieb_torch.tables.table import Column, Table, name_words

_SAMPLE = 1000
_MOST_LEVELS = 100_000
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
MONTH_STARTS = {
    "jan": "j[aä]n|ene|gen",
    "feb": "f[eé][bv]",
    "mar": "m[aä]r|mrt",
    "apr": "a[pbv]r",
    "may": "m[ae][yigj]",
    "jun": "jui?n|giu",
    "jul": "jui?l|lug",
    "aug": "a[ugo][goû]",
    "sep": "se[pt]",
    "oct": "o[ckut]t",
    "nov": "nov",
    "dec": "d[eéi][czs]",
}
# Between a day and a year, a word that merely starts like a month will do, in many languages.
_ANY_MONTH = rf"({'|'.join(MONTH_STARTS.values())})\pL{{0,7}}\.?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_GAP = r"([-/., ]+| de | of )"
TIME_OF_DAY = r"\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]\.?m\.?)? ?([a-z]{1,4})? ?([+-]\d\d?(:?\d\d)?)?"
_DATE = "|".join(
    [
        r"\d{4}[-/.] ?\d\d?[-/.] ?\d\d?\.?",
        r"\d\d?[-/]\d\d?[-/](\d\d|\d{4})|\d\d?\. ?\d\d?\. ?\d{4}|\d\d\.\d\d\.\d\d",
        r"(19|20)\d\d[-/](0\d|1[0-2]|w\d\d(-\d)?)|(0?\d|1[0-2])/(19|20)\d\d",
        r"(19|20)\d{6}t\d{4,6}z?",
        r"\d{4}[年년] ?\d\d?[月월]( ?\d\d?[日일])?",
        rf"{_DAY}{_GAP}?({_MONTH}|{_ANY_MONTH}{_GAP}?\d{{2,4}})",
        rf"(\d{{4}}{_GAP})?{_MONTH}{_GAP}({_DAY}( {TIME_OF_DAY})?{_GAP})?\d{{1,4}}",
    ]
)
_TIME_AFTER_DATE = rf"(t|,? +| at |:){TIME_OF_DAY}| \d\d?\.\d\d(\.\d\d)?"
_MOMENT = rf"(?i)^((\pL{{2,10}}\.?,? )?({_DATE})({_TIME_AFTER_DATE})?|{TIME_OF_DAY})$"
_PLAIN_NUMBER = r"^-?\d+([.,]\d+)?$"
_NUMBER_WITH_UNIT = r"^[-+]?\d[\d.,]* ?[\pL°][\pL/²³.]{0,7}$"
_DATE_WORDS = {"date", "datetime", "timestamp", "datum", "fecha", "dob", "ts", "dt"}
_ID_WORDS = {"id", "uuid", "guid", "uid", "userid", "rowid", "itemid"}
_SERIAL_WORDS = {"no", "nr", "number", "key", "code", "idx", "#"}


class Kind(Enum):
    """The values of the kinds that are left out are the reasons that the notes give."""

    NUMBER = "numbers"
    TEXT = "text"
    DATE = "dates or times"
    IDENTIFIER = "identifiers or free text"
    EMPTY = "empty"
    FORMULAS = "formulas with no stored value"
    INDEX = "the rows' index or tag"
    CONSTANT = "text with one value"


def kind_of(table: Table, column: Column, max_levels: int, picked: bool) -> Kind:
    """A column that the user `picked` is never taken for a date or an identifier."""
    sample = column.cells.drop_null()[:_SAMPLE].cast(pa.string())
    if not len(sample):
        return Kind.FORMULAS if column.declared is Declared.FORMULAS else Kind.EMPTY
    if column.categorical:
        return Kind.TEXT
    if not picked and _spells_dates(sample):
        return Kind.DATE
    values = None if column.declared is Declared.TEXT else _numbers(table, column, sample)
    if values is not None and not len(values):
        return Kind.EMPTY
    if picked:
        return Kind.TEXT if values is None else Kind.NUMBER
    words = name_words(column.name)
    if column.declared is Declared.INDEX and not _named_id(words):
        return Kind.INDEX
    if values is None:
        return _text_kind(table, column, sample, words, max_levels)
    return _number_kind(column, values, words, max_levels)


def is_date(column: Column) -> bool:
    """Whether it holds dates or times, by its first cells and its name."""
    sample = column.cells.drop_null()[:_SAMPLE].cast(pa.string())
    if not len(sample) or _spells_dates(sample):
        return bool(len(sample))
    values, words = parse_numbers(sample, column.decimal or ".")
    finite = values[np.isfinite(values)]
    return bool(len(finite)) and not words.any() and _are_dates(finite, name_words(column.name))


def _spells_dates(sample: pa.ChunkedArray) -> bool:
    # The short pattern spares most columns the long one, which is slow to compile.
    return _share(sample, _PLAIN_NUMBER) < 0.2 and _share(sample, _MOMENT) > 0.8


def _share(sample: pa.ChunkedArray, pattern: str) -> float:
    return pc.mean(pc.match_substring_regex(sample, pattern)).as_py()


def _numbers(table: Table, column: Column, sample: pa.ChunkedArray) -> np.ndarray | None:
    """The finite values, or `None` for text. A few words among measurements are an error."""
    if parse_numbers(sample, column.decimal or ".")[1].mean() > 0.9:
        return None
    values, words = column.numbers()
    values = values[np.isfinite(values)]
    if not words.any():
        return values
    share = len(values) / (len(values) + words.sum())
    varied = len(np.unique(values)) > min(10, len(values) / 2)
    if varied and share > (0.5 if (values % 1).any() else 0.8):
        raise table.cell_error(
            column,
            words,
            "is not a number, though most of the column is; mend it, name it with --missing, or "
            "pass the column to --text or --drop",
        )
    return None


def _named_id(words: list[str]) -> bool:
    return bool(words) and not _ID_WORDS.isdisjoint((words[0], words[-1]))


def _text_kind(
    table: Table, column: Column, sample: pa.ChunkedArray, words: list[str], max_levels: int
) -> Kind:
    count = len(column.cells) - column.cells.null_count
    distinct = pc.count_distinct(column.cells).as_py()
    if _named_id(words) and distinct > max_levels:
        return Kind.IDENTIFIER
    scattered = 2 < distinct == count or distinct > max(max_levels, min(count / 2, _MOST_LEVELS))
    if (scattered or distinct > max_levels) and _share(sample, _NUMBER_WITH_UNIT) > 0.9:
        units = pc.replace_substring_regex(sample, r"^[-+\d., ]+", "")
        if pc.count_distinct(units).as_py() <= 2 and not _named_id(words):
            raise table.cell_error(
                column,
                pc.is_valid(column.cells).to_numpy(),
                "is a number with a unit; remove the units, or pass the column to --text or --drop",
            )
    return Kind.IDENTIFIER if scattered else Kind.TEXT


def _number_kind(column: Column, values: np.ndarray, words: list[str], max_levels: int) -> Kind:
    if _are_dates(values, words):
        return Kind.DATE
    if (values != np.floor(values)).any():
        return Kind.NUMBER
    ordered = np.unique(values)
    all_distinct = len(ordered) == len(values)
    if column.is_index and (all_distinct or len(ordered) > max_levels):
        return Kind.IDENTIFIER
    if _named_id(words):
        return Kind.IDENTIFIER if all_distinct or len(ordered) > max_levels else Kind.TEXT
    named_serial = words in (["index"], ["row"]) or not _SERIAL_WORDS.isdisjoint(words[-1:])
    counts_rows = len(values) >= 10 and np.ptp(values) < 1.1 * len(values)
    return Kind.IDENTIFIER if all_distinct and (named_serial or counts_rows) else Kind.NUMBER


def _are_dates(values: np.ndarray, words: list[str]) -> bool:
    """Days such as 20250301; or, if the name says so, spreadsheet day numbers and Unix times."""
    values = values[~is_placeholder(values)]
    if not len(values):
        return False
    if days_and_seconds(values) is not None:
        return True
    low, high = float(values.min()), float(values.max())
    named = not _DATE_WORDS.isdisjoint(words)
    if named and 10_000 < low <= high < 80_000:
        return True
    named = named or words[-1:] in (["time"], ["at"], ["created"], ["updated"])
    return named and any(3e8 * unit < low <= high < 4e9 * unit for unit in (1, 1e3, 1e6, 1e9))

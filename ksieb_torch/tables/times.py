"""A column of dates or times as numbers, however it is written."""

import re
import warnings
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables.kinds import MONTH_STARTS, TIME_OF_DAY
from ksieb_torch.tables.numbers import parse_numbers
from ksieb_torch.tables.stamps import days_and_seconds, is_placeholder
from ksieb_torch.tables.table import Column

HOUR = 3600
DAY = 24 * HOUR
_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = 25_569
_MOST_DAYS = 50_000
_CLOCK = (
    r"(?i)(?:^|\D)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d))?[.,\d]*"
    r" ?(?P<half>[ap]\.?m)?"
)
_DAY_WORD_YEAR = re.compile(r"(?<!\d)(\d\d?)(?: de |\W*)([^\W\d]{3,})(?: de |\W*)(\d{2,4})")


class _Order(NamedTuple):
    """Which part of a date such as 01/02/03 comes first: by default, the month."""

    day_first: bool = False
    year_first: bool = False


_ORDERS = (_Order(), _Order(day_first=True), _Order(year_first=True))


class Times(NamedTuple):
    values: np.ndarray
    """NaN where there is none."""
    in_seconds: bool
    """Whether they count seconds from 1970, or from midnight. If not, they give only an order."""
    is_alphabetical: bool = False
    """Whether that order is the alphabet's, for text that could not be read as dates."""


def times_of(column: Column, is_date: bool) -> Times:
    """Small numbers are dates only if the column ``is_date``, as its name may show."""
    cells = column.cells
    if not parse_numbers(cells.drop_null()[:100], column.decimal or ".")[1].any():
        return _of_numbers(column.numbers(".")[0], is_date)
    for kind in (pa.timestamp("ns"), pa.timestamp("ns", "UTC")):
        with suppress(pa.ArrowException):
            # A cast that fails is slow, so a few cells try it first.
            cells.drop_null()[:100].cast(kind)
            nanoseconds = cells.cast(kind).cast(pa.int64())
            return Times(pc.divide(nanoseconds, 10**9).to_numpy().astype(float), True)
    distinct = pc.unique(cells)
    found = _of_text(distinct)
    return found._replace(values=found.values[pc.index_in(cells, distinct).to_numpy()])


def _of_numbers(values: np.ndarray, is_date: bool) -> Times:
    values = np.where(np.isfinite(values), values, np.nan)
    dated = np.where(is_placeholder(values), np.nan, values)
    known = ~np.isnan(dated)
    # This comes first, because 2025030114 would also pass for a Unix time.
    if is_date and (parts := days_and_seconds(dated[known])):
        days, seconds = parts
        dated[known] = _midnights_of_numbers(days) + seconds
        return Times(dated, True)
    low, high = np.nanmin(dated, initial=np.inf), np.nanmax(dated, initial=-np.inf)
    for unit in (1, 1e3, 1e6, 1e9):
        if 3e8 * unit < low <= high < 4e9 * unit:
            return Times(dated / unit, True)
    if not is_date:
        return Times(values, False)
    if high < 1e5:
        return Times(np.round((dated - _SPREADSHEET_EPOCH) * DAY), True)
    return Times(_midnights_of_numbers(dated), True)


def _midnights_of_numbers(days: np.ndarray) -> np.ndarray:
    distinct, codes = np.unique(days, return_inverse=True)
    return _midnights([f"{day:.0f}" for day in distinct])[codes]


def _of_text(cells: pa.Array) -> Times:
    """A date is read once, and the times of day apart from it. A zone is ignored."""
    cells = _with_colons(cells)
    dates = pc.replace_substring_regex(cells, rf"(?i)(t|,? +| at |:|^){TIME_OF_DAY}", " ")
    days = pc.unique(dates)
    midnights = _midnights(days.to_pylist()) if len(days) <= _MOST_DAYS else np.full(1, np.nan)
    if np.isnan(midnights).sum() > len(midnights) / 5 + days.null_count:
        ranks = pc.rank(cells, tiebreaker="dense").to_numpy().astype(float)
        ranks[cells.is_null().to_numpy(False)] = np.nan
        return Times(ranks, in_seconds=False, is_alphabetical=True)
    clock = pc.extract_regex(cells, _CLOCK).flatten()
    hour, minute, second = map(_whole, clock[:3])
    half = pc.fill_null(pc.utf8_lower(clock[3]), "")
    in_halves = pc.not_equal(half, "").to_numpy(False)
    hour = np.where(in_halves, hour % 12 + 12 * pc.starts_with(half, "p").to_numpy(False), hour)
    since_midnight = hour * HOUR + minute * 60 + second
    return Times(midnights[pc.index_in(dates, days).to_numpy()] + since_midnight, True)


def _with_colons(cells: pa.Array) -> pa.Array:
    """Danish and Finnish spreadsheets write 14.30 after the date."""
    cells = pc.replace_substring_regex(cells, r"(\d \d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3")
    return pc.replace_substring_regex(cells, r"(\d \d\d?)\.(\d\d)$", r"\1:\2")


def _whole(digits: pa.Array) -> np.ndarray:
    return pc.utf8_lpad(pc.fill_null(digits, ""), 1, "0").cast(pa.int64()).to_numpy()


def _midnights(dates: list[str | None]) -> np.ndarray:
    """Month, day or year comes first, whichever makes the log's span shortest."""
    readings = [np.array([_midnight(date, order) for date in dates]) for order in _ORDERS]
    return min(readings, key=lambda days: np.fmax.reduce(days) - np.fmin.reduce(days))


def _midnight(date: str | None, order: _Order) -> float:
    from dateutil.parser import parse

    if date is None or not date.strip():
        return np.nan if date is None else 0.0
    spelled = re.sub(r"[年년月월] ?(?=\d)", "-", _in_english(date)).strip("日일月월 ")
    with suppress(ValueError, OverflowError), warnings.catch_warnings(action="ignore"):
        moment = parse(
            spelled,
            default=datetime(2000, 1, 1),
            dayfirst=order.day_first and not re.match(r"\d{4}", spelled),
            yearfirst=order.year_first,
            ignoretz=True,
        )
        return (moment - _EPOCH).total_seconds()
    return np.nan


def _in_english(date: str) -> str:
    """The parser knows only English months. A weekday before the date is let go."""
    if found := _DAY_WORD_YEAR.search(date):
        day, word, year = found.groups()
        for month, start in MONTH_STARTS.items():
            if re.match(start, word.lower()):
                return f"{day} {month} {year}"
    return date

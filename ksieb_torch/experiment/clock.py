"""Finding the column that says when each row got its arm."""

import numpy as np

from ksieb_torch.experiment.question import NONE
from ksieb_torch.experiment.rows import Clock
from ksieb_torch.tables import TableError
from ksieb_torch.tables.kinds import is_date
from ksieb_torch.tables.messages import listed, quoted
from ksieb_torch.tables.table import Column, Table, name_words
from ksieb_torch.tables.times import DAY, HOUR, Times, times_of

PLAIN = {"date", "time", "datetime", "timestamp", "day", "ts", "dt", "at", "on", "utc", "event"}
PLAIN |= {"assigned", "assignment", "exposed", "exposure", "sent", "logged", "visit", "datum"}
# The arm may move such a date, or it tells nothing of the experiment's course.
UNFIT = {"last", "end", "ended", "until", "next", "closed", "updated", "expiry", "expires", "due"}
UNFIT |= {"cancelled", "canceled", "churn", "churned", "paid", "converted", "conversion", "return"}
UNFIT |= {"delivered", "delivery", "opened", "clicked", "completed", "finished", "birth", "dob"}
MOST_BLANK = 0.05


def find_clock(
    whole: Table, free: list[Column], asked: str | None, notes: list[str]
) -> Clock | None:
    """The column ``asked`` for, or else the likeliest column of dates among the ``free`` ones."""
    if asked is not None and asked.lower() == NONE and asked not in whole.names:
        return None
    dates = [column for column in free if is_date(column)]
    if asked is not None:
        column = whole.find(asked, "--time")
        times = times_of(column, is_date(column))
        if not _varies(times):
            raise TableError(f"--time {quoted(column.name)} has fewer than two times")
        return _clock(column, times, free, dates, notes)
    for column in sorted(dates, key=lambda each: not PLAIN.issuperset(name_words(each.name))):
        if UNFIT.intersection(name_words(column.name)):
            continue
        times = times_of(column, is_date=True)
        is_time_of_day = len(dates) > 1 and _is_time_of_day(times)
        if _varies(times) and np.isnan(times.values).mean() <= MOST_BLANK and not is_time_of_day:
            notes.append(
                f"Took {quoted(column.name)} for the time. --time names another column, and "
                f"--time {NONE} takes none."
            )
            return _clock(column, times, free, dates, notes)
    if varied := [each.name for each in dates if len(each.cells.unique()) > 1]:
        notes.append(f"If {listed(varied)} says when each row got its arm, name it with --time.")
    return None


def _clock(
    column: Column, times: Times, free: list[Column], dates: list[Column], notes: list[str]
) -> Clock:
    if times.is_alphabetical:
        notes.append(
            f"Could not read {quoted(column.name)} as dates, so its values are in alphabetical "
            "order. If that is not their order in time, write them as 2025-03-01, or as numbers."
        )
    return Clock(column.name, _with_hours(column, times, free, dates, notes))


def _varies(times: Times) -> bool:
    return bool(np.fmax.reduce(times.values) > np.fmin.reduce(times.values))


def _is_time_of_day(times: Times) -> bool:
    return (
        times.in_seconds and 0 <= np.fmin.reduce(times.values) <= np.fmax.reduce(times.values) < DAY
    )


def _with_hours(
    column: Column, times: Times, free: list[Column], dates: list[Column], notes: list[str]
) -> Times:
    """Whole days, with the time of day that another column may hold."""
    if not times.in_seconds or np.nan_to_num(times.values % DAY).any():
        return times
    for other in (each for each in free if each.name != column.name):
        if name_words(other.name) == ["hour"]:
            part = Times(other.numbers(".")[0] * HOUR, in_seconds=True)
        elif any(other is each for each in dates) and PLAIN.issuperset(name_words(other.name)):
            part = times_of(other, is_date=True)
        else:
            continue
        if _is_time_of_day(part):
            notes.append(f"Took the time of day from {quoted(other.name)}; --drop leaves it out.")
            return times._replace(values=times.values + np.nan_to_num(part.values))
    return times

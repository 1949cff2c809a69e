"""The column whose rows belong together, such as a user or a store, and what is odd about it."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.experiment.question import NONE, Remarks
from ksieb_torch.experiment.rows import Codes
from ksieb_torch.experiment.strata import LEAST_MIXED
from ksieb_torch.tables import TableError
from ksieb_torch.tables.kinds import Kind, kind_of
from ksieb_torch.tables.messages import counted, listed, quoted
from ksieb_torch.tables.table import Column, Table, name_words

PEOPLE = {"user", "userid", "uid", "customer", "client", "visitor", "member", "account", "person"}
PEOPLE |= {"patient", "player", "student", "subscriber", "household", "cookie", "participant"}
GROUPS = {"session", "store", "shop", "school", "clinic", "cluster", "team", "unit"}
IDS = {"id", "uuid", "guid"}
SUFFIXES = {"no", "nr", "number", "key", "code", "name", "hash", "#"}
NEARLY_ALL = 0.95
FEWEST_REPEATS = 20
MOST_STAND_INS = 3
_STAND_IN = re.compile(
    r"(?i).*(anon|guest|unknown|undefined|logged.?out|signed.?out|not.?(set|signed|logged)).*"
    r"|-1|[-0. ]+|none|null|nan?|n/a"
)


class _Candidate(NamedTuple):
    """The least of these is the likeliest unit."""

    mixes_arms: bool
    not_a_person: bool
    values: int
    name: str


def find_unit(
    whole: Table, context: Table, asked: str | None, arm: Codes, max_levels: int, notes: list[str]
) -> Column | None:
    """The column ``asked`` for, or else an identifier among the ``context`` that repeats."""
    if asked is None:
        return _likeliest(context, arm, max_levels, notes)
    if asked.lower() == NONE and asked not in whole.names:
        return None
    column = whole.find(asked, "--unit")
    if pc.count_distinct(column.cells).as_py() < 2:
        raise TableError(
            f"--unit {quoted(column.name)} has fewer than two values, which leaves nothing to "
            "compare; name a column such as a user's or a store's identifier"
        )
    return column


def unit_labels(column: Column) -> Codes:
    """Each row's rank among the column's values, or -1 where it has none."""
    ranks = pc.rank(column.cells, tiebreaker="dense").to_numpy().astype(np.int64)
    return np.where(pc.is_null(column.cells).to_numpy(), -1, ranks)


def without_stand_ins(column: Column, labels: Codes, arm: Codes, remarks: Remarks) -> Codes:
    """The labels, less any that stands for everyone who is not known."""
    sizes = np.bincount(labels[labels >= 0])
    if np.count_nonzero(sizes) < FEWEST_REPEATS:
        return labels
    ordinary = np.sort(sizes)[-MOST_STAND_INS - 1]
    for label in np.flatnonzero(sizes >= max(3 * ordinary, FEWEST_REPEATS)):
        own = labels == label
        value = column.cells[int(own.argmax())].as_py()
        is_named = bool(_STAND_IN.fullmatch(str(value)))
        if not is_named and sizes[label] < max(10 * ordinary, 0.01 * len(labels)):
            continue
        others = (labels >= 0) & ~own
        others_keep_arm = (
            _crossing(labels[others], arm[others])[labels[others]].mean() < LEAST_MIXED
        )
        lead = (
            f"One {quoted(column.name)}, {quoted(value)}, has {counted(int(sizes[label]), 'row')}"
        )
        if np.ptp(arm[own]) and (is_named or others_keep_arm):
            labels = np.where(own, -1, labels)
            remarks.warnings.append(
                f"{lead}, and seems to stand for all who are not known. Each of them was taken by "
                f"itself; to take them together, pass {quoted(column.name)} to --keep."
            )
        else:
            remarks.warnings.append(
                f"{lead}, which count as one unit and widen the intervals. If it stands for all "
                "who are not known, remove its rows."
            )
    return labels


def warn_of_crossing(name: str, labels: Codes, arm: Codes, remarks: Remarks) -> None:
    """Where units were given an arm whole, name those that were logged under several."""
    known = labels >= 0
    crossing = _crossing(labels[known], arm[known])
    if crossing.any() and crossing[labels[known]].mean() < LEAST_MIXED:
        count, total = int(crossing.sum()), len(np.unique(labels[known]))
        remarks.warnings.append(
            f"Of {counted(total, 'value')} of {quoted(name)}, {count:,} ({count / total:.1%}) came "
            "under more than one arm. Each row counts for the arm that it names, which draws the "
            "arms together if such a unit has one outcome."
        )


def _crossing(labels: Codes, arm: Codes) -> np.ndarray:
    """For each label, whether it has more than one arm."""
    one_arm = np.zeros(labels.max(initial=0) + 1, np.int64)
    one_arm[labels] = arm
    return np.bincount(labels, one_arm[labels] != arm, len(one_arm)) > 0


def _likeliest(context: Table, arm: Codes, max_levels: int, notes: list[str]) -> Column | None:
    found = (_candidate(context, column, arm, max_levels) for column in context.columns)
    if not (candidates := sorted(filter(None, found))):
        return None
    first, *others = candidates
    also = f" So do those of {listed(each.name for each in others)}." if others else ""
    notes.append(
        f"Took {quoted(first.name)} for the unit, as its {counted(first.values, 'value')} "
        f"repeat.{also} --unit names another column, and --unit {NONE} takes each row by itself."
    )
    return context.find(first.name, "--unit")


def _candidate(table: Table, column: Column, arm: Codes, max_levels: int) -> _Candidate | None:
    words = name_words(column.name)
    has_id = not IDS.isdisjoint(words[:1] + words[-1:])
    stem = [word for word in words if word not in IDS | SUFFIXES]
    is_person = not PEOPLE.isdisjoint(stem) and (has_id or len(stem) == 1)
    is_named = has_id or is_person or (len(stem) == 1 and stem[0] in GROUPS)
    if not is_named and not _has_many_names(table, column, max_levels):
        return None
    labels = unit_labels(column)
    labels, arm = labels[labels >= 0], arm[labels >= 0]
    values, n_arms = len(np.unique(labels)), int(arm.max(initial=0)) + 1
    repeats = len(labels) - values
    # With one value for each arm, it is the arm under another name.
    mixed = len(np.unique(labels * n_arms + arm)) - values
    if not repeats or values < 2 or (values <= n_arms and not mixed):
        return None
    keeps_arm = mixed <= (1 - NEARLY_ALL) * min(values, repeats) and repeats >= FEWEST_REPEATS
    # A few values that each see several arms, such as three country codes, are a feature.
    if is_named:
        is_unit = values > max_levels or keeps_arm or (is_person and has_id)
    else:
        is_unit = keeps_arm or values > repeats
    return _Candidate(not keeps_arm, not is_person, values, column.name) if is_unit else None


def _has_many_names(table: Table, column: Column, max_levels: int) -> bool:
    cells = column.cells
    if not pa.types.is_string(cells.type) or column.is_index:
        return False
    if pc.count_distinct(cells).as_py() <= max_levels:
        return False
    if not pc.any(pc.match_substring_regex(cells[:1000], r"\pL{2}|^\pL")).as_py():
        return False
    try:
        return kind_of(table, column, max_levels, picked=False) in (Kind.TEXT, Kind.IDENTIFIER)
    except TableError:
        return False  # The encoding reports it, unless the user has dropped the column.

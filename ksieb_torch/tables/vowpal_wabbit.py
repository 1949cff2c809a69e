"""Vowpal Wabbit's text format for contextual bandits: one line a decision, or one block."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby, islice

import numpy as np
import pyarrow as pa

from ksieb_torch.tables import limits
from ksieb_torch.tables.declared import Declared
from ksieb_torch.tables.encoding import Encoding, NumberColumn
from ksieb_torch.tables.messages import TableError, listed, tracked
from ksieb_torch.tables.offers import offer
from ksieb_torch.tables.records import (
    Columns,
    Line,
    errors_in,
    first_lines,
    line_error,
    numbered_lines,
)
from ksieb_torch.tables.table import Grid
from ksieb_torch.tables.vw_features import FeatureReader
from ksieb_torch.tables.vw_lines import NUMBER, Example, parse_example

_RECORDS = ("arm", "reward", "propensity", "tag", "offers")
# No feature's name has a bar, so these cannot be overwritten by one.
_RECORD_KEYS = tuple(f"|{name}" for name in _RECORDS)
# A time of day, in a table with bars between its fields, has no such last part.
_FULL_LABEL = re.compile(
    rf"[^|]*(?<!\S)[^\s:]+:{NUMBER}:(0?\.\d+|1(\.0*)?|\d(\.\d+)?[eE]-\d+)(\s[^|]*)?\|"
)
_OTHER_LINE = re.compile(
    rf"\s*((ccb|slates) [^|]*|'\S+\s*)?\|.*[\s:].*[^|]$"
    rf"|\s*\d+(:{NUMBER})*\s[^|]*\|.*[^\s\d:]:[-\d.]"
    r"|\s*\d+( \d+)+ \|[^|]*$"
)

Decision = tuple[Line, Example]


def is_vowpal_wabbit(data: bytes, skip: int) -> bool:
    lines = first_lines(data, skip, 50)
    fitting = [_FULL_LABEL.match(line) or _OTHER_LINE.match(line) for line in lines if "|" in line]
    return 2 * sum(map(bool, fitting)) > len(lines) or any(map(_FULL_LABEL.match, lines[:1]))


def read_vowpal_wabbit(data: bytes, skip: int, saved: Encoding | None, progress: bool) -> Grid:
    """A `saved` encoding says which features are text, and which are 0 if no line has them."""
    in_blocks = _is_in_blocks(numbered_lines(data, skip))

    def decisions(title: str) -> Iterator[Decision]:
        lines = tracked(numbered_lines(data, skip), title, "line", progress, data.count(b"\n"))
        return _from_blocks(lines) if in_blocks else _from_lines(lines)

    features, gathered = FeatureReader(saved), Columns(len(data))
    for line, example in decisions("Surveying"):
        with errors_in(line):
            features.survey(example.features)
    for line, (label, tag, _, text, offered) in decisions("Reading"):
        own = (label.action, 0.0 - label.cost, label.probability) if label else (None,) * 3
        with errors_in(line):
            known = zip(_RECORD_KEYS, (*own, tag, offer(offered)), strict=True)
            gathered.add(dict([*known, *features.read(text)]))

    columns = gathered.finish()[0]
    found = ((name, columns.pop(key)) for name, key in zip(_RECORDS, _RECORD_KEYS, strict=True))
    records = {name: cells for name, cells in found if cells.null_count < len(cells)}
    offers = records.pop("offers", None)
    if "arm" not in records and saved is None:
        raise TableError("no line has a contextual bandit's label, action:cost:probability")
    notes = ["Took each reward as minus its cost, and each absent number as 0."]
    if saved and (absent := _absent_columns(saved, columns, gathered.n_rows, len(data))):
        notes.append(f"No line has these features of the policy: {listed(absent)}.")
        columns |= absent
    declared = {len(records) - 1: Declared.INDEX} if "tag" in records else {}
    for position, (name, cells) in enumerate(columns.items(), len(records)):
        if pa.types.is_string(cells.type):
            declared[position] = Declared.TEXT
        else:
            columns[name] = cells.fill_null(0.0)
    form = "Vowpal Wabbit" + ", a block for each decision" * in_blocks
    cells = [*records.values(), *columns.values()]
    grid = Grid(form, [*records, *columns], cells, notes, declared=declared, offers=offers)
    return replace(grid, every_row_counts=True, no_text=("",))


def _absent_columns(
    saved: Encoding, found: dict[str, pa.ChunkedArray], rows: int, size: int
) -> dict[str, pa.ChunkedArray]:
    absent = [rule for rule in saved.columns if rule.name not in found and rule.name != "tag"]
    if found and len(absent) == len(saved.columns):
        return {}  # Other names throughout are a mistake, which the matching of columns explains.
    limits.check_sparse(rows, len(found) + len(absent), size)
    zeros, blank = pa.chunked_array([np.zeros(rows)]), pa.chunked_array([pa.nulls(rows, "string")])
    return {rule.name: zeros if isinstance(rule, NumberColumn) else blank for rule in absent}


def _parsed(line: Line) -> Decision:
    try:
        return line, parse_example(line[1])
    except TableError as error:
        raise line_error(line, error) from error


def _blocks(lines: Iterable[Line]) -> Iterator[list[Decision]]:
    for filled, block in groupby(lines, lambda line: bool(line[1].strip())):
        if filled:
            # One line too many is enough to refuse the block, and keeps it small.
            yield list(map(_parsed, islice(block, limits.MAX_ARMS + 2)))


def _is_in_blocks(lines: Iterable[Line]) -> bool:
    """Whether it is a log for `--cb_adf`: a line for each action, and at most one has a label."""
    blocks = list(islice(_blocks(islice(lines, 2000)), 20))
    if any(example.shared for block in blocks for _, example in block):
        return True
    labels = [sum(example.label is not None for _, example in block) for block in blocks]
    return len(blocks) > 1 and len(blocks[0]) > 1 and max(labels) == 1


def _from_lines(lines: Iterable[Line]) -> Iterator[Decision]:
    for line, example in (_parsed(line) for line in lines if line[1].strip()):
        if example.shared:
            raise line_error(line, "it is a shared line, in a log that has one line a decision")
        yield line, example


def _from_blocks(lines: Iterable[Line]) -> Iterator[Decision]:
    """The shared line is the context, and an action is named by its features."""
    arms: set[str] = set()
    for block in _blocks(lines):
        opening, context = block[0]
        actions = block[context.shared :]
        names = [" ".join(action.features.replace("|", " ").split()) for _, action in actions]
        label = None
        for name, (line, action) in zip(names, actions, strict=True):
            if action.shared or (label and action.label):
                raise line_error(line, "a new decision starts here, with no empty line before it")
            label = action.label._replace(action=name) if action.label else label
        arms = arms or set(names)
        if not names or len(names) != len(arms) or set(names) != arms or "" in arms:
            raise line_error(
                opening,
                "a --cb_adf log is read only if each decision offers the same actions, each with "
                "the same features of its own; for other candidates, use KSiegeRanker from Python",
            )
        yield (
            opening,
            Example(label, context.tag, False, context.features if context.shared else ""),
        )

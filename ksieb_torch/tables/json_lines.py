"""JSON Lines: one object a line. Nested objects give dotted names."""

import json
import re
from typing import Any

from ksieb_torch.tables import decision_service, limits
from ksieb_torch.tables.declared import Declared, declared_text
from ksieb_torch.tables.messages import TableError, counted, listed, quoted, tracked
from ksieb_torch.tables.offers import offer
from ksieb_torch.tables.records import Columns, Value, first_lines, line_error, numbered_lines
from ksieb_torch.tables.table import Grid

_OPENING = re.compile(r'\s*(\[\s*)?(\{\s*("|\}|$)|(?<=\[)$)')
# No field can have this name, as it is half of a surrogate pair.
_OFFERS = "\ud800"
_SURROGATE = re.compile(r"\\u[dD]")


def is_json(data: bytes, skip: int) -> bool:
    """The later lines count too, so that a bad first one is refused by its number."""
    lines = first_lines(data, skip, 50)
    # A table with tabs may have JSON, unquoted, in its first column.
    objects = [line for line in lines if _OPENING.match(line) and "\t" not in line]
    return any(map(_OPENING.match, lines[:1])) or 2 * len(objects) > len(lines)


def read_json_lines(data: bytes, skip: int, progress: bool) -> Grid:
    gathered, lists = Columns(len(data)), dict[str, None]()
    lines = numbered_lines(data, skip)
    has_events, skipped = None, 0
    for line in tracked(lines, "Reading", "line", progress, data.count(b"\n")):
        if line[1].strip():
            record: dict[str, Value] = {}
            try:
                fields = _object(line[1])
                if has_events is None:
                    has_events = _has_events(fields, data)
                if has_events:
                    if (event := decision_service.event_of(fields)) is None:
                        skipped += 1
                        continue
                    fields = event.fields
                    record[_OFFERS] = offer(event.offered)
                _flatten(fields, "", record, lists)
                gathered.add(record)
            except TableError as error:
                raise line_error(line, error) from error
            except RecursionError as error:
                raise line_error(line, "it is nested too deeply") from error

    columns, mixed = gathered.finish()
    offers = columns.pop(_OFFERS, None)
    # A null in the place of an object stands for all of its fields.
    parents = {name[: dot.start()] for name in columns for dot in re.finditer(r"\.", name)}
    kept = {
        name: cells
        for name, cells in columns.items()
        if name not in lists and not (name in parents and cells.null_count == len(cells))
    }
    names = list(kept)
    text = declared_text(list(kept.values()))
    declared = {i: Declared.TEXT for i in text if names[i] not in mixed}
    notes = [f"Left out (lists): {listed(lists)}."] if lists else []
    if lists and not kept:
        raise TableError(f"the file holds only lists, {listed(lists)}; write one object a row")
    if has_events:
        notes.append(decision_service.NOTE)
    if skipped:
        notes.append(f"Skipped {counted(skipped, 'line')} with no decision to learn from.")
    form = "Vowpal Wabbit's JSON" if has_events else "JSON Lines"
    cells = list(kept.values())
    return Grid(form, names, cells, notes, declared=declared, no_text=("",), offers=offers)


def _has_events(first: dict[str, Any], data: bytes) -> bool:
    """A decision service's log may open with a reward that came after its event had closed."""
    is_late_reward = "RewardValue" in first and b'"_label_cost"' in data
    return is_late_reward or (decision_service.is_event(first) and "arm" not in first)


def _object(text: str) -> dict[str, Any]:
    advice = "JSON Lines has one whole object on each line"
    try:
        # Files that were joined end to end keep their byte order marks.
        parsed = json.loads(text.lstrip("\ufeff"))
        if _SURROGATE.search(text):
            json.dumps(parsed, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at")
        raise TableError(f"it is not JSON ({reason} at column {error.colno}); {advice}") from error
    except UnicodeEncodeError as error:
        raise TableError("it has half of a Unicode surrogate pair") from error
    except ValueError as error:
        raise TableError("it has a number with too many digits") from error
    if not isinstance(parsed, dict):
        raise TableError(f"it is not an object; {advice}")
    return parsed


def _flatten(
    fields: dict[str, Any], prefix: str, record: dict[str, Value], lists: dict[str, None]
) -> None:
    for key, value in fields.items():
        name, kind = prefix + key, type(value)
        if len(name) > limits.MAX_NAME_LENGTH:
            raise limits.too_large("characters in a name", limits.MAX_NAME_LENGTH)
        if kind is dict:
            _flatten(value, f"{name}.", record, lists)
        elif kind is list:
            lists[name] = None
            limits.check_shape(0, len(lists))
        elif name in record:
            raise TableError(f"it gives {quoted(name)} twice, once nested and once with a dot")
        else:
            if kind is str and len(value) > limits.MAX_FIELD_BYTES:
                raise limits.too_large("bytes in one field", limits.MAX_FIELD_BYTES)
            record[name] = ("true" if value else "false") if kind is bool else value

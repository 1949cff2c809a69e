"""Vowpal Wabbit's JSON, and that of its decision service: one event a line, with a cost."""

import sys
from typing import Any, NamedTuple

from ksieb_torch.tables.messages import TableError, quoted

NOTE = "Took each reward as minus '_label_cost', and named each action by its id or its text."
_IDS = ("id", "name", "_tag")
_OTHER_PROBLEMS = ("_outcomes", "_slots", "_label_ca")

Fields = dict[str, Any]


class Event(NamedTuple):
    fields: Fields
    """The arm, reward, propensity and time, where it has them; then the context."""
    offered: list[str]


def is_event(line: Fields) -> bool:
    context = line.get("c", line)
    return "_label_cost" in line or (isinstance(context, dict) and "_multi" in context)


def event_of(line: Fields) -> Event | None:
    """``None`` for a line that is no decision, or one that the service says not to learn."""
    if not is_event(line) or line.get("_skipLearn"):
        return None
    context = line["c"] if isinstance(line.get("c"), dict) else line
    if any(key in part for key in _OTHER_PROBLEMS for part in (line, context)):
        raise TableError("logs of slates, conditional bandits or continuous actions cannot be read")
    actions = context.get("_multi", [])
    if not isinstance(actions, list) or not all(isinstance(each, dict) for each in actions):
        raise TableError("'_multi' must be a list of actions, each an object")
    names = _names(actions)
    fields: Fields = {}
    if "_label_cost" in line:
        fields["arm"] = _chosen(line, names)
        fields["reward"] = 0.0 - _number(line, "_label_cost")
        if "_label_probability" in line:
            fields["propensity"] = _number(line, "_label_probability")
    if context is not line and "Timestamp" in line:
        fields["timestamp"] = line["Timestamp"]
    for key, value in _features(context).items():
        fields[f"c.{key}" if key in ("arm", "reward", "propensity", "timestamp") else key] = value
    ranked = line.get("a") if context is not line else None
    if names and isinstance(ranked, list) and ranked:
        return Event(fields, [_action(names, number, "a") for number in ranked])
    return Event(fields, names)


def _features(fields: Fields) -> Fields:
    """Vowpal Wabbit skips names that start with `_`, and reads a list of objects as one object."""
    kept: Fields = {}
    for key, value in fields.items():
        if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
            value = {name: inner for each in value for name, inner in each.items()}
        if not key.startswith("_"):
            kept[key] = _features(value) if isinstance(value, dict) else value
    return kept


def _names(actions: list[Fields]) -> list[str]:
    """By the first of these that tells them apart: an id, their text, their place from 1."""
    leaves = [_leaves({"_tag": action.get("_tag")} | _features(action)) for action in actions]
    by_id = [[str(value) for key, value in each if key.lower() in _IDS][:1] for each in leaves]
    by_text = [[value for _, value in each if isinstance(value, str)] for each in leaves]
    for words in (by_id, by_text):
        names = [" ".join(each).strip() for each in words]
        if all(names) and len(set(names)) == len(names):
            return names
    return [str(place) for place in range(1, len(actions) + 1)]


def _leaves(fields: Fields) -> list[tuple[str, Any]]:
    return [
        leaf
        for key, value in fields.items()
        for leaf in (_leaves(value) if isinstance(value, dict) else [(key, value)])
        if leaf[1] is not None
    ]


def _chosen(line: Fields, names: list[str]) -> str:
    if names and "_labelIndex" in line:
        return _action(names, _number(line, "_labelIndex") + 1, "_labelIndex")
    number = _number(line, "_label_Action" if "_label_Action" in line else "_label_action")
    return _action(names, number, "_label_Action") if names else f"{number:.0f}"


def _action(names: list[str], place: Any, key: str) -> str:
    if place not in range(1, len(names) + 1):
        raise TableError(f"{quoted(key)} points to none of its {len(names)} actions")
    return names[int(place) - 1]


def _number(line: Fields, key: str) -> float:
    value: Any = line.get(key)
    if type(value) not in (int, float) or not abs(value) < sys.float_info.max:
        raise TableError(f"{quoted(key)} must be a finite number")
    return float(value)

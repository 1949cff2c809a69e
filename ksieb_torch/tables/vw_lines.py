"""The lines of Vowpal Wabbit's text format: `action:cost:probability 'tag |namespace features`."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from ksieb_torch.tables import limits
from ksieb_torch.tables.messages import TableError, quoted

NUMBER = r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_IS_NUMBER = re.compile(NUMBER).fullmatch
_STARTS_AS_NUMBER = re.compile(r"(?i)[-+]?(\.?[0-9]|(nan|inf|infinity)$)|$").match
_OTHER_PROBLEMS = {
    "ccb": "conditional contextual bandits",
    "slates": "slates",
    "ca": "continuous actions",
}


class Label(NamedTuple):
    action: str
    cost: float
    probability: float | None


class Example(NamedTuple):
    label: Label | None
    tag: str | None
    shared: bool
    features: str
    """All that follows the first bar."""
    offered: tuple[str, ...] = ()
    """The actions on offer, if the line lists any beside its label's."""


def parse_example(text: str) -> Example:
    head, bar, features = text.partition("|")
    if not bar:
        raise TableError("it has no '|', which opens the features in Vowpal Wabbit's format")
    words, tag = head.split(), None
    if words and words[0] in _OTHER_PROBLEMS:
        raise TableError(f"logs of {_OTHER_PROBLEMS[words[0]]} cannot be read")
    if shared := words[:1] == ["shared"]:
        del words[0]
    if words and words[-1].startswith("'"):
        tag = words.pop()[1:]
    elif words and not head[-1].isspace():
        tag = words.pop()
        if not words and re.fullmatch(rf"[0-9]+(:{NUMBER}){{1,2}}", tag):
            raise TableError("a label that touches the '|' is only a tag; put a space between them")
    labels = [_label(word) for word in words if ":" in word]
    if len(labels) > 1:
        raise TableError("it has costs for several actions, where a bandit's log has one")
    for word in words:
        if ":" not in word and not word.isdecimal():
            raise TableError(
                f"{quoted(word)} is neither action:cost:probability nor a tag, which starts with "
                "an apostrophe or touches the '|'; a bandit's label takes no weight"
            )
    offered = [word for word in words if ":" not in word]
    if offered:
        offered += [label.action for label in labels]
    return Example(labels[0] if labels else None, tag, shared, features, tuple(offered))


def parse_features(text: str) -> Iterator[tuple[str, float | str]]:
    """Each feature's dotted name, and its value: a number, or the word in `city:paris`."""
    for section in text.split("|"):
        words, prefix, scale, unnamed = section.split(), "", 1.0, 0
        if words and not section[0].isspace():
            namespace, colon, weight = words.pop(0).partition(":")
            prefix = namespace and f"{namespace}."
            scale = _number(weight, f"weight of {quoted(namespace)}") if colon else 1.0
        for word in words:
            name, colon, value = word.partition(":")
            if not name:
                name, unnamed = str(unnamed), unnamed + 1
            if len(prefix) + len(word) > limits.MAX_NAME_LENGTH:
                raise limits.too_large("characters in a feature", limits.MAX_NAME_LENGTH)
            if not colon:
                yield prefix + name, scale
            elif _STARTS_AS_NUMBER(value):
                yield prefix + name, scale * _number(value, "value")
            else:
                yield prefix + name, value


def _label(word: str) -> Label:
    action, cost, *rest = word.split(":", 2)
    if not action:
        raise TableError(f"the label {quoted(word)} has no action")
    probability = _number(rest[0], "probability") if rest else None
    if probability is not None and not 0 < probability <= 1:
        raise TableError(f"the probability {quoted(rest[0])} must lie in (0, 1]")
    return Label(action, _number(cost, "cost"), probability)


def _number(text: str, what: str) -> float:
    if not _IS_NUMBER(text) or not math.isfinite(number := float(text)):
        raise TableError(f"the {what}, {quoted(text)}, is not a finite number")
    return number

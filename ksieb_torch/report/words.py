"""Names, numbers and warnings as a reader sees them, on the page and in the terminal."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ksieb_torch.plots.labels import shortened

_NUMBER = re.compile(r"(\d[\d,]*\d|\d)")


class Finding(NamedTuple):
    lead: str
    detail: str
    caution: bool = False


class SharedWarning(NamedTuple):
    arms: list[str]
    text: str


def named(names: Sequence[str], most: int = 4, word: str = "and") -> str:
    """A list of names for a sentence.

    >>> named(["a", "b", "c"]), named(["a", "b", "c"], most=1)
    ("'a', 'b' and 'c'", "'a' and 2 more")
    """
    shown = [f"'{shortened(name, 60)}'" for name in names[:most]]
    if len(names) > most:
        shown.append(f"{len(names) - most:,} more")
    return joined(shown, word)


def joined(phrases: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def number(value: float) -> str:
    """Three significant digits, and whole numbers in full.

    >>> number(0.003), number(0.9), number(12345.6), number(0)
    ('0.00300', '0.900', '12,346', '0')
    """
    if value == 0 or 99.95 <= abs(value) < 1e15:
        return f"{value:z,.0f}"
    return f"{value:#.3g}"


def signed(value: float) -> str:
    return "+" * (value > 0) + number(value)


def bounds(value: Mapping[str, Any]) -> str:
    """An interval, whose infinite ends are ``None`` in a summary."""
    if value["lower"] is None or value["upper"] is None:
        return "unbounded"
    return f"{number(value['lower'])} to {number(value['upper'])}"


def shared_warnings(diagnostics: Mapping[str, Mapping[str, Any]]) -> list[SharedWarning]:
    """Each kind of warning once. Where the arms' counts differ, it gives their range."""
    kinds: dict[tuple[str, ...], dict[str, list[str]]] = defaultdict(dict)
    for arm, found in diagnostics.items():
        for warning in found["warnings"]:
            parts = _NUMBER.split(warning)
            kinds[tuple(parts[::2])][arm] = parts[1::2]
    merged = []
    for phrases, counts in kinds.items():
        ranges = [_range(column) for column in zip(*counts.values(), strict=True)]
        text = "".join(a + b for a, b in zip(phrases, [*ranges, ""], strict=True))
        merged.append(SharedWarning(list(counts), text))
    return merged


def whom(arms: Sequence[str], n_arms: int) -> str:
    """The subject of a warning."""
    if len(arms) == n_arms:
        return "Every arm"
    return f"{'Arm' if len(arms) == 1 else 'Each of the arms'} {named(arms)}"


def _range(counts: Sequence[str]) -> str:
    ordered = sorted(set(counts), key=lambda count: int(count.replace(",", "")))
    return ordered[0] if len(ordered) == 1 else f"{ordered[0]} to {ordered[-1]}"

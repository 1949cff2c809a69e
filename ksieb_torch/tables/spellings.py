"""Arms and levels that were typed in more than one way: `Email`, `email` and `Ｅｍａｉｌ`."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables import limits
from ksieb_torch.tables.levels import level_key
from ksieb_torch.tables.messages import counted, quoted
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.table import Column, name_key

_MOST_SHOWN = 4
_NO_WIDTH = dict.fromkeys((0x200B, 0x2060, 0xFEFF))
# The full-width and half-width forms of East Asian keyboards.
_OTHER_WIDTH = re.compile("[\uff01-\uffee]+")


def with_one_spelling(
    column: Column, known: Sequence[str] | None, options: ReadOptions, notes: list[str]
) -> Column:
    """Give each arm its most common spelling, or the one among a policy's `known` arms."""
    if options.exact_arms:
        return column
    column, changes = _respelled(column, known, _without_spaces)
    notes += _note(column, changes, "letter case or spaces. --exact-arms")
    return column


def with_one_case(column: Column, known: Sequence[str] | None, notes: list[str]) -> Column:
    """The same for a feature's levels, in which a space counts."""
    column, changes = _respelled(column, known, _plain)
    notes += _note(column, changes, "letter case or width. --exact-levels")
    return column


def _respelled(
    column: Column, known: Sequence[str] | None, key: Callable[[str], str]
) -> tuple[Column, dict[str, str]]:
    if not pa.types.is_string(column.cells.type):
        return column, {}
    distinct, counts = pc.value_counts(column.cells).flatten()
    if len(distinct) > 10 * limits.MAX_ARMS:
        return column, {}  # It is refused or left out as it is.
    spellings = distinct.to_pylist()
    ranked = sorted((-n, s) for n, s in zip(counts.to_pylist(), spellings, strict=True) if s)
    alike = defaultdict(list)
    for name in [spelling for _, spelling in ranked] if known is None else known:
        alike[key(name)].append(name)

    changes = {}
    for _, spelling in ranked:
        choices = alike[key(spelling)][: 1 if known is None else None]
        if len(choices) == 1 and level_key(choices[0]) != level_key(spelling):
            changes[spelling] = choices[0]
    if not changes:
        return column, {}
    respelled = pa.array([changes.get(spelling, spelling) for spelling in spellings], pa.string())
    return replace(column, cells=respelled.take(pc.index_in(column.cells, distinct))), changes


def _note(column: Column, changes: dict[str, str], difference: str) -> list[str]:
    if not changes:
        return []
    shown = [f"{quoted(old)} as {quoted(new)}" for old, new in changes.items()][:_MOST_SHOWN]
    if more := len(changes) - len(shown):
        shown.append(counted(more, "more spelling"))
    return [
        f"In {quoted(column.name)}, read {', '.join(shown)}: they differ only in {difference} "
        "keeps them apart."
    ]


def _plain(name: str) -> str:
    return name_key(_OTHER_WIDTH.sub(_usual_width, name.translate(_NO_WIDTH)))


def _usual_width(found: re.Match[str]) -> str:
    return unicodedata.normalize("NFKC", found[0])


def _without_spaces(name: str) -> str:
    """A space between digits stays, as `1 2` is not `12`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", _plain(name))

"""Arms that were typed in more than one way: `Email`, `email` and `E mail`."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from ksieb_torch.tables import limits
from ksieb_torch.tables.levels import level_key
from ksieb_torch.tables.messages import counted, quoted
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.table import Column, name_key

_MOST_SHOWN = 4
# Characters of no width go, and the full-width ones of East Asian keyboards become ASCII.
_PLAIN = dict.fromkeys((0x200B, 0x2060, 0xFEFF)) | {c + 0xFEE0: c for c in range(0x21, 0x7F)}


def with_one_spelling(
    column: Column, known: Sequence[str] | None, options: ReadOptions, notes: list[str]
) -> Column:
    """Give each arm its most common spelling, or the one among a policy's `known` arms."""
    if options.exact_arms or not pa.types.is_string(column.cells.type):
        return column
    distinct, counts = pc.value_counts(column.cells).flatten()
    if len(distinct) > 10 * limits.MAX_ARMS:
        return column  # It is refused as it is.
    spellings = distinct.to_pylist()
    ranked = sorted((-n, s) for n, s in zip(counts.to_pylist(), spellings, strict=True) if s)
    alike = defaultdict(list)
    for name in [spelling for _, spelling in ranked] if known is None else known:
        alike[_plain(name)].append(name)

    changes = {}
    for _, spelling in ranked:
        choices = alike[_plain(spelling)][: 1 if known is None else None]
        if len(choices) == 1 and level_key(choices[0]) != level_key(spelling):
            changes[spelling] = choices[0]
    if not changes:
        return column
    shown = [f"{quoted(old)} as {quoted(new)}" for old, new in changes.items()][:_MOST_SHOWN]
    if more := len(changes) - len(shown):
        shown.append(counted(more, "more spelling"))
    notes.append(
        f"In {quoted(column.name)}, read {', '.join(shown)}: they differ only in letter case or "
        "spaces. --exact-arms keeps them apart."
    )
    respelled = pa.array([changes.get(spelling, spelling) for spelling in spellings], pa.string())
    return replace(column, cells=respelled.take(pc.index_in(column.cells, distinct)))


def _plain(name: str) -> str:
    """A space between digits stays, as `1 2` is not `12`."""
    return re.sub(r"(?<!\d) | (?!\d)", "", name_key(name.translate(_PLAIN)))

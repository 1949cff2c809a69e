"""A policy's named columns, and where each stands once it has been read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

ID, NUMBER, OFFSET = "id", "number", "offset"
MOST_COLUMNS = 250
CONSTANT = "constant"
"""The name of the one feature of a policy that has no dense column. It is always zero."""

Kinds = Mapping[str, str | int]


class Column(NamedTuple):
    name: str
    kind: str
    """``ID``, ``OFFSET``, or ``NUMBER`` for a vector too."""
    width: int
    is_vector: bool
    of_candidates: bool
    is_dense: bool
    """Whether it is among the stack's features."""
    start: int = 0
    """Its first place among the ids, or among the numbers."""

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + self.width)


@dataclass(frozen=True)
class Columns:
    """Each choice has some ids, and some numbers: first the dense ones, and then the *extra* ones.

    Arms share one dense row. So where there are arms, the candidates' numbers are extra, and the
    arm's own number is one more id.
    """

    declared: tuple[Column, ...]
    has_arms: bool

    @classmethod
    def of(cls, context: Kinds | None, candidates: Kinds | None, has_arms: bool) -> "Columns":
        columns = [
            *_checked("context", context, of_candidates=False, are_dense=True),
            *_checked("candidates", candidates, of_candidates=True, are_dense=not has_arms),
        ]
        for name in (context or {}).keys() & (candidates or {}).keys():
            raise ValueError(f"the column {name!r} is in both context and candidates")
        if not (candidates or (has_arms and context)):
            raise ValueError(f"{'context' if has_arms else 'candidates'} must name some columns")
        if len(columns) > MOST_COLUMNS:
            raise ValueError(f"there can be {MOST_COLUMNS} columns; give many numbers as a vector")

        next_id = next_dense = 0
        next_extra = max(sum(column.width for column in columns if column.is_dense), 1)
        placed = []
        for column in columns:
            if column.kind == ID:
                placed.append(column._replace(start=next_id))
                next_id += 1
            elif column.is_dense:
                placed.append(column._replace(start=next_dense))
                next_dense += column.width
            else:
                placed.append(column._replace(start=next_extra))
                next_extra += column.width
        return cls(tuple(placed), has_arms)

    @cached_property
    def feature_names(self) -> list[str]:
        """Of the dense numbers."""
        names = [
            f"{column.name}[{j}]" if column.is_vector else column.name
            for column in self.declared
            if column.is_dense
            for j in range(column.width)
        ]
        return names or [CONSTANT]

    @cached_property
    def n_ids(self) -> int:
        return sum(column.kind == ID for column in self.declared) + self.has_arms

    @cached_property
    def n_extra(self) -> int:
        return sum(one.width for one in self.declared if one.kind != ID and not one.is_dense)

    @property
    def arm(self) -> Column:
        return Column("arm", ID, 1, False, True, False, self.n_ids - 1)

    def of_ids(self, name: str) -> Column:
        ids = {column.name: column for column in self.declared if column.kind == ID}
        if name not in ids:
            known = f"one of {', '.join(map(repr, ids))}" if ids else "of ids, and there is none"
            raise ValueError(f"column must be {known}; got {name!r}")
        return ids[name]


def plain_kinds(kinds: Kinds | None) -> dict[str, str | int]:
    """As JSON holds them."""
    return {name: one if isinstance(one, str) else int(one) for name, one in (kinds or {}).items()}


def _checked(argument: str, kinds: Any, *, of_candidates: bool, are_dense: bool) -> list[Column]:
    if not isinstance(kinds := {} if kinds is None else kinds, Mapping):
        raise ValueError(f"{argument} must be a dict from names to kinds; got {kinds!r}")
    columns = []
    for name, kind in kinds.items():
        is_vector = isinstance(kind, Integral) and not isinstance(kind, bool) and int(kind) >= 1
        if not (isinstance(name, str) and (is_vector or kind in (ID, NUMBER, OFFSET))):
            raise ValueError(
                f'{argument} must give each name "{ID}", "{NUMBER}", "{OFFSET}" or the length of '
                f"a vector; got {name!r}: {kind!r}"
            )
        width = int(kind) if is_vector else 1
        kind = NUMBER if is_vector else kind
        is_dense = are_dense and kind == NUMBER
        columns.append(Column(name, kind, width, is_vector, of_candidates, is_dense))
    return columns

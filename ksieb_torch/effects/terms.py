"""Which effects a policy has. A new kind is a function, and an entry in ``EFFECTS``."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

from ksieb_torch.data.columns import ID, NUMBER, OFFSET, Column, Columns

FIRST_VARIANCE = 0.1
"""Of a weight, until its term has shown its own: in logits, or in variances of the noise."""
OFFSET_PRIOR = 0.7, 0.1
"""The mean and the variance of what an offset adds for each of its own deviations."""
MOST_PRODUCTS = 1024
"""Two vectors are crossed in every pair of places, if that makes no more than these."""


class Term(NamedTuple):
    """A weight for each pair of values of two columns. ``None`` stands for a constant 1.

    An id picks a weight, and a number multiplies one.
    """

    left: Column | None
    right: Column | None
    places: list[tuple[int, int]]
    """Within the two columns."""
    mean: float = 0.0
    variance: float = FIRST_VARIANCE
    learns_variance: bool = True

    @property
    def is_of_candidates(self) -> bool:
        """Whether it can differ between the choices of one request."""
        return any(column and column.of_candidates for column in (self.left, self.right))


Effect = Callable[[Columns], Iterator[Term]]


def main_effects(columns: Columns) -> Iterator[Term]:
    """Of each id, and of each number that the stack does not see."""
    for column in columns.declared:
        if column.kind != OFFSET and not column.is_dense:
            yield alone(column)


def crosses(columns: Columns) -> Iterator[Term]:
    """Of each of the context's columns with each of the candidate's."""
    crossed = [column for column in columns.declared if column.kind != OFFSET]
    context = [column for column in crossed if not column.of_candidates]
    candidates = [column for column in crossed if column.of_candidates]
    for left, right in product(context, candidates):
        if ID in (left.kind, right.kind) or left.width * right.width <= MOST_PRODUCTS:
            yield Term(left, right, list(product(range(left.width), range(right.width))))
        elif left.width == right.width:
            yield Term(left, right, [(j, j) for j in range(left.width)])
    # The stack has each arm's slopes on the context's numbers already.
    for left in context:
        if columns.has_arms and left.kind != NUMBER:
            yield Term(left, columns.arm, [(0, 0)])


def offsets(columns: Columns) -> Iterator[Term]:
    """How far to trust an existing model's score."""
    mean, variance = OFFSET_PRIOR
    for column in columns.declared:
        if column.kind == OFFSET:
            yield alone(column)._replace(mean=mean, variance=variance, learns_variance=False)


EFFECTS: tuple[Effect, ...] = (main_effects, crosses, offsets)


def terms_of(columns: Columns) -> list[Term]:
    return [term for effect in EFFECTS for term in effect(columns)]


def alone(column: Column) -> Term:
    if column.of_candidates:
        return Term(None, column, [(0, j) for j in range(column.width)])
    return Term(column, None, [(j, 0) for j in range(column.width)])

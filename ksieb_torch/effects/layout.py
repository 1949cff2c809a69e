"""From a row's ids and numbers to the keys of its weights, and their multipliers."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.columns import ID, Column, Columns
from ksieb_torch.effects.terms import Term, terms_of
from ksieb_torch.functional.hashing import mix
from ksieb_torch.functional.tensors import from_host

COLUMN_BITS = 255
"""The last byte of a code holds its column's number."""
LARGEST_MULTIPLIER = 6.0


def code(value: Tensor, column: Tensor | int) -> Tensor:
    """56 bits of an id's hash, or of a number's place, and then its column's number."""
    return mix(value) & ~COLUMN_BITS | column


def key(left: Tensor, right: Tensor) -> Tensor:
    """Of the weight for two codes. Given ``left``, the same function gives ``right`` back."""
    return mix(left) ^ right


def soft_clip(z: Tensor) -> Tensor:
    """It keeps the order of wild values, and little of their size."""
    return z * (1 + (z / LARGEST_MULTIPLIER).square()).rsqrt()


class Wiring(NamedTuple):
    """A row's *inputs* are a constant 1, its ids and its numbers. A weight joins two of them."""

    column: Tensor
    """Of each input. The constant's is 0."""
    left: Tensor
    """``[m]``, as are the rest."""
    right: Tensor
    term: Tensor
    differs: Tensor
    """1 where the weight can differ between the choices of one request."""

    def codes(self, ids: Tensor) -> tuple[Tensor, Tensor]:
        """The left and the right, ``[n, m]``."""
        places = torch.arange(len(self.column) - 1 - ids.shape[1], device=ids.device)
        values = torch.cat([pad(ids, (1, 0)), places.expand(ids.shape[0], -1)], 1)
        codes = code(values, self.column)
        return codes[:, self.left], codes[:, self.right]

    def multipliers(self, standardised: Tensor) -> Tensor:
        """``[n, m]``, from the numbers ``[n, V]``."""
        ones = len(self.column) - standardised.shape[1]
        inputs = pad(soft_clip(standardised), (ones, 0), value=1.0)
        return inputs[:, self.left] * inputs[:, self.right]


class Layout:
    """What follows from the columns alone."""

    def __init__(self, columns: Columns) -> None:
        self.columns = columns
        self.terms = terms_of(columns)
        self.n_numbers = len(columns.feature_names) + columns.n_extra
        self._every_column = [None, *columns.declared, *[columns.arm] * columns.has_arms]
        numbers = np.zeros(1 + columns.n_ids + self.n_numbers, np.int64)
        for number, column in enumerate(self._every_column):
            start = self._first_input(column)
            numbers[start : start + (column.width if column else 1)] = number
        weights = [
            (
                self._first_input(term.left) + i,
                self._first_input(term.right) + j,
                t,
                term.is_of_candidates,
            )
            for t, term in enumerate(self.terms)
            for i, j in term.places
        ]
        self.arrays: tuple[NDArray[np.int64], ...] = (
            numbers,
            *np.array(weights, np.int64).reshape(-1, 4).T.copy(),
        )
        """The fields of a :class:`Wiring`."""
        self._term_at = np.zeros((len(self._every_column),) * 2, np.int64)
        for t, term in enumerate(self.terms):
            self._term_at[self.number_of(term.left), self.number_of(term.right)] = t

    def wiring(self, device: torch.device) -> Wiring:
        return Wiring(*(from_host(array, device) for array in self.arrays))

    def number_of(self, column: Column | None) -> int:
        return self._every_column.index(column)

    def terms_with(self, column: Column) -> list[tuple[int, Term]]:
        return [(t, one) for t, one in enumerate(self.terms) if column in (one.left, one.right)]

    def knows(self, codes: Tensor) -> Tensor:
        """Whether each is of one of the columns."""
        return codes & COLUMN_BITS < len(self._term_at)

    def term_of(self, left: Tensor, right: Tensor) -> Tensor:
        """The number of the term to which each pair of codes belongs."""
        return from_host(self._term_at, left.device)[left & COLUMN_BITS, right & COLUMN_BITS]

    def _first_input(self, column: Column | None) -> int:
        if column is None:
            return 0
        return 1 + column.start + (0 if column.kind == ID else self.columns.n_ids)


@lru_cache(64)
def layout_of(columns: Columns | None) -> Layout | None:
    """``None`` where there is no effect, as when all columns are an arm's dense features."""
    layout = Layout(columns) if columns else None
    return layout if layout and layout.terms else None

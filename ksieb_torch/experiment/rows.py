"""A log as arrays, in an order and in folds that owe nothing to the order of its file."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array = NDArray[np.float64]
Codes = NDArray[np.int64]

FOLDS = 5


class Source(NamedTuple):
    """A column of the log, and the features that it became."""

    name: str
    features: slice
    levels: tuple[str, ...] = ()
    """Of a text column. The first has no feature."""


@dataclass(frozen=True)
class Units:
    """Which rows belong together. Only whole units are independent of one another."""

    codes: Codes
    """Each row's unit, numbered from 0 without gaps."""

    @classmethod
    def of(cls, labels: Codes) -> Self:
        """A row with a negative label is a unit by itself."""
        own = labels.max() + 1 + np.arange(len(labels))
        return cls(np.unique_inverse(np.where(labels < 0, own, labels)).inverse_indices)

    @cached_property
    def count(self) -> int:
        return int(self.codes.max()) + 1

    def sums(self, values: Array) -> Array:
        """``[n, ...]`` values, summed within each unit."""
        return self._membership @ values

    @cached_property
    def _membership(self) -> csr_array:
        rows = len(self.codes)
        return csr_array((np.ones(rows), (self.codes, np.arange(rows))))


@dataclass(frozen=True)
class Rows:
    x: Array
    """``[n, d]``, where ``d`` may be 0."""
    gaps: NDArray[np.bool_]
    """``[n, k]``: where a number was missing, for each column that lacks any."""
    arm: Codes
    reward: Array
    propensity: Array | None
    unit: Codes
    """Each row's unit, ranked by its name; -1 for a row that stands alone."""
    arm_names: list[str]
    sources: list[Source]

    @cached_property
    def units(self) -> Units:
        return Units.of(self.unit)

    @cached_property
    def by_arm(self) -> list[Codes]:
        """The positions of each arm's rows."""
        ends = np.cumsum(np.bincount(self.arm, minlength=len(self.arm_names)))
        return np.split(np.argsort(self.arm, kind="stable"), ends[:-1])

    @cached_property
    def fold(self) -> Codes:
        """Units are dealt out as they come, arm by arm, so each fold has its share of each arm."""
        first = np.unique_all(self.units.codes).indices
        fold = np.empty_like(first)
        fold[np.lexsort((first, self.arm[first]))] = np.arange(len(first)) % FOLDS
        return fold[self.units.codes]

    def shuffle(self, seed: int) -> Codes:
        """A random order, which gives the same sequence of rows however they stood."""
        known = [] if self.propensity is None else [self.propensity]
        keys = [self.unit, self.arm, self.reward, *self.x.T, *self.gaps.T, *known]
        table = pa.table({str(number): key for number, key in enumerate(keys)})
        by_content = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        order = by_content.to_numpy().astype(np.int64)
        return order[np.random.default_rng(seed).permutation(len(order))]

    def take(self, order: Codes) -> Self:
        return replace(
            self,
            x=self.x[order],
            gaps=self.gaps[order],
            arm=self.arm[order],
            reward=self.reward[order],
            propensity=None if self.propensity is None else self.propensity[order],
            unit=self.unit[order],
        )

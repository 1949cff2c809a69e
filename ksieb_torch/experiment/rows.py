"""A log as arrays, in an order and in folds that owe nothing to the order of its file."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ksieb_torch.tables.times import Times

Array = NDArray[np.float64]
Codes = NDArray[Any]
"""Whole numbers, each of which stands for a row, an arm or a group."""

FOLDS = 5


class Source(NamedTuple):
    """A column of the log, and the features that it became."""

    name: str
    features: slice
    levels: tuple[str, ...] = ()
    """Of a text column. The first has no feature."""

    @property
    def has_blanks(self) -> bool:
        """Whether it is a number whose second feature marks a blank."""
        return not self.levels and self.features.stop - self.features.start == 2


class Role(Enum):
    PERIOD = auto()
    SHORT_PERIOD = auto()
    """One that is used only if the arms' shares change within the longer ones."""
    CYCLE = auto()
    """The hour of the day, or the weekday."""
    UNIT = auto()
    GROUP = auto()
    """A column with more levels than features can hold."""
    FEATURE = auto()
    CHANCE = auto()
    """An arm's estimated chance, in which case the ``column`` is that arm."""


class Grouping(NamedTuple):
    """The rows in groups, one for each ``noun`` of a ``column``, numbered from 0 without gaps."""

    column: str
    noun: str
    role: Role
    codes: Codes
    crossed_with: tuple[str, ...] = ()

    @property
    def is_period(self) -> bool:
        return self.role in (Role.PERIOD, Role.SHORT_PERIOD)

    @property
    def is_of_features(self) -> bool:
        return self.role in (Role.FEATURE, Role.CHANCE)


class Clock(NamedTuple):
    name: str
    times: Times
    has_turns: bool = False
    """Whether whole periods got one arm, so that none holds a comparison."""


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

    @property
    def are_groups(self) -> bool:
        return self.count < len(self.codes)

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
    arm: Codes
    reward: Array
    propensity: Array | None
    unit: Codes
    """Each row's unit, ranked by its name; -1 for a row that stands alone."""
    arm_names: list[str]
    sources: list[Source]
    offered: NDArray[np.bool_] | None = None
    """``[n, L]``, if some rows could not have every arm."""
    clock: Clock | None = None
    groupings: list[Grouping] = field(default_factory=list)
    """Causes that the features do not hold in full."""
    guardrails: dict[str, Array] = field(default_factory=dict)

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
        keys = [self.unit, self.arm, self.reward, *self.x.T, *known]
        keys += [self.clock.times.values] if self.clock else []
        keys += [*(each.codes for each in self.groupings), *self.guardrails.values()]
        table = pa.table({str(number): key for number, key in enumerate(keys)})
        by_content = pc.sort_indices(table, [(name, "ascending") for name in table.column_names])
        order = by_content.to_numpy().astype(np.int64)
        return order[np.random.default_rng(seed).permutation(len(order))]

    def take(self, order: Codes) -> Self:
        clock, groupings = self.clock, self.groupings
        if clock:
            clock = clock._replace(times=clock.times._replace(values=clock.times.values[order]))
        # Some groups are gone if not all rows are taken.
        codes = [np.unique_inverse(each.codes[order]).inverse_indices for each in groupings]
        return replace(
            self,
            x=self.x[order],
            arm=self.arm[order],
            reward=self.reward[order],
            propensity=None if self.propensity is None else self.propensity[order],
            unit=self.unit[order],
            offered=None if self.offered is None else self.offered[order],
            clock=clock,
            groupings=[
                each._replace(codes=new) for each, new in zip(groupings, codes, strict=True)
            ],
            guardrails={name: values[order] for name, values in self.guardrails.items()},
        )


def is_stated_split(propensity: Array | None, arm: Codes) -> bool:
    """Whether the propensities are given, and are one number for each arm."""
    if propensity is None:
        return False
    of_arm = np.zeros(arm.max() + 1)
    of_arm[arm] = propensity
    return bool((of_arm[arm] == propensity).all())

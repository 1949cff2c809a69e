"""For whom an arm does better: the columns with which its lift varies, and the lift along them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ksieb_torch.experiment.bins import binned
from ksieb_torch.experiment.rows import Array, Rows, Source, Units
from ksieb_torch.inference import Value
from ksieb_torch.inference.means import Mean

MOST_FOUND = 10
PARTS = 3
TAIL = 0.005
"""So much of each end of a column is drawn in, or a few far rows would decide its test."""


@dataclass(frozen=True)
class GroupLift(Value):
    """The lift among the ``rows`` whose column is as the ``label`` says."""

    label: str
    rows: int


class _Test(NamedTuple):
    source: Source
    columns: slice


class Modifiers:
    """Tests the terms of a lift for a slope or a bend along each number, and for text's levels."""

    def __init__(self, rows: Rows) -> None:
        self._rows, self._tests = rows, list[_Test]()
        blocks, start = [np.empty((0, len(rows.arm)))], 0
        for source in rows.sources:
            for block in _shapes(rows.x[:, source.features].T, source):
                self._tests.append(_Test(source, slice(start, start := start + len(block))))
                blocks.append(block)
        self._shapes = np.vstack(blocks)
        self._inverse_gram = np.linalg.pinv(self._shapes @ self._shapes.T, 1e-9, hermitian=True)

    def of(self, terms: Array, doubt: float) -> list[Source]:
        """The clearest first. If the lift is level, any is named with chance ``doubt`` at most.

        Each is tested beside those found before, so a column is not named for resembling one. It
        is also tested beside all the others, as two that move together can hide each other.
        """
        threshold, found = doubt / max(2 * len(self._tests), 1), list[_Test]()
        while len(found) < MOST_FOUND and (rest := [t for t in self._tests if t not in found]):
            evidence = self._evidence(terms, rest, found)
            if min(evidence)[0] < threshold:
                found.append(rest[evidence.index(min(evidence))])
                continue
            evidence = self._evidence(terms, rest, found, beside_all=True)
            hidden = [test for test, (p, _) in zip(rest, evidence, strict=True) if p < threshold]
            found += hidden[: MOST_FOUND - len(found)]
            break
        for test in list(found):
            others = [each for each in found if each != test]
            if others and self._evidence(terms, [test], others)[0][0] >= threshold:
                found = others
        return list({test.source.name: test.source for test in found}.values())

    def groups(self, terms: Array, source: Source, level: float) -> list[GroupLift]:
        """The lift at each level or value of a column, or in each third of it and its blanks."""
        codes, labels, _ = binned(self._rows.x[:, source.features], source, PARTS)
        lifts = []
        for code in np.unique(codes):
            inside = codes == code
            lift = Mean.of(terms[inside], Units.of(self._rows.unit[inside])).interval(level)
            label, count = labels[code], int(inside.sum())
            lifts.append(GroupLift(lift.estimate, lift.lower, lift.upper, label, count))
        return lifts

    def _evidence(
        self, terms: Array, tests: list[_Test], given: list[_Test], beside_all: bool = False
    ) -> list[tuple[float, float]]:
        """Each test's p-value; and less its statistic, to rank p-values that round to 0."""
        held = np.vstack([self._shapes[:0], *(self._shapes[test.columns] for test in given)])
        axes = _whitened(held)
        residual = terms - terms.mean() - (axes @ terms) @ axes
        if residual @ residual <= 1e-18 * (terms @ terms):
            return [(1.0, 0.0)] * len(tests)
        evidence = []
        for test in tests:
            block = self._own_part(test) if beside_all else self._shapes[test.columns]
            block = _whitened(block - (block @ axes.T) @ axes if given else block)
            parts = self._rows.units.sums((block * residual).T)
            total = parts.sum(0)
            sandwich = total @ np.linalg.pinv(parts.T @ parts, hermitian=True) @ total
            # Where a rare level has seen no reward, the sandwich takes it to have no noise.
            statistic = float(min(sandwich, total @ total / residual.var()))
            evidence.append((float(chdtrc(max(len(block), 1), statistic)), -statistic))
        return evidence

    def _own_part(self, test: _Test) -> Array:
        """Unit rows that span what the test's shapes have and no other shape does."""
        return _unit_rows(self._inverse_gram[test.columns] @ self._shapes)


def _shapes(features: Array, source: Source) -> list[Array]:
    """Blocks of centred unit rows, one block for each test of a column."""
    if source.levels:
        return _centred([features])
    if not source.has_blanks:
        return _centred(_slope_and_bend(features))
    # The shapes of the numbers are 0 on the blanks, which have a test of their own.
    known, blocks = features[1] == 0, _centred([features[1:]])
    for shape in _centred(_slope_and_bend(features[:1, known])):
        blocks.append(np.zeros((1, len(known))))
        blocks[-1][:, known] = shape
    return blocks


def _slope_and_bend(values: Array) -> list[Array]:
    if len(np.unique(values)) <= 2:
        return [values]
    low, middle, high = np.quantile(values, [TAIL, 0.5, 1 - TAIL])
    values = values.clip(low, high) if high > low else values
    return [values, np.abs(values - middle)] if low < middle < high else [values]


def _centred(blocks: list[Array]) -> list[Array]:
    return [_unit_rows(b - b.mean(1, keepdims=True)) for b in blocks if b.size and np.ptp(b) > 0]


def _unit_rows(block: Array) -> Array:
    block = block / np.abs(block).max(1, keepdims=True).clip(1e-300)
    return block / np.linalg.norm(block, axis=1, keepdims=True).clip(1e-300)


def _whitened(block: Array) -> Array:
    """Orthonormal rows that span the same space."""
    spread, axes = np.linalg.eigh(block @ block.T)
    kept = spread > 1e-9
    return (axes[:, kept] / np.sqrt(spread[kept])).T @ block

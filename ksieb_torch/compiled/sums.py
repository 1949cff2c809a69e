"""Features, predictions and sums over the held rows, for refits."""

import math
from typing import Any, NamedTuple

import numpy as np

from ksieb_torch.compiled.algebra import (
    ROWS_PER_SUM,
    add_products,
    dot,
    factorize,
    multiply,
    put,
    take,
)
from ksieb_torch.compiled.constants import N_LANDMARKS, ROUNDING
from ksieb_torch.compiled.features import (
    anchor_features,
    bumps,
    design_features,
    gather,
    regression_at,
    stacked,
    weigh,
)
from ksieb_torch.compiled.jit import entry, leaf
from ksieb_torch.compiled.lanes import WIDTH, Counts, Floats, load, panels, panels_for, store
from ksieb_torch.compiled.views import Design


class Anchors(NamedTuple):
    """Some arms' anchors, as ``Curves`` has them."""

    kernel: int
    anchor: Floats
    slope: Floats
    landmarks: Floats
    nystrom: Floats


class Blends(NamedTuple):
    """What takes some arms from their bases to their fitted values."""

    kernel: int
    least: float
    most: float
    lines: Floats
    kernel_coefficients: Floats
    landmarks: Floats
    curve_weight: Floats


@entry
def clipped_columns(table: Floats, centre: Floats, reach: Floats, columns: Floats) -> None:
    """Twin of ``held.clipped_columns``, with the robustness weights in the place of ``y``."""
    panel = panels(1, len(columns))[0]
    rows = np.empty(WIDTH, np.int64)
    for start in range(0, len(table), WIDTH):
        for lane in range(WIDTH):
            rows[lane] = min(start + lane, len(table) - 1)
        store(panel, len(columns) - 1, gather(table, rows, centre, reach, panel))
        put(panel, columns, start)


@entry
def design_gram(design: Design, columns: Floats, weights: Floats, gram: Floats) -> None:
    """Twin of ``Design.gram``, into zeros. ``weights [A, 2, n]``: responses, and roots."""
    size = gram.shape[1]
    work = panels(panels_for(ROWS_PER_SUM), size)
    spare = panels(3, size)
    for arm in range(len(columns)):
        n_rows = columns.shape[2]
        while n_rows and weights[arm, 1, n_rows - 1] == 0:
            n_rows -= 1
        for start in range(0, n_rows, ROWS_PER_SUM):
            count = min(n_rows - start, ROWS_PER_SUM)
            for block in range(panels_for(count)):
                take(columns[arm], start + block * WIDTH, spare[0])
                take(weights[arm], start + block * WIDTH, spare[1])
                design_features(design, spare[0], work[block], spare[2], count)
                weigh(work[block], size, load(spare[1], 0), load(spare[1], 1))
            add_products(gram[arm], work, count)


@entry
def design_values(design: Design, columns: Floats, coefficients: Floats, out: Floats) -> None:
    """Twin of ``Design.values``."""
    spare = panels(3, coefficients.shape[1] + 1)
    for arm in range(len(columns)):
        for start in range(0, columns.shape[2], WIDTH):
            take(columns[arm], start, spare[0])
            design_features(design, spare[0], spare[1], spare[2], columns.shape[2])
            store(spare[2], 0, dot(coefficients[arm], spare[1]))
            put(spare[2], out[arm], start)


@entry
def blend(blends: Blends, columns: Floats, base_and_offset: Floats, out: Floats) -> None:
    """Twin of ``StackSnapshot.predict``, given the base: the fitted values ``[A, 1, n]``."""
    work = panels(4, max(columns.shape[1], N_LANDMARKS))
    rows, given, lines, spare = work[0], work[1], work[2], work[3]
    limits = blends.least, blends.most
    for arm in range(len(columns)):
        for start in range(0, columns.shape[2], WIDTH):
            take(columns[arm], start, rows)
            take(base_and_offset[arm], start, given)
            multiply(blends.lines[arm], rows, lines, arm < 0)
            bumps(blends.kernel, load(lines, 0), blends.landmarks[arm], spare)
            link = load(lines, 1) + dot(blends.kernel_coefficients[arm, 0], spare)
            slope = load(lines, 2) + dot(blends.kernel_coefficients[arm, 1], spare)
            curve = link + slope * load(lines, 3)
            weight = blends.curve_weight[arm, 0]
            store(spare, 0, stacked(load(given, 0), curve, weight, load(given, 1), limits)[0])
            put(spare, out[arm], start)


@entry
def anchor_regressors(anchors: Any, columns: Floats, out: Floats) -> None:
    """Twin of ``Anchor.regressors``, for the first of the :class:`Anchors`."""
    spare = panels(3, len(out) + 1)
    for start in range(0, columns.shape[1], WIDTH):
        take(columns, start, spare[0])
        anchor_features(anchors.kernel, anchors, len(out[:0]), spare[0], spare[1], spare[2])
        put(spare[1], out, start)


@leaf
def _weigh_by_residuals(solver: Floats, copies: Floats, weighted: Floats, spare: Floats) -> None:
    """Twin of ``Sample.meat``, for one panel and before its products."""
    minus_residual, leverage = regression_at(solver, weighted, spare, WIDTH)
    store(spare, 0, minus_residual)
    store(spare, 1, leverage)
    for lane in range(min(len(copies), WIDTH)):
        pull = spare[1, lane] / copies[lane]
        pull = min(pull, 1 - ROUNDING) if pull <= 1 + ROUNDING else 0.0
        spare[0, lane] /= (1 - pull) * math.sqrt(copies[lane])
    weigh(weighted, len(solver), load(weighted, len(solver) - 1), load(spare, 0))


@entry
def weighted_gram(
    features: Floats, weights: Floats, solver: Floats, copies: Floats, gram: Floats
) -> None:
    """Twin of ``tensors.weighted_gram``, into zeros. Given a solver, of ``Operations.meat``."""
    size, n_rows = len(gram), weights.shape[1]
    work = panels(panels_for(ROWS_PER_SUM), size)
    spare = panels(1, size)[0]
    for start in range(0, n_rows, ROWS_PER_SUM):
        count = min(n_rows - start, ROWS_PER_SUM)
        for block in range(panels_for(count)):
            first = start + block * WIDTH
            take(features, first, work[block])
            take(weights, first, spare)
            weigh(work[block], size, load(spare, 0), load(spare, 1))
            if len(solver):
                _weigh_by_residuals(solver, copies[first:], work[block], spare)
        add_products(gram, work, count)


@entry
def factorize_all(systems: Floats, solvers: Floats, worked: Counts) -> None:
    """Twin of ``cholesky.factorize_``, into zeros."""
    for k in range(len(systems)):
        worked[k] = factorize(systems[k], solvers[k])

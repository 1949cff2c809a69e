"""Teaching the regressions some rows: the twin of ``Stack.learn``."""

from typing import NamedTuple

import numpy as np

from ksieb_torch.compiled import families
from ksieb_torch.compiled.algebra import ROWS_PER_SUM, add_products, dot, factorize, rank_one_update
from ksieb_torch.compiled.constants import JITTER_GROWTH, LEAST_JITTER
from ksieb_torch.compiled.features import (
    anchor_features,
    design_features,
    gather,
    regression_at,
    stacked,
    weigh,
)
from ksieb_torch.compiled.jit import entry, inlined, inner, leaf
from ksieb_torch.compiled.lanes import (
    WIDTH,
    Counts,
    Floats,
    load,
    panels,
    panels_for,
    shaped,
    sqrt,
    store,
    total,
)
from ksieb_torch.compiled.views import Model, Regression, Rows, Solver, Stacking

FEATURES_PER_UPDATE = 8
"""Refactorising m features costs about as much as m / 8 rank-one updates."""
SHOWN, AS_IF_FIRST, FACTOR, OFFSET, SAMPLE_WEIGHT, WEIGHT, FITTED, LEVERAGE, ROBUSTNESS = range(9)


class Work(NamedTuple):
    base: Floats
    line: Floats
    curved: Floats
    meat: Floats
    columns: Floats
    spare: Floats
    numbers: Floats
    stacking_sums: Floats


@inlined
def curve_weight(stacking: Stacking, arm: int) -> float:
    weight = stacking.sums[arm, 1, 0] / (stacking.sums[arm, 1, 1] + stacking.ridge[arm, 0])
    return min(max(weight, 0.0), 1.0)


@leaf
def _gather_labels(model: Model, rows: Rows, own: Counts, numbers: Floats) -> None:
    """All that is known of the ``own`` rows but ``x``. Spare lanes get no weight."""
    for number in range(len(numbers)):
        store(numbers, number, 1.0 if number == FACTOR else 0.0)
    for lane, row in enumerate(own):
        y = (rows.reward[row] - model.options.origin) / model.options.span
        numbers[SHOWN, lane] = numbers[AS_IF_FIRST, lane] = y
        numbers[OFFSET, lane] = rows.offset[row]
        numbers[SAMPLE_WEIGHT, lane] = rows.sample_weight[row]
        numbers[WEIGHT, lane] = rows.weight[row]
        position = rows.position[row]
        if position:
            numbers[FACTOR, lane] = model.positions.factor[position]
            numbers[AS_IF_FIRST, lane] -= model.positions.lift[position]


@leaf
def _weighted_panel(model: Model, rows: Rows, own: Counts, work: Work, block: int) -> None:
    """Predict one arm's ``own`` rows, and make each regression's weighted features of them."""
    is_binary = model.options.is_binary
    stack = model.stack
    curves = stack.curves
    winsoriser = model.history.features.winsoriser
    arm = rows.arm[own[0]]
    columns, spare, numbers = work.columns, work.spare, work.numbers
    _gather_labels(model, rows, own, numbers)
    y = load(numbers, AS_IF_FIRST) / load(numbers, FACTOR)
    offset = load(numbers, OFFSET)
    sample_weight = load(numbers, SAMPLE_WEIGHT)
    robustness = gather(rows.x, own, winsoriser.centre, winsoriser.reach, columns)

    design_features(stack.base.design, columns, work.base[block], spare, len(own))
    base, leverage = regression_at(stack.base.solver.matrix[arm], work.base[block], spare, len(own))
    variance = leverage * (stack.base.noise[()] * stack.base.scale[-1] * stack.base.scale[-1])
    fitted = curve = clipped = base
    curved = work.curved[block]
    if curves.anchored[arm]:
        anchor_features(model.options.kernel, curves, arm, columns, curved, spare)
        curve = 0.0 - dot(curves.solver.matrix[arm, len(curved) - 1], curved)
        limits = families.limits(is_binary, model.history.rewards)
        fitted, clipped = stacked(base, curve, curve_weight(stack.stacking, arm), offset, limits)

    seen = families.information(is_binary, fitted + offset, load(numbers, FACTOR))
    mode = families.mode(is_binary, fitted + offset, variance * seen * sample_weight, y)
    precision, response = families.linearise(is_binary, mode, y)
    response -= offset
    precision *= seen * robustness
    root = sqrt(precision * sample_weight)
    weigh(work.base[block], work.base.shape[1], response, root)
    if stack.has_surface:
        design_features(stack.line.design, columns, work.line[block], spare, len(own))
        weigh(work.line[block], work.line.shape[1], response, root)
    if curves.anchored[arm]:
        curve_root = sqrt(precision * load(numbers, WEIGHT))
        weigh(curved, len(curved), response, curve_root)
        for k in range(len(curved)):
            store(work.meat[block], k, load(curved, k) * (curve_root * (response - curve)))
        error = root * (response - base)
        correction = root * (clipped - base)
        work.stacking_sums[0] += total(error * error)
        work.stacking_sums[1] += total(error * correction)
        work.stacking_sums[2] += total(correction * correction)

    store(numbers, FITTED, fitted)
    store(numbers, LEVERAGE, leverage)
    store(numbers, ROBUSTNESS, robustness)
    for lane, row in enumerate(own):
        rows.fitted[row] = numbers[FITTED, lane]
        rows.leverage[row] = numbers[LEVERAGE, lane]
        rows.robustness[row] = numbers[ROBUSTNESS, lane]
        if is_binary and rows.robustness[row] > 0:
            whole = rows.fitted[row] + rows.offset[row]
            stack.stacking.deviance[arm] += families.binary_deviance(whole, numbers[SHOWN, lane])


@inner
def _solve(
    solver: Solver, arm: int, gram: Floats, prior: Floats, columns: Floats, count: int
) -> None:
    """Twin of ``RidgeSolver.learn``. A ``prior`` of one row is a diagonal."""
    size = len(gram)
    matrix = solver.matrix[arm]
    jitter = solver.jitter[arm, 0]
    if count <= min(max(1, size // FEATURES_PER_UPDATE), len(columns) * WIDTH):
        for row in range(count):
            rank_one_update(matrix, columns[row // WIDTH], row % WIDTH)
        return
    system = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            system[i, j] = gram[i, j]
        for j in range(size if len(prior) > 1 else 0):
            system[i, j] += prior[i, j]
        system[i, i] = (system[i, i] + (prior[0, i] if len(prior) == 1 else 0.0)) * (1 + jitter)
    if not factorize(system, matrix):
        solver.jitter[arm, 0] = min(max(jitter * JITTER_GROWTH, LEAST_JITTER), 1.0)


@inner
def _solve_regression(regression: Regression, arm: int, columns: Floats, count: int) -> None:
    _solve(regression.solver, arm, regression.gram[arm], regression.prior, columns, count)
    for k in range(regression.coefficients.shape[1]):
        regression.coefficients[arm, k] = -regression.solver.matrix[arm, -1, k]


@inner
def by_arm(arm: Counts, n_arms: int) -> tuple[Counts, Counts]:
    """The rows in order of their arms, and where each arm's end."""
    order = np.empty(len(arm), np.int64)
    ends = np.zeros(n_arms + 1, np.int64)
    for one in arm:
        ends[one + 1] += 1
    for one in range(n_arms):
        ends[one + 1] += ends[one]
    for row, one in enumerate(arm):
        order[ends[one]] = row
        ends[one] += 1
    return order, ends[:n_arms]


@inner
def _split(memory: Floats, count: int, height: int) -> tuple[Floats, Floats]:
    """So many panels from its start, and the rest."""
    return shaped(memory, (count, height, WIDTH)), memory[count * height :]


@inner
def fit_rows(model: Model, rows: Rows) -> None:
    """All are predicted before any is learned."""
    stack = model.stack
    base, line, curves = stack.base, stack.line, stack.curves
    replay = model.history.replay
    blocks = panels_for(min(len(rows.arm), ROWS_PER_SUM))
    all_held = True
    one = min(blocks, 1)
    size = len(base.prior)
    width = len(line.prior)
    curved = curves.gram.shape[1]
    # One allocation, as each costs about as much as a row's sums.
    heights = blocks * (size + width + 2 * curved) + width + max(size, curved) + ROBUSTNESS + 2
    memory = panels(one, heights)[0]
    for_base, memory = _split(memory, blocks, size)
    for_line, memory = _split(memory, blocks, width)
    for_curve, memory = _split(memory, blocks, curved)
    for_meat, memory = _split(memory, blocks, curved)
    spare_end = width + max(size, curved)
    columns, spare, numbers = memory[:width], memory[width:spare_end], memory[spare_end:-1]
    work = Work(for_base, for_line, for_curve, for_meat, columns, spare, numbers, memory[-1])
    for seen in replay.seen:
        all_held &= seen <= replay.capacity
    (order, ends) = by_arm(rows.arm, len(curves.anchored))
    first = 0
    for arm, end in enumerate(ends):
        if end == first:
            continue
        work.stacking_sums[0] = work.stacking_sums[1] = work.stacking_sums[2] = 0.0
        for start in range(first, end, ROWS_PER_SUM):
            own = order[start : min(start + ROWS_PER_SUM, end)]
            for block in range(panels_for(len(own))):
                _weighted_panel(model, rows, own[block * WIDTH : (block + 1) * WIDTH], work, block)
            add_products(base.gram[arm], work.base, len(own))
            if stack.has_surface:
                add_products(line.gram[arm], work.line, len(own))
            if curves.anchored[arm]:
                add_products(curves.gram[arm], work.curved, len(own))
                if not all_held:
                    add_products(curves.meat[arm], work.meat, len(own))
        _solve_regression(base, arm, work.base, end - first)
        if stack.has_surface:
            _solve_regression(line, arm, work.line, end - first)
        if curves.anchored[arm]:
            ridge = curves.ridge[arm : arm + 1]
            _solve(curves.solver, arm, curves.gram[arm], ridge, work.curved, end - first)
            for i in range(2):
                for j in range(2):
                    stack.stacking.sums[arm, i, j] += work.stacking_sums[i + j]
        first = end


@entry
def fit(model: Model, rows: Rows) -> None:
    fit_rows(model, rows)

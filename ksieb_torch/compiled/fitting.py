"""Teaching the regressions some rows: the twin of ``DefaultModel._learn_block``."""

from typing import NamedTuple

import numpy as np

from ksieb_torch.compiled import families
from ksieb_torch.compiled.algebra import add_products, dot, factorize, rank_one_update
from ksieb_torch.compiled.features import anchor_features, design_features, gather, predict, weigh
from ksieb_torch.compiled.jit import entry, inlined, inner, leaf
from ksieb_torch.compiled.lanes import (
    WIDTH,
    Counts,
    Floats,
    clamp,
    load,
    panels,
    panels_for,
    sqrt,
    store,
    total,
)
from ksieb_torch.compiled.state import Guard, Regression, Rewards, Solver, State
from ksieb_torch.functional.cholesky import JITTER_GROWTH, LEAST_JITTER
from ksieb_torch.functional.families.binary import MOST_LOGIT

CHUNK = 12 * WIDTH
"""How many of an arm's rows are summed at once."""
FEATURES_PER_UPDATE = 8
"""Refactorising m features costs about as much as m / 8 rank-one updates."""
SHOWN, AS_IF_FIRST, FACTOR, GIVEN, WEIGHT, FITTED, TAMENESS = range(7)


class Rows(NamedTuple):
    """A batch."""

    x: Floats
    arm: Counts
    reward: Floats
    propensity: Floats
    given: Floats
    position: Counts
    order: Counts
    """In which the rows are to be held."""
    weight: Floats
    """This and the rest are filled in by the kernels."""
    fitted: Floats
    tameness: Floats


class Work(NamedTuple):
    base: Floats
    linear: Floats
    curved: Floats
    meat: Floats
    columns: Floats
    spare: Floats
    numbers: Floats
    guard_sums: Floats


@inlined
def reward_scale(rewards: Rewards, two_valued: bool) -> tuple[float, float, float, float]:
    """The offset and the span of ``RewardRecord.scale``, and its ``limits``."""
    origin, low, high = rewards.origin[()], rewards.range[0], rewards.range[1]
    if two_valued:
        return low, high - low, -MOST_LOGIT, MOST_LOGIT
    return origin, 1.0, low - origin, high - origin


@inlined
def noise_of(regression: Regression) -> float:
    return regression.noise[()] * regression.scale[-1] * regression.scale[-1]


@inlined
def trust_of(guard: Guard, arm: int) -> float:
    trust = guard.sums[arm, 1, 0] / (guard.sums[arm, 1, 1] + guard.doubt[arm, 0])
    return min(max(trust, 0.0), 1.0)


@leaf
def _weighted_panel(state: State, rows: Rows, own: Counts, work: Work, block: int) -> None:
    """Predict one arm's ``own`` rows, and make each regression's weighted features of them."""
    kernel, two_valued = state.rules.kernel, state.rules.two_valued
    head, arm = state.head, rows.arm[own[0]]
    offset, span, least, most = reward_scale(state.rewards, two_valued)
    base = state.surface if len(state.surface.gram) else state.linear
    columns, spare, numbers, positions = work.columns, work.spare, work.numbers, state.positions

    for number in range(len(numbers)):
        store(numbers, number, 1.0 if number == FACTOR else 0.0)
    for lane, row in enumerate(own):
        numbers[SHOWN, lane] = numbers[AS_IF_FIRST, lane] = (rows.reward[row] - offset) / span
        numbers[GIVEN, lane], numbers[WEIGHT, lane] = rows.given[row], rows.weight[row]
        position = rows.position[row]
        if position:
            numbers[FACTOR, lane] = positions.factor[position]
            numbers[AS_IF_FIRST, lane] -= positions.lift[position]
    y = load(numbers, AS_IF_FIRST) / load(numbers, FACTOR)
    tameness = gather(rows.x, own, state.envelope.centre, state.envelope.reach, columns)

    design_features(base.design, columns, work.base[block], spare)
    plain, leverage = predict(base.solver.matrix[arm], work.base[block], spare, len(own))
    fitted, curve, curved = plain, plain, work.curved[block]
    if head.anchored[arm]:
        landmarks, nystrom, slope = head.landmarks[arm], head.nystrom[arm], head.slope[arm, 0]
        anchor_features(kernel, head.anchor[arm], slope, landmarks, nystrom, columns, curved, spare)
        curve = 0.0 - dot(head.solver.matrix[arm, len(curved) - 1], curved)
        fitted = families.blend(plain, curve, least, most, trust_of(state.guard, arm))

    seen = families.information(two_valued, fitted, load(numbers, FACTOR))
    given = load(numbers, GIVEN)
    mode = families.mode(two_valued, fitted, leverage * noise_of(base) * seen * given, y)
    precision, response = families.linearise(two_valued, mode, y)
    precision *= seen * tameness
    root = sqrt(precision * given)
    weigh(work.base[block], work.base.shape[1], response, root)
    if len(state.surface.gram):
        design_features(state.linear.design, columns, work.linear[block], spare)
        weigh(work.linear[block], work.linear.shape[1], response, root)
    if head.anchored[arm]:
        curve_root = sqrt(precision * load(numbers, WEIGHT))
        weigh(curved, len(curved), response, curve_root)
        for k in range(len(curved)):
            store(work.meat[block], k, load(curved, k) * (curve_root * (response - curve)))
        error, correction = root * (response - plain), root * (clamp(curve, least, most) - plain)
        work.guard_sums[0] += total(error * error)
        work.guard_sums[1] += total(error * correction)
        work.guard_sums[2] += total(correction * correction)

    store(numbers, FITTED, fitted)
    store(numbers, TAMENESS, tameness)
    for lane, row in enumerate(own):
        rows.fitted[row], rows.tameness[row] = numbers[FITTED, lane], numbers[TAMENESS, lane]
        if two_valued and rows.tameness[row] > 0:
            deviance = families.binary_deviance(rows.fitted[row], numbers[SHOWN, lane])
            state.guard.deviance[arm] += deviance


@inner
def _solve(
    solver: Solver, arm: int, gram: Floats, prior: Floats, columns: Floats, count: int
) -> None:
    """Twin of ``RidgeSolver.learn``. A ``prior`` of one row is a diagonal."""
    size, matrix, jitter = len(gram), solver.matrix[arm], solver.jitter[arm, 0]
    if count <= min(max(1, size // FEATURES_PER_UPDATE), CHUNK):
        for row in range(count):
            rank_one_update(matrix, columns[row // WIDTH], row % WIDTH)
        return
    system = np.empty((size, size))
    for i in range(size):
        for j in range(size):
            system[i, j] = gram[i, j] + (prior[i, j] if len(prior) > 1 else 0.0)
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
    order, ends = np.empty(len(arm), np.int64), np.zeros(n_arms + 1, np.int64)
    for one in arm:
        ends[one + 1] += 1
    for one in range(n_arms):
        ends[one + 1] += ends[one]
    for row, one in enumerate(arm):
        order[ends[one]] = row
        ends[one] += 1
    return order, ends[:n_arms]


@inner
def fit_rows(state: State, rows: Rows) -> None:
    """All are predicted before any is learned."""
    head, guard, linear = state.head, state.guard, state.linear
    has_surface = len(state.surface.gram) > 0
    base = state.surface if has_surface else linear
    blocks, all_held = panels_for(min(len(rows.arm), CHUNK)), True
    one, size, width = min(blocks, 1), len(base.prior), len(linear.prior)
    work = Work(
        panels(blocks, size),
        panels(blocks, width),
        panels(blocks, head.gram.shape[1]),
        panels(blocks, head.gram.shape[1]),
        panels(one, width)[0],
        panels(one, max(size, head.gram.shape[1]))[0],
        panels(one, one + TAMENESS)[0],
        np.empty(3),
    )
    for seen in state.held.seen:
        all_held &= seen <= state.held.capacity
    (order, ends), first = by_arm(rows.arm, len(head.anchored)), 0
    for arm, end in enumerate(ends):
        if end == first:
            continue
        work.guard_sums[0] = work.guard_sums[1] = work.guard_sums[2] = 0.0
        for start in range(first, end, CHUNK):
            own = order[start : min(start + CHUNK, end)]
            for block in range(panels_for(len(own))):
                _weighted_panel(state, rows, own[block * WIDTH : (block + 1) * WIDTH], work, block)
            add_products(base.gram[arm], work.base, len(own))
            if has_surface:
                add_products(linear.gram[arm], work.linear, len(own))
            if head.anchored[arm]:
                add_products(head.gram[arm], work.curved, len(own))
                if not all_held:
                    add_products(head.meat[arm], work.meat, len(own))
        _solve_regression(base, arm, work.base, end - first)
        if has_surface:
            _solve_regression(linear, arm, work.linear, end - first)
        if head.anchored[arm]:
            ridge = head.ridge[arm : arm + 1]
            _solve(head.solver, arm, head.gram[arm], ridge, work.curved, end - first)
            for i in range(2):
                for j in range(2):
                    guard.sums[arm, i, j] += work.guard_sums[i + j]
        first = end


@entry
def fit(state: State, rows: Rows) -> None:
    fit_rows(state, rows)

"""A whole update in one call, when it needs no refit. Ctrl-C cannot cut a kernel short."""

import math
from typing import Any, NamedTuple

import numpy as np

from ksieb_torch.compiled import families
from ksieb_torch.compiled.acting import all_finite
from ksieb_torch.compiled.algebra import add_products
from ksieb_torch.compiled.features import gather
from ksieb_torch.compiled.fitting import CHUNK, Rows, fit_rows, noise_of, reward_scale, trust_of
from ksieb_torch.compiled.jit import entry, inner, leaf
from ksieb_torch.compiled.lanes import WIDTH, Counts, Floats, load, panels, panels_for, sqrt, store
from ksieb_torch.compiled.state import (
    APART,
    LEAST,
    MOST,
    NOISE,
    SPAN,
    SPREAD,
    Envelope,
    Featurizer,
    Fingerprints,
    Head,
    Held,
    Ledger,
    Positions,
    Regression,
    Rewards,
    State,
)
from ksieb_torch.data.batch import HEAVIEST, LEAST_PROPENSITY
from ksieb_torch.functional.bounds import ROUNDS_BETWEEN_LOOKS, TOO_MANY
from ksieb_torch.functional.exposure import LEAST_SLOPE
from ksieb_torch.functional.families import MANY
from ksieb_torch.functional.hierarchy import LEVEL_BLOCK, SLOPE_BLOCK, SURFACE_BLOCK
from ksieb_torch.functional.layout import ARM, GIVEN, PAGE, POSITION, ROUND, WEIGHT
from ksieb_torch.functional.moments import NEGLIGIBLE, OUTGROWN
from ksieb_torch.functional.single_index import INDEX, LEVEL, LINK, N_LANDMARKS

LEAST_PRECISION = families.LEAST_PRECISION


class Policy(NamedTuple):
    state: Any
    """A :class:`State`, in its box."""
    scoring: Any
    pulls: Counts
    """As ``scoring`` knows them."""
    prints: Fingerprints
    inverse_floors: Floats
    quiet_until: int
    """The round from which more than a routine update is called for."""


@leaf
def _rewards_are_familiar(rewards: Rewards, reward: Floats) -> bool:
    """Whether they bring no new value that matters, and do not double the range."""
    low, high = least, most = rewards.range[0], rewards.range[1]
    for value in reward:
        if rewards.values[()] < MANY and value != low and value != high:
            return False
        least, most = min(least, value), max(most, value)
    return most - least <= 1.999 * (high - low)


@inner
def _nothing_comes_due(state: State, arm: Counts, position: Counts) -> bool:
    held, wait, positions = state.held, state.schedule.wait, state.positions
    counts, pages = np.zeros(len(wait), np.int64), held.pages_taken[()]
    for row, one in enumerate(arm):
        if not (0 <= one < len(wait) and position[row] < max(len(positions.factor), 1)):
            return False
        place = held.seen[one] + counts[one]
        counts[one] += 1
        pages += place < held.capacity and place % PAGE == 0
        if counts[one] >= wait[one] or (place + 1 == held.capacity):
            return False
    if len(positions.factor) and (len(arm) >= positions.wait[()] or len(positions.own) < len(wait)):
        return False
    return pages * PAGE <= len(held.pool)


@inner
def _watch(envelope: Envelope, featurizer: Featurizer, rows: Rows, sums: Floats) -> None:
    """Twin of ``ScoreFeaturizer.learn``, into ``sums``."""
    n_rows, d = rows.x.shape
    work, own = panels(panels_for(min(n_rows, CHUNK)), d + 2), np.empty(WIDTH, np.int64)
    for start in range(0, n_rows, CHUNK):
        size = min(n_rows - start, CHUNK)
        for block in range(panels_for(size)):
            panel, count = work[block], min(size - block * WIDTH, WIDTH)
            for lane in range(count):
                own[lane] = start + block * WIDTH + lane
            root = sqrt(gather(rows.x, own[:count], envelope.centre, envelope.reach, panel))
            for lane in range(count, WIDTH):
                panel[0, lane] = 0.0
            root *= load(panel, 0)
            store(panel, 0, root)
            for j in range(d):
                store(panel, 1 + j, (load(panel, 1 + j) - featurizer.origin[j]) * root)
        add_products(sums, work, size)


@leaf
def _count_wild(envelope: Envelope, x: Floats, beyond: Floats) -> None:
    for row in range(len(x)):
        for j in range(len(beyond)):
            beyond[j] += abs(x[row, j] - envelope.centre[j]) > envelope.reach[j]


@leaf
def _has_outgrown(sums: Floats, beyond: Floats, n_rows: int, scale: Floats, head: Head) -> bool:
    """Twin of the look in ``DefaultModel._watch_features``."""
    for j in range(len(beyond)):
        mean, second = sums[0, 1 + j] / sums[0, 0], sums[1 + j, 1 + j] / sums[0, 0]
        variance, least = second - mean * mean, scale[1 + j]
        for arm in range(len(head.anchored)):
            least = min(least, head.feature_scale[arm, j]) if head.anchored[arm] else least
        varies = variance > NEGLIGIBLE * second
        if beyond[j] > TOO_MANY * n_rows or (varies and math.sqrt(variance) > OUTGROWN * least):
            return True
    return False


@inner
def _features_are_familiar(state: State, rows: Rows) -> bool:
    """If they are, they have been learned too."""
    envelope, featurizer, rounds = state.envelope, state.featurizer, state.held.total[()]
    since = rounds + len(rows.arm) - state.last_look[()]
    looks = since >= ROUNDS_BETWEEN_LOOKS
    sums = featurizer.sums.copy() if looks else featurizer.sums
    beyond = envelope.beyond.copy() if looks else envelope.beyond
    _watch(envelope, featurizer, rows, sums)
    _count_wild(envelope, rows.x, beyond)
    if looks:
        if _has_outgrown(sums, beyond, since, state.linear.scale, state.head):
            return False
        state.last_look[()] += since
        for i in range(len(sums)):
            for j in range(len(sums)):
                featurizer.sums[i, j] = sums[i, j]
        for j in range(len(beyond)):
            envelope.beyond[j] = 0.0
    return True


@leaf
def _account(ledger: Ledger, rewards: Rewards, rows: Rows) -> None:
    """Twin of ``Ledger.record`` and ``RewardRecord.record``."""
    floor, power = max(ledger.min_propensity, LEAST_PROPENSITY), ledger.weight_power
    for row, arm in enumerate(rows.arm):
        chance, reward = max(rows.propensity[row], floor), rows.reward[row]
        weight = rows.given[row] / (math.sqrt(chance) if power == 0.5 else chance**power)
        rows.weight[row], centred = weight, reward - rewards.origin[()]
        chance = max(rows.propensity[row], LEAST_PROPENSITY)
        for k, term in enumerate((weight, weight * weight, 1 / (chance * chance))):
            ledger.sums[arm, k] += term
        ledger.sums[arm, 3] += rows.given[row]
        ledger.sums[arm, 4] += rows.given[row] * rows.given[row]
        ledger.largest_weight[arm] = max(ledger.largest_weight[arm], weight)
        for k, term in enumerate((1.0, centred, centred * centred)):
            rewards.sums[arm, k] += term
        rewards.range[0] = min(rewards.range[0], reward)
        rewards.range[1] = max(rewards.range[1], reward)


@leaf
def _hold(held: Held, prints: Fingerprints, rows: Rows) -> None:
    """Twin of ``HeldRows.append`` and ``Fingerprints.record``."""
    d, first, stride, pool = rows.x.shape[1], held.total[()], prints.stride[()], held.pool
    for row in rows.order:
        arm = rows.arm[row]
        place = held.seen[arm] % held.capacity
        if held.seen[arm] == place and place % PAGE == 0:
            held.pages[arm, place // PAGE] = held.pages_taken[()]
            held.pages_taken[()] += 1
        record = pool[held.pages[arm, place // PAGE] * PAGE + place % PAGE]
        for j in range(d):
            record[1 + j] = rows.x[row, j]
        record[0], record[1 + d], record[WEIGHT] = 1.0, rows.reward[row], rows.weight[row]
        record[ROUND], record[ARM] = first + row, arm
        record[GIVEN], record[POSITION] = rows.given[row], rows.position[row]
        held.seen[arm] += 1
    for row in range(-first % stride, len(rows.arm), stride):
        fingerprint = prints.rows[(first + row) // stride]
        for j in range(d):
            fingerprint[j] = rows.x[row, j]
        fingerprint[d], fingerprint[d + 1] = rows.arm[row], rows.reward[row]
    held.total[()] += len(rows.arm)


@inner
def _learn_positions(
    positions: Positions, envelope: Envelope, rewards: Rewards, two_valued: bool, rows: Rows
) -> None:
    """Twin of ``Positions.learn``."""
    (offset, span, _, _), d = reward_scale(rewards, two_valued), rows.x.shape[1]
    line = np.empty(d + 5)
    for row, arm in enumerate(rows.arm):
        position, fitted = rows.position[row], rows.fitted[row]
        factor, lift = positions.factor[position], positions.lift[position]
        response = ((rows.reward[row] - offset) / span - lift) / factor
        by_factor, by_lift, weight = fitted, 1 / factor, factor * factor
        if two_valued:
            p, miss = 1 / (1 + math.exp(-fitted)), 1 / (1 + math.exp(fitted))
            precision, by_factor = max(p - p * p, LEAST_PRECISION), p / max(p * miss, LEAST_SLOPE)
            response, by_lift = fitted + (response - p) / precision, 0.0
            miss = max(miss, LEAST_PRECISION)
            weight = precision * factor * miss / (miss + max(1 - factor, 0.0) * (1 - miss))
        weight *= rows.given[row] * rows.tameness[row]
        for j in range(d):
            centre, reach = envelope.centre[j], envelope.reach[j]
            clipped = min(max(rows.x[row, j], centre - reach), centre + reach)
            line[1 + j] = clipped - positions.origin[j]
        line[0], line[d + 1], line[d + 3], line[d + 4] = 1.0, fitted, by_factor, by_lift
        line[d + 2] = response + by_factor * math.log(factor) + by_lift * lift
        cell = arm * len(positions.factor) + position
        for i in range(d + 5):
            sums = positions.own[arm, i] if i < d + 3 else positions.cross[cell, i - d - 3]
            for j in range(len(sums)):
                sums[j] += weight * line[i] * line[j]
    positions.mass[()] += len(rows.arm)
    positions.wait[()] -= len(rows.arm)


@leaf
def _fold_curve(head: Head, arm: int, lines: Floats, bends: Floats) -> None:
    """Twin of ``SingleIndexHead.curves``, for one arm."""
    minus, slope, anchor = head.solver.matrix[arm, -1], head.slope[arm, 0], head.anchor[arm]
    for j in range(len(anchor)):
        lines[0, j], lines[3, j] = anchor[1, j], 0.0
        lines[1, j] = -minus[LEVEL] * anchor[0, j] - minus[INDEX] * anchor[1, j]
        lines[2, j] = slope[LEVEL] * anchor[0, j] + slope[INDEX] * anchor[1, j]
    for k in range(len(anchor) - 3):
        for j in range(len(anchor)):
            lines[3, j] -= minus[LINK + k] * anchor[2 + k, j]
    for j in range(N_LANDMARKS):
        link = steepness = 0.0
        for k in range(j, N_LANDMARKS):
            link -= minus[k] * head.nystrom[arm, k, j]
            steepness += slope[k] * head.nystrom[arm, k, j]
        bends[0, j], bends[1, j] = link, steepness


@leaf
def _apart(regression: Regression) -> float:
    """Twin of ``BlockRegression.apart``."""
    own, scale, design = regression.own, regression.scale, regression.design
    variance = own[LEVEL_BLOCK] + own[SURFACE_BLOCK] * (len(design.landmarks) > 0)
    for j in range(len(design.centre)):
        variance += own[SLOPE_BLOCK] * (scale[1 + j] > 0)
    return variance * scale[-1] * scale[-1]


@leaf
def _derive(policy: Policy) -> None:
    """Bring the scoring up to date, for the arms that have been pulled since."""
    state, scoring, before = policy.state, policy.scoring, policy.pulls
    rewards, numbers, rows, whole, squares = state.rewards, scoring.numbers, 0.0, 0.0, 0.0
    offset, span, numbers[LEAST], numbers[MOST] = reward_scale(rewards, state.rules.two_valued)
    for arm in range(len(before)):
        count, centred = rewards.sums[arm, 0], rewards.sums[arm, 1]
        rows, whole, squares = rows + count, whole + centred, squares + rewards.sums[arm, 2]
        if before[arm] != state.held.seen[arm]:
            before[arm], scoring.trust[arm] = state.held.seen[arm], trust_of(state.guard, arm)
            scoring.totals[0, arm] = count
            scoring.totals[1, arm] = (centred + count * (rewards.origin[()] - offset)) / span
            if scoring.trust[arm] > 0:
                _fold_curve(state.head, arm, scoring.lines[arm], scoring.bends[arm])
    excess = squares - whole * (whole / rows) if rows else 0.0
    numbers[SPREAD] = math.sqrt(excess / rows) if excess > NEGLIGIBLE * squares else 0.0
    base = state.surface if len(state.surface.gram) else state.linear
    numbers[NOISE], numbers[APART], numbers[SPAN] = noise_of(base), _apart(base), span


@entry
def derive(policy: Policy) -> None:
    _derive(policy)


@entry
def learn(policy: Policy, rows: Rows, inverse_floor: float) -> bool:
    """Learn the rows and return true; or change nothing, and return false.

    It declines whatever is not routine, bad input included.
    """
    state, prints, n_rows = policy.state, policy.prints, len(rows.arm)
    for row in range(n_rows):
        if not (0 < rows.propensity[row] <= 1 and 0 < rows.given[row] <= HEAVIEST):
            return False
    if not (
        0 < n_rows <= state.pass_size
        and state.held.total[()] + n_rows < policy.quiet_until
        and state.held.total[()] + n_rows <= len(prints.rows) * prints.stride[()]
        and all_finite(rows.x.reshape(rows.x.size))
        and all_finite(rows.reward)
        and _rewards_are_familiar(state.rewards, rows.reward)
        and _nothing_comes_due(state, rows.arm, rows.position)
        and _features_are_familiar(state, rows)
    ):
        return False

    policy.inverse_floors[()] += n_rows * inverse_floor
    _account(state.ledger, state.rewards, rows)
    _hold(state.held, prints, rows)
    for arm in rows.arm:
        state.schedule.mass[arm] += 1
        state.schedule.wait[arm] -= 1
    fit_rows(state, rows)
    if len(state.positions.factor):
        two_valued = state.rules.two_valued
        _learn_positions(state.positions, state.envelope, state.rewards, two_valued, rows)
    _derive(policy)
    return True

"""Twins of what ``history`` and ``positions`` do with every row."""

import math

import numpy as np

from ksieb_torch.compiled import constants
from ksieb_torch.compiled.algebra import ROWS_PER_SUM, add_products
from ksieb_torch.compiled.constants import (
    ARM,
    BLOCK,
    CHANGES,
    GREEDY,
    LAST_ARM,
    LEAST_PRECISION,
    LEAST_PROPENSITY,
    LEAST_SLOPE,
    OFFSET,
    PAGE,
    POSITION,
    REWARD,
    ROUND,
    ROWS,
    SAMPLE_WEIGHT,
    TURNS,
    WEIGHT,
)
from ksieb_torch.compiled.features import gather
from ksieb_torch.compiled.jit import inlined, inner, leaf
from ksieb_torch.compiled.lanes import WIDTH, Floats, load, panels, panels_for, sqrt, store
from ksieb_torch.compiled.views import Features, Fingerprints, History, Model, Replay, Rows, Spells

mix = inlined(constants.mix)


@inner
def add_moments(features: Features, x: Floats, sums: Floats, beyond: Floats) -> None:
    """Twin of ``FeatureStatistics.learn``, into ``sums`` and ``beyond``."""
    centre, reach = features.winsoriser.centre, features.winsoriser.reach
    d = len(centre)
    work = panels(panels_for(min(len(x), ROWS_PER_SUM)), d + 2)
    own = np.empty(WIDTH, np.int64)
    for start in range(0, len(x), ROWS_PER_SUM):
        size = min(len(x) - start, ROWS_PER_SUM)
        for block in range(panels_for(size)):
            panel = work[block]
            count = min(size - block * WIDTH, WIDTH)
            for lane in range(count):
                own[lane] = start + block * WIDTH + lane
            root = sqrt(gather(x, own[:count], centre, reach, panel))
            for lane in range(count, WIDTH):
                panel[0, lane] = 0.0
            root *= load(panel, 0)
            store(panel, 0, root)
            for j in range(d):
                store(panel, 1 + j, (load(panel, 1 + j) - features.featurizer.origin[j]) * root)
        add_products(sums, work, size)
    _count_wild(x, centre, reach, beyond)


@leaf
def _count_wild(x: Floats, centre: Floats, reach: Floats, beyond: Floats) -> None:
    for row in range(len(x)):
        for j in range(len(beyond)):
            beyond[j] += abs(x[row, j] - centre[j]) > reach[j]


@leaf
def record(history: History, rows: Rows) -> None:
    """Twin of ``RewardStatistics.record`` and ``History.record``."""
    weights = history.weights
    rewards = history.rewards
    floor = max(weights.min_propensity, LEAST_PROPENSITY)
    power = weights.weight_power
    for row, arm in enumerate(rows.arm):
        chance = max(rows.propensity[row], floor)
        sample = rows.sample_weight[row]
        weight = rows.weight[row] = sample / (math.sqrt(chance) if power == 0.5 else chance**power)
        chance = max(rows.propensity[row], LEAST_PROPENSITY)
        terms = weight, weight * weight, 1 / (chance * chance), sample, sample * sample
        for k, term in enumerate(terms):
            weights.sums[arm, k] += term
        weights.largest_weight[arm] = max(weights.largest_weight[arm], weight)

        reward = rows.reward[row]
        centred = reward - rewards.origin[()]
        for k, term in enumerate((1.0, centred, centred * centred)):
            rewards.sums[arm, k] += term
        rewards.range[0] = min(rewards.range[0], reward)
        rewards.range[1] = max(rewards.range[1], reward)
        history.mass[arm] += 1
    _append(history.replay, rows)


@leaf
def _append(replay: Replay, rows: Rows) -> None:
    for row in rows.order:
        arm = rows.arm[row]
        place = replay.seen[arm] % replay.capacity
        if replay.seen[arm] == place and place % PAGE == 0:
            replay.pages[arm, place // PAGE] = replay.pages_taken[()]
            replay.pages_taken[()] += 1
        slot = replay.pages[arm, place // PAGE] * PAGE + place % PAGE
        held = replay.pool[slot]
        d = len(held) + REWARD
        for j in range(d):
            held[j] = rows.x[row, j]
        for j in range(replay.extra.shape[1]):
            replay.extra[slot, j] = rows.x[row, d + j]
        for j in range(replay.ids.shape[1]):
            replay.ids[slot, j] = rows.ids[row, j]
        held[REWARD] = rows.reward[row]
        held[WEIGHT] = rows.weight[row]
        held[ROUND] = replay.total[()] + row
        held[ARM] = arm
        held[SAMPLE_WEIGHT] = rows.sample_weight[row]
        held[POSITION] = rows.position[row]
        held[OFFSET] = rows.offset[row]
        replay.seen[arm] += 1
    replay.total[()] += len(rows.arm)


@leaf
def run_after(spells: Spells, rows: Rows, n_arms: int) -> tuple[int, int, int]:
    """Twin of ``Spells.record``: the run's turns, the changes, and the run's rows."""
    reward = spells.reward[()] if spells.run[ROWS] else rows.reward[0]
    last = spells.run[LAST_ARM]
    turns = spells.run[TURNS]
    changes = spells.run[CHANGES]
    length = spells.run[ROWS]
    for row, arm in enumerate(rows.arm):
        goes_on = rows.reward[row] == reward
        changes += not goes_on
        turns = turns * goes_on + (arm != last or n_arms == 1)
        length = length * goes_on + 1
        reward = rows.reward[row]
        last = arm
    return turns, changes, length


@leaf
def record_recent(model: Model, rows: Rows, first_round: int) -> None:
    """Twin of ``RecentRewards.record``."""
    recent = model.history.recent
    for row, position in enumerate(rows.position):
        block = (first_round + row) // BLOCK
        place = block % len(recent.blocks)
        if recent.blocks[place] != block:
            recent.blocks[place] = block
            for k in range(recent.sums.shape[1]):
                recent.sums[place, k] = 0.0
        y = rows.fitted[row] + rows.offset[row] - (model.level.now[()] - model.level.usual[()])
        if model.options.is_binary:
            y = 1 / (1 + math.exp(-y))
        if position:
            y = model.positions.lift[position] + model.positions.factor[position] * y
        predicted = model.options.origin + model.options.span * y
        weight = rows.sample_weight[row]
        explored = 1.0 * (rows.propensity[row] < GREEDY)
        paid = weight * rows.reward[row]
        error = weight * (rows.reward[row] - predicted)
        terms = 1.0, explored, weight, weight * weight, weight * predicted, paid, error * error
        for k, term in enumerate(terms):
            recent.sums[place, k] += term


@leaf
def take_fingerprints(fingerprints: Fingerprints, rows: Rows, first_round: int) -> None:
    """Twin of ``Fingerprints.record``."""
    stride = fingerprints.stride[()]
    for row in range(-first_round % stride, len(rows.arm), stride):
        fingerprint = fingerprints.rows[(first_round + row) // stride]
        d = len(fingerprint) - 2 - rows.ids.shape[1]
        for j in range(d):
            fingerprint[j] = rows.x[row, j]
        for j in range(rows.ids.shape[1]):
            fingerprint[d + j] = mix(rows.ids[row, j]) >> 11
        fingerprint[-2] = rows.arm[row]
        fingerprint[-1] = rows.reward[row]


@inner
def learn_positions(model: Model, rows: Rows) -> None:
    """Twin of ``PositionEstimator.learn``."""
    positions = model.positions
    winsoriser = model.history.features.winsoriser
    d = len(winsoriser.centre)
    line = np.empty(d + 5)
    for row, arm in enumerate(rows.arm):
        position = rows.position[row]
        factor, lift = positions.factor[position], positions.lift[position]
        fitted = rows.fitted[row] + rows.offset[row]
        response = ((rows.reward[row] - model.options.origin) / model.options.span - lift) / factor
        by_factor = fitted
        by_lift = 1 / factor
        weight = factor * factor
        if model.options.is_binary:
            p = 1 / (1 + math.exp(-fitted))
            miss = 1 / (1 + math.exp(fitted))
            precision = max(p - p * p, LEAST_PRECISION)
            response = fitted + (response - p) / precision
            by_factor = p / max(p * miss, LEAST_SLOPE)
            by_lift = 0.0
            miss = max(miss, LEAST_PRECISION)
            weight = precision * factor * miss / (miss + max(1 - factor, 0.0) * (1 - miss))
        weight *= rows.sample_weight[row] * rows.robustness[row]
        line[0] = 1.0
        for j in range(d):
            centre, reach = winsoriser.centre[j], winsoriser.reach[j]
            clipped = min(max(rows.x[row, j], centre - reach), centre + reach)
            line[1 + j] = clipped - positions.origin[j]
        line[d + 1] = fitted
        line[d + 2] = response + by_factor * math.log(factor) + by_lift * lift
        line[d + 3] = by_factor
        line[d + 4] = by_lift
        cell = arm * len(positions.factor) + position
        for i in range(d + 5):
            sums = positions.own[arm, i] if i < d + 3 else positions.cross[cell, i - d - 3]
            for j in range(len(sums)):
                sums[j] += weight * line[i] * line[j]
    positions.mass[()] += len(rows.arm)
    positions.wait[()] -= len(rows.arm)

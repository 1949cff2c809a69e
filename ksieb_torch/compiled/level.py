"""The twin of ``effects.level``."""

import math

import numpy as np

from ksieb_torch.compiled.constants import (
    BIAS_IN_DEVIATIONS,
    BIAS_IN_LOGITS,
    COMMON_ERROR,
    LATEST_ROWS,
    LEAST_BLOCK,
    LEAST_PRECISION,
    LEAST_STEP,
    MOST_LOGIT_DRIFT,
    NOISE_DISCOUNT,
    SWITCH_RATE,
    USUAL_ROWS,
    WAKING_EVIDENCE,
    WINDOWS,
)
from ksieb_torch.compiled.jit import inner, leaf
from ksieb_torch.compiled.lanes import Floats
from ksieb_torch.compiled.views import Level, Model, Rows

CHANCE, MEAN, VARIANCE = range(3)


@leaf
def gap(level: Level, reward: Floats) -> float:
    """By which these rewards' mean is above the latest."""
    total = 0.0
    for value in reward:
        total += value
    return total / len(reward) - level.latest_reward[()]


@leaf
def _add_rows(model: Model, rows: Rows) -> None:
    options = model.options
    for row, position in enumerate(rows.position):
        factor = model.positions.factor[position] if position else 1.0
        lift = model.positions.lift[position] if position else 0.0
        y = ((rows.reward[row] - options.origin) / options.span - lift) / factor
        fitted = rows.fitted[row] + rows.offset[row]
        leverage = rows.leverage[row]
        seen = factor * factor
        precision = 1.0
        residual = y - fitted
        if options.is_binary:
            miss = max(1 / (1 + math.exp(fitted)), LEAST_PRECISION) if position else 1.0
            seen = factor * miss / (miss + max(1 - factor, 0.0) * (1 - miss))
            p = 1 / (1 + math.exp(-fitted))
            precision = max(p - p * p, LEAST_PRECISION)
            residual = (y - p) / precision
        weight = rows.sample_weight[row] * rows.robustness[row]
        precision *= seen
        precision *= weight / (1 + leverage * precision)
        score = precision * residual
        terms = score, precision, precision * weight, score * score, precision * leverage
        for k, term in enumerate(terms):
            model.level.block[k] += term
    model.level.block_rows[()] += len(rows.arm)


@leaf
def _moments(filters: Floats) -> tuple[float, float]:
    mean = variance = 0.0
    for k in range(len(WINDOWS)):
        mean += filters[CHANCE, k] * filters[MEAN, k]
    for k in range(len(WINDOWS)):
        variance += filters[CHANCE, k] * (filters[VARIANCE, k] + (filters[MEAN, k] - mean) ** 2)
    return mean, variance


@leaf
def _observation(level: Level, rows: int, is_binary: bool) -> tuple[float, float, float, float]:
    """The residual, its variance, the same to judge by, and the error common to the block."""
    block = level.block
    score, precision, score_variance, squares = block[0], block[1], block[2], block[3]
    leverage = block[4] / precision
    common = leverage * (COMMON_ERROR + leverage)
    if is_binary:
        step = max(abs(score / precision), LEAST_STEP)
        steeper = step / math.log1p(step)
        variance = score_variance / precision**2 / steeper
        return score / precision / steeper, variance, variance, common
    within = max(squares - score * score / rows, 0.0)
    kept = (1 - rows / level.rows[()]) ** NOISE_DISCOUNT
    level.noise[0] = kept * level.noise[0] + within
    level.noise[1] = kept * level.noise[1] + score_variance
    noise = level.noise[0] / level.noise[1]
    variance = noise * score_variance / precision**2
    return score / precision, variance, max(variance, within / precision**2), noise * common


@leaf
def _filter(level: Level, rows: int, is_binary: bool, filters: Floats) -> float:
    """Fills in the next ``filters``. Returns the log likelihood ratio, or NaN if they fail."""
    residual, own_variance, judging, common = _observation(level, rows, is_binary)
    noise = own_variance + common
    judging += common
    overall_mean, overall_variance = _moments(level.filters)
    switches = -math.expm1(-SWITCH_RATE * rows)
    observed = level.now[()] + residual
    bias = BIAS_IN_LOGITS
    if not is_binary:
        bias = BIAS_IN_DEVIATIONS * math.sqrt(level.noise[0] / level.noise[1])
    unexplained = observed - min(max(overall_mean, -bias), bias)
    largest = -math.inf
    for k, window in enumerate(WINDOWS):
        chance = (1 - switches) * level.filters[CHANCE, k] + switches / len(WINDOWS)
        new = switches / len(WINDOWS) / chance
        mean = level.filters[MEAN, k]
        apart = (1 - new) * (mean - overall_mean) ** 2
        drift = own_variance * (rows / window) ** 2
        variance = (1 - new) * level.filters[VARIANCE, k] + new * (overall_variance + apart)
        variance += min(drift, MOST_LOGIT_DRIFT) if is_binary else drift
        mean += new * (overall_mean - mean)
        error = observed - mean
        spread = variance + judging
        log_ratio = (unexplained**2 / judging - error**2 / spread - math.log(spread / judging)) / 2
        gain = variance / (variance + noise)
        filters[CHANCE, k] = log_ratio + math.log(chance)
        filters[MEAN, k] = mean + gain * error
        filters[VARIANCE, k] = gain * noise
        largest = max(largest, filters[CHANCE, k])
    total = 0.0
    for k in range(len(WINDOWS)):
        filters[CHANCE, k] = math.exp(filters[CHANCE, k] - largest)
        total += filters[CHANCE, k]
    is_sound = True
    for k in range(len(WINDOWS)):
        filters[CHANCE, k] /= total
        for part in range(3):
            is_sound &= math.isfinite(filters[part, k])
    return largest + math.log(total) if is_sound else math.nan


@inner
def learn(model: Model, rows: Rows, gap: float) -> None:
    level = model.level
    share = min(len(rows.arm) / min(model.history.replay.total[()], LATEST_ROWS), 1.0)
    level.latest_reward[()] += share * gap
    _add_rows(model, rows)
    count = level.block_rows[()]
    if count < LEAST_BLOCK:
        return
    level.rows[()] += count
    filters = np.empty(level.filters.shape)
    log_ratio = _filter(level, count, model.options.is_binary != 0, filters)
    if not math.isnan(log_ratio):
        if level.evidence[()] < WAKING_EVIDENCE:
            level.evidence[()] = min(max(level.evidence[()] + log_ratio, 0.0), WAKING_EVIDENCE)
        for part in range(3):
            for k in range(len(WINDOWS)):
                level.filters[part, k] = filters[part, k]
    if level.evidence[()] >= WAKING_EVIDENCE:
        level.now[()], level.variance[()] = _moments(level.filters)
    level.usual[()] -= math.expm1(-count / USUAL_ROWS) * (level.now[()] - level.usual[()])
    for k in range(len(level.block)):
        level.block[k] = 0.0
    level.block_rows[()] = 0

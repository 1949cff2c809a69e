"""Twins of ``functional.families``: real rewards, and those with two values."""

import math

from ksieb_torch.compiled.constants import (
    BINARY_BONUS,
    LEAST_INFORMATION,
    LEAST_PRECISION,
    MODE_STEPS,
    MOST_LOGIT,
    NOVELTY,
    REAL_BONUS,
)
from ksieb_torch.compiled.jit import inlined, leaf
from ksieb_torch.compiled.lanes import Lanes, exp, larger, smaller, splat, sqrt
from ksieb_torch.compiled.views import Rewards


@leaf
def sigmoid(fitted: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(0.0 - fitted))


@inlined
def linearise(is_binary: bool, fitted: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    if not is_binary:
        return splat(1.0), y
    p = sigmoid(fitted)
    precision = larger(p - p * p, LEAST_PRECISION)
    return precision, fitted + (y - p) / precision


@inlined
def information(is_binary: bool, fitted: Lanes, factor: Lanes) -> Lanes:
    if not is_binary:
        return factor * factor
    miss = larger(sigmoid(0.0 - fitted), LEAST_PRECISION)
    return factor * miss / (miss + larger(1.0 - factor, 0.0) * (1.0 - miss))


@inlined
def mode(is_binary: bool, fitted: Lanes, variance: Lanes, y: Lanes) -> Lanes:
    if not is_binary:
        return fitted
    most = fitted + variance * y
    found = smaller(larger(most - variance, 0.0), most)
    for _ in range(MODE_STEPS):
        p = sigmoid(found)
        pulled = variance * p
        found += (most - pulled - found) / (1.0 + pulled - pulled * p)
    return found


@inlined
def binary_deviance(fitted: float, y: float) -> float:
    return 2 * ((fitted if fitted > 20 else math.log1p(math.exp(fitted))) - y * fitted)


@inlined
def intercept_bonus(
    is_binary: bool, noise: float, between_arms: float, rows: float, wins: float
) -> float:
    """The part of ``ucb`` that is the same at every row, for each unit of optimism."""
    if not is_binary:
        return REAL_BONUS * math.sqrt(noise / (1 + rows))
    information = max(wins * (1 - wins / max(rows, 1.0)), 0.0)
    information += LEAST_INFORMATION + 1 / between_arms
    return BINARY_BONUS / math.sqrt(information) + NOVELTY / (1 + rows)


@inlined
def mean_at_ucb(
    is_binary: bool, fitted: Lanes, variance: Lanes, bonus: float, optimism: float, added: Lanes
) -> Lanes:
    """``mean(ucb(...) + added)``."""
    if not is_binary:
        return fitted + optimism * (sqrt(variance) + bonus) + added
    return sigmoid(
        fitted / sqrt(1.0 + optimism * math.pi / 4 * variance) + optimism * bonus + added
    )


@inlined
def limits(is_binary: bool, rewards: Rewards) -> tuple[float, float]:
    if is_binary:
        return -MOST_LOGIT, MOST_LOGIT
    return rewards.range[0] - rewards.origin[()], rewards.range[1] - rewards.origin[()]

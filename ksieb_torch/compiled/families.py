"""Twins of ``functional.families``: real rewards, and those with two values."""

import math

from ksieb_torch.compiled.jit import inlined, leaf
from ksieb_torch.compiled.lanes import Lanes, clamp, exp, larger, smaller, splat, sqrt
from ksieb_torch.functional.families import binary, real

LEAST_PRECISION, MODE_STEPS = binary.LEAST_PRECISION, binary.MODE_STEPS
LEAST_INFORMATION, NOVELTY = binary.LEAST_INFORMATION, binary.NOVELTY
BINARY_DOUBT, REAL_DOUBT = binary.LEVEL_DOUBT, real.LEVEL_DOUBT


@leaf
def sigmoid(fitted: Lanes) -> Lanes:
    return 1.0 / (1.0 + exp(0.0 - fitted))


@inlined
def linearise(two_valued: bool, fitted: Lanes, y: Lanes) -> tuple[Lanes, Lanes]:
    if not two_valued:
        return splat(1.0), y
    p = sigmoid(fitted)
    precision = larger(p - p * p, LEAST_PRECISION)
    return precision, fitted + (y - p) / precision


@inlined
def information(two_valued: bool, fitted: Lanes, factor: Lanes) -> Lanes:
    if not two_valued:
        return factor * factor
    miss = larger(sigmoid(0.0 - fitted), LEAST_PRECISION)
    return factor * miss / (miss + larger(1.0 - factor, 0.0) * (1.0 - miss))


@inlined
def mode(two_valued: bool, fitted: Lanes, variance: Lanes, y: Lanes) -> Lanes:
    if not two_valued:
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
def level_bonus(two_valued: bool, noise: float, apart: float, rows: float, wins: float) -> float:
    """The part of ``hope`` that is the same at every row, for each unit of optimism."""
    if not two_valued:
        return REAL_DOUBT * math.sqrt(noise / (1 + rows))
    information = max(wins * (1 - wins / max(rows, 1.0)), 0.0)
    information += LEAST_INFORMATION + 1 / apart
    return BINARY_DOUBT / math.sqrt(information) + NOVELTY / (1 + rows)


@inlined
def hoped_mean(
    two_valued: bool, fitted: Lanes, variance: Lanes, level: float, optimism: float
) -> Lanes:
    """``mean(hope(...))``."""
    if not two_valued:
        return fitted + optimism * (sqrt(variance) + level)
    return sigmoid(fitted / sqrt(1.0 + optimism * math.pi / 4 * variance) + optimism * level)


@inlined
def blend(plain: Lanes, curve: Lanes, least: float, most: float, trust: float) -> Lanes:
    return plain + trust * (clamp(curve, least, most) - plain)

"""What a policy would have earned, from the log of another."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ksieb_torch.inference.quantiles import student

LEAST_EFFECTIVE_ROWS = 100
LEAST_EFFECTIVE_SHARE = 0.1
LEAST_EFFECTIVE_TERMS = 20


@dataclass(frozen=True)
class Value:
    """An estimate of the mean reward, with its interval."""

    estimate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Evaluation:
    """A policy's mean reward by three estimators, and the reasons to doubt them."""

    ips: Value
    snips: Value
    doubly_robust: Value
    rows: int
    effective_sample_size: float
    max_weight: float
    warnings: tuple[str, ...]


def off_policy_values(
    weight: Tensor, reward: Tensor, predicted: Tensor, modelled: Tensor, level: float
) -> Evaluation:
    """Each argument is ``[B, k]``, with a value for each position of each logged row.

    ``weight`` is the target's probability of the logged arm over the logged propensity.
    ``predicted`` is a reward model's value for that arm, and ``modelled`` its mean over the
    target's choices. A row's positions are summed first, since they are not independent.
    """
    rows, total = len(weight), weight.sum(0)
    effective = min(_effective_count(position) for position in weight.mT)
    normalised = ((weight * reward).sum(0) / total).nan_to_num(0.0)
    if (total > 0).all():
        snips = _mean((normalised + weight * (reward - normalised) * rows / total).sum(1), level)
    else:
        snips = Value(0.0, -math.inf, math.inf)

    warnings = []
    if effective < max(LEAST_EFFECTIVE_ROWS, LEAST_EFFECTIVE_SHARE * rows):
        warnings.append(
            f"Poor overlap: the {rows:,} logged rows count as only {effective:,.0f} for this "
            "policy, so the intervals may be too narrow."
        )
    mean_weight = _mean(weight.mean(1), 0.999)
    chance = mean_weight.upper - mean_weight.estimate
    if abs(mean_weight.estimate - 1) > (chance if math.isfinite(chance) else 0) + 1e-3:
        warnings.append(
            f"Poor overlap: the weights average {mean_weight.estimate:.2f}, not 1. The log rarely "
            "or never tries some of this policy's choices, or its propensities are wrong."
        )
    if (carrying := _effective_count((weight * reward).sum(1).abs())) < LEAST_EFFECTIVE_TERMS:
        warnings.append(
            f"The estimates rest on about {carrying:.0f} rewarded rows, too few to trust."
        )
    return Evaluation(
        ips=_mean((weight * reward).sum(1), level),
        snips=snips,
        doubly_robust=_mean((modelled + weight * (reward - predicted)).sum(1), level),
        rows=rows,
        effective_sample_size=effective,
        max_weight=float(weight.max()),
        warnings=tuple(warnings),
    )


def _effective_count(weight: Tensor) -> float:
    return float((weight.sum() ** 2 / weight.square().sum()).nan_to_num(0.0))


def _mean(terms: Tensor, level: float) -> Value:
    """A t interval with Satterthwaite's degrees of freedom, which a few large terms lower."""
    mean = float(terms.mean())
    squares = (terms - mean).square()
    if len(terms) < 2 or squares.sum() <= 1e-24 * terms.square().sum():
        return Value(mean, -math.inf, math.inf)
    dof = 2 * squares.sum() ** 2 / (squares - squares.mean()).square().sum()
    quantile = float(student(level, torch.clamp(dof[None], max=len(terms) - 1)))
    half_width = quantile * math.sqrt(float(squares.mean()) / (len(terms) - 1))
    return Value(mean, mean - half_width, mean + half_width)

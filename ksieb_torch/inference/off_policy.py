"""What a policy would have earned, from the log of another."""

import math
from dataclasses import dataclass

from torch import Tensor

from ksieb_torch.inference.means import Mean, Value

LEAST_EFFECTIVE_ROWS = 100
LEAST_EFFECTIVE_SHARE = 0.1
LEAST_EFFECTIVE_TERMS = 20


@dataclass(frozen=True)
class Evaluation:
    """A policy's mean reward by three estimators, and the reasons to doubt them.

    Args:
        ips: Rewards weighted by the policy's chance over the logged one.
        snips: The same, with weights scaled to a mean of 1.
        doubly_robust: A reward model, corrected by those weights. It is usually the narrowest.
        rows: In the log.
        effective_sample_size: How many they count for, once weighted.
        max_weight: The largest weight.
        warnings: In plain words.

    >>> from ksieb_torch import evaluate
    >>> found = evaluate([0.5, 0.5], [[0.0]] * 4, [0, 0, 1, 1], [0, 1, 1, 1], propensity=0.5)
    >>> found.rows, found.max_weight
    (4, 1.0)
    """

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
    return Mean.of(terms.numpy(force=True)).interval(level)

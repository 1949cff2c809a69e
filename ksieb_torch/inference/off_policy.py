"""What a policy would have earned, from the log of another."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from torch import Tensor

from ksieb_torch.data.inputs import LARGEST, check_number
from ksieb_torch.functional.tensors import to_host
from ksieb_torch.inference.means import Array, Clusters, Value
from ksieb_torch.inference.overlap import WeightedLog

LEAST_EFFECTIVE_ROWS = 100
LEAST_EFFECTIVE_SHARE = 0.1
LEAST_EFFECTIVE_TERMS = 20
WARNING_LEVEL = 0.999
UNKNOWN = Value(0.0, -math.inf, math.inf)

Verdict = Literal["better", "worse", "cannot tell"]


@dataclass(frozen=True)
class Evaluation:
    """A policy's mean reward by three estimators, its gain over the log, and reasons for doubt.

    Args:
        ips: Rewards weighted by the policy's chance over the logged one.
        snips: The same, with weights scaled to a mean of 1.
        doubly_robust: A reward model, corrected by those weights. It is usually the narrowest.
        rows: In the log.
        effective_sample_size: How many they count for, once weighted.
        max_weight: The largest weight.
        warnings: In plain words.
        gain: The policy's value less the log's, from the differences within each row.
        verdict: ``"better"`` or ``"worse"`` if the gain's interval is clear of zero, and otherwise
            ``"cannot tell"``.
        rows_to_decide: Where it cannot tell, about how long a log like this one would have to
            be, if the gain is as estimated. ``None`` if it can tell, or if no length would do.
        has_learned_the_log: Then the policy's values are too high, and it is never called better,
            or no worse.

    >>> from ksieb_torch import evaluate
    >>> found = evaluate([0.5, 0.5], [[0.0]] * 4, [0, 0, 1, 1], [0, 1, 1, 1], propensity=0.5)
    >>> found.rows, found.max_weight, found.verdict
    (4, 1.0, 'cannot tell')
    """

    ips: Value
    snips: Value
    doubly_robust: Value
    rows: int
    effective_sample_size: float
    max_weight: float
    warnings: tuple[str, ...]
    gain: Value = UNKNOWN
    verdict: Verdict = "cannot tell"
    rows_to_decide: int | None = None
    has_learned_the_log: bool = False

    def is_no_worse(self, margin: float) -> bool:
        """Whether the log shows that the gain is above ``-margin``.

        Args:
            margin: The loss that you can bear, in the reward's units; for slates, of a whole slate.

        Raises:
            ValueError: If ``margin`` is negative, or is no finite number.

        >>> from ksieb_torch import evaluate
        >>> log = [[0.0]] * 400, [0, 1] * 200, [0, 1] * 200, 0.5
        >>> [evaluate(probs, *log).is_no_worse(0.05) for probs in ([0.5, 0.5], [0.6, 0.4])]
        [True, False]
        """
        margin = margin.item() if isinstance(margin, Tensor) and margin.numel() == 1 else margin
        margin = check_number("margin", margin, 0, LARGEST)
        return self.gain.lower > -margin and not self.has_learned_the_log

    def after_learning_the_log(self) -> Self:
        verdict: Verdict = "worse" if self.verdict == "worse" else "cannot tell"
        return replace(self, verdict=verdict, rows_to_decide=None, has_learned_the_log=True)


def off_policy_values(
    weight: Tensor,
    reward: Tensor,
    predicted: Tensor,
    modelled: Tensor,
    level: float,
    heaviest: Tensor | None = None,
    units: Clusters | None = None,
) -> Evaluation:
    """Each tensor is ``[B, k]``, with a value for each position of each logged row.

    ``weight`` is the target's probability of the logged arm over the logged propensity.
    ``predicted`` is a reward model's value for that arm, and ``modelled`` its mean over the
    target's choices. ``heaviest [k]`` is how large a weight could be; by default, as large as any.
    """
    weights, rewards = to_host(weight), to_host(reward)
    model = to_host(predicted), to_host(modelled)
    possible = weights.max(0) if heaviest is None else to_host(heaviest)
    log = WeightedLog(weights, rewards, possible, units, level)
    effective = min(_effective_count(position) for position in weights.T)
    gain, rows_to_decide = log.gain(*model)
    verdict = _verdict(gain)
    if verdict != "cannot tell":
        rows_to_decide = None
    no_model = np.zeros_like(rewards)
    return Evaluation(
        ips=log.value(no_model, no_model),
        snips=_self_normalised(log, weights, rewards),
        doubly_robust=log.value(*model),
        rows=len(weights),
        effective_sample_size=effective,
        max_weight=float(weights.max()),
        warnings=_warnings(log, weights * rewards, effective),
        gain=gain,
        verdict=verdict,
        rows_to_decide=rows_to_decide and _rounded_up(max(rows_to_decide, len(weights) + 1)),
    )


def _self_normalised(log: WeightedLog, weights: Array, rewards: Array) -> Value:
    """``Σw·r / Σw`` at each position. Its error is that of the mean of ``w·(r − it) / w̄``."""
    mean_weight = weights.mean(0)
    if not (mean_weight > 0).all():
        return Value(0.0, *log.possible_values)
    ratio = np.broadcast_to((weights * rewards).mean(0) / mean_weight, rewards.shape)
    return log.value(ratio, ratio, 1 / mean_weight)


def _verdict(gain: Value) -> Verdict:
    if gain.lower > 0:
        return "better"
    return "worse" if gain.upper < 0 else "cannot tell"


def _warnings(log: WeightedLog, weighted_rewards: Array, effective: float) -> tuple[str, ...]:
    rows = len(weighted_rewards)
    warnings = []
    if effective < max(LEAST_EFFECTIVE_ROWS, LEAST_EFFECTIVE_SHARE * rows):
        warnings.append(
            f"Poor overlap: the {rows:,} logged rows count as only {effective:,.0f} for this "
            "policy."
        )
    if log.weights_miss_one(WARNING_LEVEL):
        warnings.append(
            f"Poor overlap: the weights average {log.mean_weight.estimate:.2f}, not 1. The log "
            "rarely or never tries some of this policy's choices, or its propensities are wrong."
        )
    if (carrying := _effective_count(np.abs(weighted_rewards.sum(1)))) < LEAST_EFFECTIVE_TERMS:
        counted = f"{carrying:.0f} rewarded {'row' if round(carrying) == 1 else 'rows'}"
        warnings.append(f"The estimates rest on about {counted}, too few to trust.")
    return tuple(warnings)


def _effective_count(weights: Array) -> float:
    """``(Σw)² / Σw²``."""
    if not weights.any():
        return 0.0
    shares = weights / weights.max()
    return float(shares.sum() ** 2 / np.square(shares).sum())


def _rounded_up(count: int) -> int:
    """To two digits, since it is a rough figure."""
    step = 10 ** max(len(str(count)) - 2, 0)
    return -(-count // step) * step

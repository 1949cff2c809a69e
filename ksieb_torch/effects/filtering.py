"""How the weights learn a row. It stands once: a back end may compile it as it is."""

import math
from typing import Any


def filter_rows(
    evidence: Any,
    slots: Any,
    multipliers: Any,
    prior: Any,
    rows: Any,
    is_binary: bool,
    inflation: float,
    sums: Any,
) -> None:
    """Assumed-density filtering, a row at a time, in variances of the noise.

    A weight's ``evidence`` is what the data said, ``(λ, η)``, times ``inflation``. Under the
    ``prior [m, 2]`` of mean ``μ`` and variance ``τ``, it has the variance ``v = 1/(1/τ + λ)`` and
    the mean ``v·(η + μ/τ)``. With ``g`` and ``-h`` the first two derivatives of a row's log
    marginal likelihood by its prediction, whose variance is the sum of all, a weight of
    mean ``m`` and multiplier ``z`` takes::

        c = 1 - v·z²·h        λ += z²·h/c        η += (z·g + z²·h·m)/c

    Each of ``rows [n, 5]`` has the stack's mean and variance, ``y`` as if shown first, its weight,
    and its position's factor. ``sums`` gains ``Σ h``, and ``Σ g²``, whose ratio is the noise,
    and two that no refit discounts: ``Σ h``, and for logits ``Σ h·variance``.
    """
    for row in range(len(rows)):
        mean = rows[row, 0]
        variance = rows[row, 1]
        for j in range(slots.shape[1]):
            z = multipliers[row, j]
            if z:
                slot = slots[row, j]
                v = 1 / (1 / prior[j, 1] + evidence[slot, 0] / inflation)
                mean += z * v * (evidence[slot, 1] / inflation + prior[j, 0] / prior[j, 1])
                variance += z * z * v

        # The stack's own working response and precision, so that the two cannot pull apart.
        factor = rows[row, 4]
        if is_binary:
            p = 1 / (1 + math.exp(-min(max(mean, -20.0), 20.0)))
            residual = rows[row, 2] - p
            precision = p * (1 - p)
            weight = rows[row, 3] * factor * (1 - p) / (1 - min(factor, 1.0) * p)
        else:
            residual = rows[row, 2] - mean
            precision = 1.0
            weight = rows[row, 3] * factor * factor
        gain = weight / (1 + weight * precision * variance)
        g = gain * residual
        h = gain * precision
        sums[0] += h
        sums[1] += g * g
        sums[2] += h
        sums[3] += h * variance * is_binary

        for j in range(slots.shape[1]):
            z = multipliers[row, j]
            if z:
                slot = slots[row, j]
                v = 1 / (1 / prior[j, 1] + evidence[slot, 0] / inflation)
                m = v * (evidence[slot, 1] / inflation + prior[j, 0] / prior[j, 1])
                step = inflation / max(1 - v * z * z * h, 1e-12)
                evidence[slot, 0] += z * z * h * step
                evidence[slot, 1] += (z * g + z * z * h * m) * step

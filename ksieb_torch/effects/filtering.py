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
    and ``Σ h`` again, which no refit discounts.
    """
    for row in range(len(rows)):
        mean = variance = 0.0
        for j in range(slots.shape[1]):
            z = multipliers[row, j]
            if z:
                slot = slots[row, j]
                v = 1 / (1 / prior[j, 1] + evidence[slot, 0] / inflation)
                mean += z * v * (evidence[slot, 1] / inflation + prior[j, 0] / prior[j, 1])
                variance += z * z * v

        stack_mean, stack_variance, y = rows[row, 0], rows[row, 1], rows[row, 2]
        weight, factor = rows[row, 3], rows[row, 4]
        total_variance = variance + stack_variance
        if is_binary:
            # The very chance that the stack was judged by, or the two would pull apart.
            fitted = stack_mean + mean / math.sqrt(1 + math.pi / 8 * variance)
            p = 1 / (1 + math.exp(-min(max(fitted, -20.0), 20.0)))
            kappa = 1 / math.sqrt(1 + math.pi / 8 * total_variance)
            g = kappa * (y - p)
            h = kappa * kappa * p * (1 - p)
            weight *= factor * (1 - p) / (1 - min(factor, 1.0) * p)
        else:
            h = 1 / (1 + total_variance)
            g = h * (y - stack_mean - mean)
            weight *= factor * factor
        # A heavy row can tell no more than the whole of what was unknown.
        gain = weight / (1 + (weight - 1) * h * total_variance)
        g *= gain
        h *= gain
        sums[0] += h
        sums[1] += g * g
        sums[2] += h

        for j in range(slots.shape[1]):
            z = multipliers[row, j]
            if z:
                slot = slots[row, j]
                v = 1 / (1 / prior[j, 1] + evidence[slot, 0] / inflation)
                m = v * (evidence[slot, 1] / inflation + prior[j, 0] / prior[j, 1])
                step = inflation / max(1 - v * z * z * h, 1e-12)
                evidence[slot, 0] += z * z * h * step
                evidence[slot, 1] += (z * g + z * z * h * m) * step

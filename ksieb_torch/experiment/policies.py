"""What a policy would have earned on a log whose rows belong together in units."""

from dataclasses import replace

import numpy as np

from ksieb_torch.experiment.rows import Array, Rows, Units
from ksieb_torch.experiment.scores import Scores
from ksieb_torch.inference import Evaluation, Value
from ksieb_torch.inference.means import Mean


def within_units(
    found: Evaluation, weight: Array, reward: Array, scores: Array, units: Units, level: float
) -> Evaluation:
    """``found`` with intervals by unit. ``scores`` are the terms of the doubly robust value."""
    normalised = found.snips.estimate
    terms = normalised + weight * (reward - normalised) / (weight.mean() or 1.0)
    ips, snips, doubly_robust = (mean_of(t, units, level) for t in (weight * reward, terms, scores))
    return replace(found, ips=ips, snips=snips, doubly_robust=doubly_robust)


def mean_of(terms: Array, units: Units, level: float) -> Value:
    return Mean.of(terms, units).interval(level)


def uniform_scores(rows: Rows) -> Array:
    """The doubly robust terms of a policy that draws equally among the arms, in the rows' order."""
    order, n_arms = rows.shuffle(seed=0), len(rows.arm_names)
    scores = Scores(rows.take(order))
    terms = np.zeros(len(order))
    for arm in range(n_arms):
        terms[order] += scores.of(arm).terms / n_arms
    return terms

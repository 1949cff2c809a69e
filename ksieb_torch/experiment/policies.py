"""What a policy would have earned on a log whose rows belong together in units."""

import numpy as np

from ksieb_torch.experiment.rows import Array, Rows, Units
from ksieb_torch.experiment.scores import Scores
from ksieb_torch.inference import Value
from ksieb_torch.inference.means import Mean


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

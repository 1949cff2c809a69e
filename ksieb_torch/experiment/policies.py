"""What a policy would have earned on a log whose rows belong together in units."""

import numpy as np

from ksieb_torch.experiment.rows import Array, Rows
from ksieb_torch.experiment.scores import Scores


def uniform_probs(rows: Rows) -> Array:
    """``[L]``, or ``[n, L]`` where some rows do not offer every arm."""
    offered = np.ones(len(rows.arm_names)) if rows.offered is None else rows.offered
    return offered / offered.sum(-1, keepdims=True)


def uniform_scores(rows: Rows) -> Array:
    """The doubly robust terms of a policy that draws equally among the arms, in the rows' order."""
    order, n_arms = rows.shuffle(seed=0), len(rows.arm_names)
    scores = Scores(rows.take(order))
    terms = np.zeros(len(order))
    if rows.offered is not None:
        terms[order] = scores.of_policy(np.arange(len(order)), uniform_probs(rows)[order])
        return terms
    for arm in range(n_arms):
        terms[order] += scores.of(arm).terms / n_arms
    return terms

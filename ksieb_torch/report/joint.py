"""Whether a group of features moves an arm's index, though no one loading may show it."""

from typing import NamedTuple

import numpy as np

from ksieb_torch.inference.quantiles import hotelling
from ksieb_torch.report.groups import Array, Group

LEAST_LEFT = 0.01


class Direction(NamedTuple):
    """One arm's standardised loadings, with their errors and their bounds at the test's level."""

    estimate: Array
    covariance: Array
    lower: Array
    upper: Array
    spare_rows: float


def joint_sign(group: Group, arm: Direction, spread: Array, level: float) -> int | None:
    """The sign of the group's joint loading, 0 for a text column, or ``None`` if it may be zero.

    ``spread`` is the covariance of the standardised features.
    """
    own = np.array(group.features)
    if group.column is None:
        contrasts, floor = np.zeros((1, len(spread))), np.zeros(1)
        contrasts[0, own] = group.signs
    else:
        own = own[(arm.lower[own] > -1) | (arm.upper[own] < 1)]
        contrasts, floor = np.eye(len(spread))[own], _unseen_variance(arm, level)[own]
    drift = spread @ arm.estimate
    variance = arm.estimate @ drift
    if not len(own) or not variance > 0 or arm.spare_rows <= len(contrasts):
        return None
    # Near copies trade loadings freely, which unsettles the vector's length but not the index's
    # spread. So the loadings are taken per standard deviation of the index.
    value = contrasts @ arm.estimate
    gradient = contrasts - np.outer(value, drift / variance)
    errors = gradient @ arm.covariance @ gradient.T + np.diag(floor)
    if not np.isfinite(errors).all():
        return None
    # That scaling hides the error of a group as it comes to make up the whole index.
    along = contrasts @ drift
    share = along @ np.linalg.pinv(contrasts @ spread @ contrasts.T) @ along / variance
    errors = errors / max(1 - float(share), LEAST_LEFT) + 1e-12 * np.eye(len(value))
    if value @ np.linalg.solve(errors, value) <= hotelling(level, len(value), arm.spare_rows):
        return None
    return int(np.sign(value[0])) if group.column is None else 0


def _unseen_variance(arm: Direction, level: float) -> Array:
    """What the bounds allow for beyond the covariance, as they do for a rare level."""
    reach = np.where(arm.estimate > 0, arm.estimate - arm.lower, arm.upper - arm.estimate)
    return (reach**2 / hotelling(level, 1, np.inf) - arm.covariance.diagonal()).clip(min=0)

"""How each arm's predicted reward goes with a column over the rows, with nothing held fixed."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.report.groups import Array, Group

MOST_ROWS = 2048


def usual_rows(policy: KSiege) -> tuple[Array, Array]:
    """Standardised rows, from each arm in proportion to its pulls, and all arms' predictions."""
    shares = (policy.pulls / policy.pulls.sum().clamp(min=1)).tolist()
    raw, standard = (
        torch.cat(
            [
                policy.held_rows(arm, standardized)[0].flip(0)[: math.ceil(share * MOST_ROWS)]
                for arm, share in enumerate(shares)
            ]
        )
        for standardized in (False, True)
    )
    with torch.no_grad():
        return standard.numpy(force=True), policy(raw).numpy(force=True)


def trends(x: Array, predicted: Array, groups: Sequence[Group]) -> Array:
    """``[L, d]`` correlations. A level has its gap to the baseline, in two standard deviations."""
    y = _scores(predicted)
    found = y.T @ _scores(x) / len(x)
    for group in (group for group in groups if group.column is not None):
        marked = x[:, group.features] > 0
        baseline = ~marked.any(1)
        for feature, rows in zip(group.features, marked.T, strict=True):
            both = rows.any() and baseline.any()
            found[:, feature] = (y[rows].mean(0) - y[baseline].mean(0)) / 2 if both else 0.0
    return found.clip(-1, 1)


def closest(x: Array, predicted: Array, groups: Sequence[Group]) -> list[tuple[list[int], float]]:
    """For each arm, the feature or group that alone explains most of its predictions' variance."""
    x, y, rows = _scores(x), _scores(predicted), len(x)
    grouped = {feature for group in groups for feature in group.features}
    units = [
        ([feature], x[:, [feature]]) for feature in range(x.shape[1]) if feature not in grouped
    ]
    for group in groups:
        columns = x[:, group.features]
        units.append((group.features, columns if group.column else columns @ np.c_[group.signs]))
    shares = np.empty((len(units), y.shape[1]))
    for number, (_, columns) in enumerate(units):
        share = (np.linalg.pinv(columns) @ y * (columns.T @ y)).sum(0) / rows
        # Adjusted, or a column of many levels would win by their number.
        shares[number] = 1 - (1 - share) * rows / max(rows - columns.shape[1] - 1, 0.5)
    best = shares.argmax(0)
    return [(units[unit][0], max(float(shares[unit, arm]), 0.0)) for arm, unit in enumerate(best)]


def _scores(values: Array) -> Array:
    scale = values.std(0)
    varies = scale > 1e-9 * np.abs(values).max(0)
    return (values - values.mean(0)) / np.where(varies, scale, np.inf)

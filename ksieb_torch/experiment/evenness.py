"""Whether what a model leaves unexplained is alike across groups of rows, or has a pattern."""

import numpy as np
from scipy.special import chdtrc

from ksieb_torch.experiment.rows import Array, Codes

BY_CHANCE = 0.01
MOST_WATCHED = 12


def watched_arms(arm: Codes) -> Codes:
    """The largest arms, which are those tested. Of two, one tells of the other."""
    counts = np.bincount(arm)
    return np.argsort(-counts, kind="stable")[: 1 if len(counts) == 2 else MOST_WATCHED]


def surplus_of_arms(arm: Codes) -> list[Array]:
    """For each watched arm, whether a row got it, less the arm's share."""
    return [got - got.mean() for got in (arm == each for each in watched_arms(arm))]


def evenness(residuals: list[Array], group: Codes, unit: Codes | None) -> float:
    """The p-value of each residual having the mean 0 in every group, under Bonferroni's rule.

    With ``s`` a unit's sum within a group of ``n`` rows, ``Σ (Σs)² / n`` over the groups is taken
    for a scaled χ² with the mean ``Σ Σs² / n`` and the variance ``2 Σ ((Σs²)² − Σs⁴) / n²``.
    """
    sizes = np.maximum(np.bincount(group), 1)
    if unit is not None:
        cells, cell = np.unique_inverse(unit * len(sizes) + group)
        residuals = [np.asarray(np.bincount(cell, each), float) for each in residuals]
        group = cells % len(sizes)
    least = 1.0
    for residual in residuals:
        scaled = residual / (np.abs(residual).max() or 1.0)
        squared = scaled * scaled
        sums, squares, fourths = (np.bincount(group, v) for v in (scaled, squared, squared**2))
        mean = (squares / sizes).sum()
        variance = 2 * ((squares**2 - fourths) / sizes**2).sum()
        if variance > 1e-12 * mean**2 / len(sizes):
            scale = 2 * mean / variance
            least = min(least, float(chdtrc(scale * mean, scale * (sums**2 / sizes).sum())))
    return min(least * len(residuals), 1.0)

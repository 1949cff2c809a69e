"""The chance that each row had of its arm, estimated where the log does not say."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.rows import FOLDS, Array, Codes, Rows

RIDGES = (1000.0, 100.0, 10.0, 1.0, 0.1)
LEAST_CHANCE = 0.01
LEAST_OF_SHARE = 0.1
"""A small arm's chances are cut at this part of its share, where that is below the least chance."""
MOST_CELLS = 2_000_000
"""Rows times arms, beyond which the fit takes fewer rows."""


class Propensities(NamedTuple):
    chance: Array
    """``[n]``: of the arm that the row got."""
    out_of_reach: Array
    """``[L]``: the share of the rows that had next to no chance of each arm, as far as is known."""


def propensities_of(rows: Rows, basis: Basis) -> Propensities:
    """The log's own, or else a multinomial logistic regression fitted without each row's fold."""
    n_arms = len(rows.arm_names)
    if rows.propensity is not None:
        return Propensities(rows.propensity, np.zeros(n_arms))
    shares = np.bincount(rows.arm) / len(rows.arm)
    slopes = _cross_fitted(rows, basis, shares)
    if slopes is None:
        return Propensities(shares[rows.arm], np.zeros(n_arms))

    floor = np.minimum(LEAST_CHANCE, LEAST_OF_SHARE * shares)
    chance, too_low = np.empty(len(rows.arm)), np.zeros(n_arms)
    for chunk in basis.chunks():
        design = _with_level(basis.columns(chunk, slopes.shape[2] - 1))
        for fold in range(FOLDS):
            own = np.flatnonzero(rows.fold[chunk] == fold)
            chances = _chances(slopes[fold] @ design[own].T)
            too_low += (chances < floor[:, None]).sum(1)
            chance[chunk][own] = chances[rows.arm[chunk][own], np.arange(len(own))]
    return Propensities(np.maximum(chance, floor[rows.arm]), too_low / len(chance))


def _cross_fitted(rows: Rows, basis: Basis, shares: Array) -> Array | None:
    """``[folds, L, 1 + width]``, or ``None`` if the arms' shares predict held-out rows best."""
    count = min(len(basis.fitted), max(MOST_CELLS // len(shares), 20 * len(shares)))
    arm, fold = rows.arm[:count], rows.fold[:count]
    best = np.tile(np.log(shares)[:, None], (FOLDS, 1, 1))
    least = -np.log(shares)[arm].sum()
    for width in basis.widths if len(np.unique(fold)) == FOLDS else ():
        design = _with_level(basis.fitted[:count, :width])
        prior = np.pad(best, [(0, 0), (0, 0), (0, width + 1 - best.shape[2])])
        slopes, last = prior.copy(), least
        for step, ridge in enumerate(RIDGES):
            loss = 0.0
            for each in range(FOLDS):
                held = fold == each
                fit = design[~held], arm[~held], prior[each], slopes[each], ridge, shares
                slopes[each] = _logistic(*fit)
                loss += _log_loss(_chances(slopes[each] @ design[held].T), arm[held])
            if loss < least:
                best, least = slopes.copy(), loss
            # In a small log the strongest ridge changes too little to judge by.
            if loss > last + (step == 0):
                break
            last = loss
    return best if best.shape[2] > 1 else None


def _logistic(
    design: Array, arm: Codes, prior: Array, start: Array, ridge: float, shares: Array
) -> Array:
    """Slopes ``[L, width]`` that are drawn towards the ``prior``."""
    # In these coordinates the curvature is near 1 in every direction, so a few steps will do.
    spread, axes = np.linalg.eigh(design.T @ design)
    scale = (shares[:, None] * spread.clip(min=0) + ridge) ** -0.5
    everyone = np.arange(len(arm))

    def slopes_at(point: Array) -> Array:
        return start + (point.reshape(scale.shape) * scale) @ axes.T

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        slopes = slopes_at(point)
        chances = _chances(slopes @ design.T)
        loss = _log_loss(chances, arm) + ridge / 2 * ((slopes - prior) ** 2).sum()
        chances[arm, everyone] -= 1
        gradient = chances @ design + ridge * (slopes - prior)
        return loss, (gradient @ axes * scale).ravel()

    limits = {"maxiter": 50, "gtol": 0.02}
    origin = np.zeros(scale.size)
    return slopes_at(minimize(loss_and_gradient, origin, (), "L-BFGS-B", True, options=limits).x)


def _with_level(design: Array) -> Array:
    return np.column_stack([np.ones(len(design)), design])


def _chances(logits: Array) -> Array:
    """``[L, n]`` from ``[L, n]``."""
    odds = np.exp(logits - logits.max(0))
    return odds / odds.sum(0)


def _log_loss(chances: Array, arm: Codes) -> float:
    return -np.log(chances[arm, np.arange(len(arm))].clip(min=1e-300)).sum()

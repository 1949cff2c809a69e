"""The arms' chances by multinomial logistic regression, fitted without each row's fold."""

import numpy as np
from scipy.optimize import minimize

from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.rows import FOLDS, Array, Codes, Rows

RIDGES = (1000.0, 100.0, 10.0, 1.0, 0.1)
MOST_CELLS = 2_000_000
"""Rows times arms, beyond which the fit takes fewer rows."""


def chances_by_regression(
    rows: Rows, basis: Basis, floor: Array, watched: Codes
) -> tuple[Array, Array, Array]:
    """Each row's chance of its own arm ``[n]``, the share of the rows under each arm's ``floor``
    ``[L]``, and each row's chance of the ``watched`` arms ``[k, n]``."""
    shares = np.bincount(rows.arm) / len(rows.arm)
    chance, too_low = shares[rows.arm], np.zeros(len(shares))
    of_watched = np.repeat(shares[watched, None], len(chance), 1)
    if (slopes := _cross_fitted(rows, basis, shares)) is None:
        return chance, too_low, of_watched
    for chunk in basis.chunks():
        design = _with_level(basis.columns(chunk, slopes.shape[2] - 1))
        for fold in range(FOLDS):
            own = np.flatnonzero(rows.fold[chunk] == fold)
            chances = _chances(slopes[fold] @ design[own].T)
            too_low += (chances < floor[:, None]).sum(1)
            chance[chunk][own] = chances[rows.arm[chunk][own], np.arange(len(own))]
            of_watched[:, chunk][:, own] = chances[watched]
    return chance, too_low / len(chance), of_watched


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

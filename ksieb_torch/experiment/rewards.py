"""Each arm's expected reward on each row, by slopes that were fitted without the row's unit."""

from functools import cached_property

import numpy as np

from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.rows import FOLDS, Array, Codes, Rows

RIDGES = np.array([np.inf, *np.logspace(5, -1, 13)])


class RewardModel:
    """Ridge regressions in stages: slopes that the arms share, then their own; then with bends.

    Each stage fits what the last left over, under the ridge that predicts the held-out folds
    best. An infinite ridge skips it, so a thin log is left with each arm's mean. They all fit
    what a ``baseline`` leaves over, if there is one.
    """

    def __init__(self, rows: Rows, basis: Basis, baseline: Array | None = None) -> None:
        self._basis = basis
        self._baseline = np.zeros(len(rows.arm)) if baseline is None else baseline
        self._left = rows.reward - self._baseline
        self._means = np.bincount(rows.arm, self._left) / np.bincount(rows.arm)
        self._rows, self._range = rows, (rows.reward.min(), rows.reward.max())
        self._slopes = np.zeros((len(rows.arm_names), FOLDS, basis.fitted.shape[1]))
        self._centres = np.zeros((len(rows.arm_names), basis.fitted.shape[1]))
        self._fitted = {
            arm: own
            for arm, each in enumerate(rows.by_arm)
            if len(own := each[each < len(basis.fitted)]) and np.ptp(rows.reward[each]) > 0
        }
        for arm, own in self._fitted.items():
            self._centres[arm] = basis.fitted[own].mean(0)
        for width in basis.widths if self._fitted else ():
            self._add_shared(basis.fitted, width)
            self._add_own(basis.fitted, width)
        self._width = min(each for each in (0, *basis.widths) if not self._slopes[..., each:].any())

    def expected(self, arm: int, some: Codes | slice) -> Array:
        """What ``some`` rows would have paid with this arm."""
        if len(self._slopes) <= self._width:
            return self._predictions[arm][some]
        return self._predicted(arm, self._design[some], some)

    @cached_property
    def held_out_loss(self) -> float:
        loss, design = 0.0, self._basis.fitted[:, : self._width]
        for arm, own in self._fitted.items():
            loss += np.square(self._rows.reward[own] - self._predicted(arm, design[own], own)).sum()
        return loss

    @cached_property
    def _predictions(self) -> Array:
        """``[L, n]``, which is kept in place of the design where it is the smaller."""
        predictions = np.empty((len(self._slopes), len(self._left)))
        for chunk in self._basis.chunks():
            design = self._basis.columns(chunk, self._width)
            for arm, own in enumerate(predictions):
                own[chunk] = self._predicted(arm, design, chunk)
        return predictions

    @cached_property
    def _design(self) -> Array:
        design = np.empty((len(self._left), self._width))
        for chunk in self._basis.chunks():
            design[chunk] = self._basis.columns(chunk, self._width)
        return design

    def _predicted(self, arm: int, design: Array, some: Codes | slice) -> Array:
        slopes = self._slopes[arm, :, : self._width].T
        by_fold = design @ slopes - self._centres[arm, : self._width] @ slopes
        own = np.take_along_axis(by_fold, self._rows.fold[some, None], 1)[:, 0]
        return (self._baseline[some] + self._means[arm] + own).clip(*self._range)

    def _add_shared(self, design: Array, width: int) -> None:
        sums = np.zeros((2, FOLDS, width + 1, width + 1))
        for arm, own in self._fitted.items():
            sums += self._sums(design, width, arm, own)
        slopes, losses = _ridge_path(*sums)
        self._slopes[list(self._fitted), :, :width] += slopes[losses.argmin()]

    def _add_own(self, design: Array, width: int) -> None:
        paths = [_ridge_path(*self._sums(design, width, *each)) for each in self._fitted.items()]
        best = np.sum([losses for _, losses in paths], 0).argmin()
        self._slopes[list(self._fitted), :, :width] += [slopes[best] for slopes, _ in paths]

    def _sums(self, design: Array, width: int, arm: int, own: Codes) -> Array:
        """For each fold, the Gram matrices of ``[columns, residual]`` outside it and inside it."""
        reward, fold = self._left[own], self._rows.fold[own]
        block = np.column_stack([design[own, :width] - self._centres[arm, :width], reward])
        block[:, -1] -= reward.mean()
        parts = [block[fold == each] for each in range(FOLDS)]
        inside = np.array([part.T @ part for part in parts])
        counts = np.bincount(fold, minlength=FOLDS)[:, None, None]
        totals = np.array([part.sum(0) for part in parts])[:, None]
        # Both are taken about the mean outside the fold, which is all that a fit there would know.
        others = len(own) - counts
        mean = -totals / np.maximum(others, 1)
        square = mean.mT * mean
        outside = inside.sum(0) - inside - others * square
        inside += counts * square - mean.mT * totals - totals.mT * mean
        to_residual = np.tile(np.eye(width + 1), (FOLDS, 1, 1))
        to_residual[:, :-1, -1] = -self._slopes[arm, :, :width]
        return to_residual.mT @ np.array([outside, inside]) @ to_residual


def _ridge_path(outside: Array, inside: Array) -> tuple[Array, Array]:
    """Each ridge's slopes ``[ridges, folds, width]``, and its squared error on held-out rows."""
    spread, axes = np.linalg.eigh(outside[:, :-1, :-1])
    along = axes.mT @ outside[:, :-1, -1:]
    slopes = axes @ (along / (spread.clip(min=0)[..., None] + RIDGES))
    gains = slopes * (inside[:, :-1, :-1] @ slopes - 2 * inside[:, :-1, -1:])
    return slopes.transpose(2, 0, 1), gains.sum((0, 1))

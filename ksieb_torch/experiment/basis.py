"""The columns on which rewards and propensities are fitted: the features, then bends of them."""

from itertools import combinations_with_replacement

import numpy as np

from ksieb_torch.experiment.rows import Array, Codes, Rows

MOST_FITTED = 100_000
"""The models learn from the first of the shuffled rows. Every row is still scored."""
MOST_BENT = 8
KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
FARTHEST_FACTOR = 4.0
CHUNK = 2**15


class Basis:
    """``fitted`` holds the first rows' columns; a model uses as many as one of the ``widths``."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        sample = rows.x[:MOST_FITTED]
        low, high = sample.min(0), sample.max(0)
        self._used = high > low
        two_valued = ((sample == low) | (sample == high)).all(0)[self._used]
        sample = sample[:, self._used]
        self._centre = sample.mean(0)
        # Scaled by its spread, a rare level would be allowed a huge effect.
        span = (high - low)[self._used]
        self._scale = span * np.where(two_valued, 0.5, (sample / span).std(0))
        straight = (sample - self._centre) / self._scale

        self._bent = _most_telling(straight, rows)
        self._knots = [
            (column, knot)
            for column in self._bent[~two_valued[self._bent]]
            for knot in np.unique(np.quantile(straight[:, column], KNOTS))
        ]
        pairs = combinations_with_replacement(self._bent, 2)
        self._pairs = [(a, b) for a, b in pairs if a != b or not two_valued[a]]
        bends, lines = self._bends(straight), self._lines(straight)
        # The bends keep only what the straight columns lack, so that their penalty is their own.
        self._overlap = np.linalg.lstsq(lines.T @ lines, lines.T @ bends, rcond=1e-10)[0]
        self.fitted = np.hstack([straight, bends - lines @ self._overlap])
        self.widths = sorted({straight.shape[1], self.fitted.shape[1]} - {0})

    def columns(self, rows: slice, width: int) -> Array:
        """The first ``width`` columns for any of the log's rows."""
        straight = (self._rows.x[rows][:, self._used] - self._centre) / self._scale
        if width <= straight.shape[1]:
            return straight[:, :width]
        return np.hstack([straight, self._bends(straight) - self._lines(straight) @ self._overlap])

    def chunks(self) -> list[slice]:
        return [slice(start, start + CHUNK) for start in range(0, len(self._rows.arm), CHUNK)]

    def _lines(self, straight: Array) -> Array:
        return np.column_stack([np.ones(len(straight)), straight[:, self._bent]])

    def _bends(self, straight: Array) -> Array:
        factors = {c: straight[:, c].clip(-FARTHEST_FACTOR, FARTHEST_FACTOR) for c in self._bent}
        bends = [np.abs(straight[:, column] - knot) for column, knot in self._knots]
        bends += [factors[a] * factors[b] for a, b in self._pairs]
        return np.array(bends).reshape(len(bends), len(straight)).T


def _most_telling(straight: Array, rows: Rows) -> Codes:
    """The columns whose value or size goes most with the reward or with the arm."""
    if straight.shape[1] <= MOST_BENT:
        return np.arange(straight.shape[1])
    count = len(straight)
    reward = rows.reward[:count] - rows.reward[:count].mean()
    arms = [own for each in rows.by_arm if len(own := each[each < count])]
    told = np.zeros(straight.shape[1])
    for values in (straight, np.abs(straight)):
        centred = values - values.mean(0)
        by_reward = (reward @ centred) ** 2 / (reward @ reward or 1.0)
        by_arm = sum(centred[own].sum(0) ** 2 / len(own) for own in arms)
        told += (by_reward + by_arm) / np.maximum((centred**2).sum(0), 1e-9)
    return np.sort(np.argsort(-told, kind="stable")[:MOST_BENT])

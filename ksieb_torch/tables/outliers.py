"""Bounds that cut off a few huge values and leave heavy tails alone."""

import numpy as np

_FEWEST_VALUES = 20
_LEAPS = {1: 5, 3: 10}
"""A leap multiplies the distance from the median by five in one value, or by ten in three."""
_FAR = 10
_FAR_IF_SPARSE = 100


def clip_bounds(ordered: np.ndarray) -> tuple[float | None, float | None]:
    """Lower and upper bounds for sorted finite values; `None` where there is too little to go on.

    The bulk is all but the outer 1% on each side. A tail holds outliers if it reaches more than ten
    widths of the bulk beyond it, and gets there by a leap. A heavy tail thins out by degrees, and
    so has none.
    """
    median, far = float(ordered[len(ordered) // 2]), _FAR
    others = ordered != median
    if 2 * others.sum() < len(ordered):
        # In a column of mostly zeros, only the other values say what is ordinary.
        ordered, far = ordered[others], _FAR_IF_SPARSE
    if len(ordered) < _FEWEST_VALUES:
        return None, None
    outer = max(len(ordered) // 100, min(5, len(ordered) // 10)) + 1
    with np.errstate(all="ignore"):
        above = np.maximum(ordered[-outer:] - median, 0)
        below = np.maximum(median - ordered[:outer][::-1], 0)
        width = above[0] + below[0]
        cuts = [_cut(tail, width) for tail in (below, above)]
        reaches = [max(tail[0] + far * width, _LEAPS[1] * tail[-1]) for tail in (below, above)]
        sides = zip(cuts, (below, above), strict=True)
        if any(cut and tail[-1] > tail[0] + far * width for cut, tail in sides):
            reaches = [cut or reach for cut, reach in zip(cuts, reaches, strict=True)]
        lower, upper = float(median - reaches[0]), float(median + reaches[1])
    return (lower, upper) if np.isfinite([lower, upper]).all() else (None, None)


def _cut(tail: np.ndarray, width: float) -> float | None:
    """A distance just past the last value before a leap, given the tail's rising distances."""
    start = np.maximum(tail, width / 2)
    leaps = np.concatenate(
        [np.flatnonzero(tail[steps:] > factor * start[:-steps]) for steps, factor in _LEAPS.items()]
    )
    return float(tail[leaps.min()] + width) if len(leaps) else None

"""Bounds that cut off a few huge values and leave heavy tails alone."""

import numpy as np

_FEWEST_VALUES = 20
_LEAP = 5
_FAR = 10
_FAR_IF_SPARSE = 100


def clip_bounds(ordered: np.ndarray) -> tuple[float | None, float | None]:
    """Lower and upper bounds for sorted finite values; `None` where there is too little to go on.

    The bulk is all but the outer 1% on each side. A tail holds outliers if it reaches more than ten
    widths of the bulk beyond it, and gets there by a leap: a value five times as far from the
    median as the one before. A heavy tail thins out by degrees, and so has no such leap.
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
        lower, upper = median - _reach(below, width, far), median + _reach(above, width, far)
    return (lower, upper) if np.isfinite([lower, upper]).all() else (None, None)


def _reach(tail: np.ndarray, width: float, far: float) -> float:
    """How far from the median values may lie, given rising distances from the bulk's edge on."""
    threshold = tail[0] + far * width
    leaps = np.flatnonzero(tail[1:] > _LEAP * np.maximum(tail[:-1], width / 2))
    if len(leaps) and tail[-1] > threshold:
        return float(tail[leaps[0]] + width)
    return float(max(threshold, _LEAP * tail[-1]))

"""The one layout of a row, and the names of its parts.

A *record* is what is kept of a round::

    [ 1, x, y, weight, round, arm, given, position ]
      └ROW ─┘

Its ``ROW`` is what a regression learns. A regression on other features than ``[1, x]`` still has
``y`` last, so ``REGRESSORS`` and ``Y`` also name the parts of every Gram matrix and solver.
``weight`` is for the propensity, times the weight that the user has ``given``.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

ONE, X, Y = 0, slice(1, -1), -1
REGRESSORS, JUST_Y = slice(None, -1), slice(-1, None)

ROW, WEIGHT, ROUND, ARM, GIVEN, POSITION = slice(None, -5), -5, -4, -3, -2, -1
PAGE = 32
"""Held records are stored in pages of this many."""


def row_width(n_features: int) -> int:
    return n_features + 2


def record_width(n_features: int) -> int:
    return row_width(n_features) + 5


def as_row(x: Tensor, y: Tensor | None = None) -> Tensor:
    """``[1, x, y]`` for ``x [..., d]`` and ``y [...]``, which by default is zero."""
    with_y = pad(x, (0, 1)) if y is None else torch.cat([x, y[..., None]], -1)
    return pad(with_y, (1, 0), value=1.0)

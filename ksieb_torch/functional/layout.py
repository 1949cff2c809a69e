"""The one layout of a row, and the names of its parts.

A *record* is what is kept of a round::

    [ 1, x, y, weight, round, arm ]
      └ROW ─┘

Its ``ROW`` is what a regression learns. A regression on other features than ``[1, x]`` still has
``y`` last, so ``REGRESSORS`` and ``Y`` also name the parts of every Gram matrix and solver.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.tensors import from_host

ONE, X, Y = 0, slice(1, -1), -1
REGRESSORS, JUST_Y = slice(None, -1), slice(-1, None)

ROW, WEIGHT, ROUND, ARM = slice(None, -3), -3, -2, -1


def row_width(n_features: int) -> int:
    return n_features + 2


def record_width(n_features: int) -> int:
    return row_width(n_features) + 3


def as_row(x: Tensor, y: Tensor | None = None) -> Tensor:
    """``[1, x, y]`` for ``x [..., d]`` and ``y [...]``, which by default is zero."""
    with_y = pad(x, (0, 1)) if y is None else torch.cat([x, y[..., None]], -1)
    return pad(with_y, (1, 0), value=1.0)


def as_records(
    rows: Tensor, weight: NDArray[np.float64], rounds: NDArray[np.int64], arm: NDArray[np.int64]
) -> Tensor:
    """Records ``[B, d+5]`` of ``rows [B, d+2]``."""
    return torch.cat([rows, from_host(np.stack([weight, rounds, arm], 1), rows.device)], 1)

"""The layout of a regression's row, ``[1, x, y]``.

A regression on other features than ``[1, x]`` still has ``y`` last, so ``REGRESSORS`` and ``Y``
also name the parts of every Gram matrix and solver.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

ONE = 0
X = slice(1, -1)
Y = -1
REGRESSORS = slice(None, -1)
JUST_Y = slice(-1, None)


def row_width(n_features: int) -> int:
    return n_features + 2


def as_row(x: Tensor, y: Tensor | None = None) -> Tensor:
    """``[1, x, y]`` for ``x [..., d]`` and ``y [...]``, which by default is zero."""
    with_y = pad(x, (0, 1)) if y is None else torch.cat([x, y[..., None]], -1)
    return pad(with_y, (1, 0), value=1.0)

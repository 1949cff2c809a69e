"""Carrying an arm's sums from old features to new ones, when its rows are gone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import REGRESSORS, Y, as_row
from ksieb_torch.functional.tensors import from_host, identity_like, products

FAINT = 1e-4
"""The weight of the made-up columns, as a share of the held ones'."""


class ChangeOfBasis:
    """Regressing new features on old ones, over the held rows, gives ``j_new ≈ T @ j_old``.

    A sum ``S`` over rows that are no longer held then becomes ``T S Tᵀ``. The rewards' noise
    takes no part in ``T``, so a few thousand held rows can carry millions.

    The old features are nearly collinear, so in them ``T`` is huge, and would magnify rounding
    errors at every refit. It is taken on ``axes`` instead, along which the held rows' sums are
    the identity, and the evicted rows' are diagonal.
    """

    def __init__(
        self, old_features: Tensor, held_weight: Tensor, held: Tensor, evicted: Tensor
    ) -> None:
        """``old_features [m, n]`` are of the held columns, then of :func:`spread_columns`.

        ``held`` and ``evicted`` are the sums over those features and ``y``.
        """
        spread = old_features[:, len(held_weight) :]
        total = held_weight.sum()
        faint = FAINT * total / spread.shape[1]
        gram = held[REGRESSORS, REGRESSORS] + faint * products(spread)
        factor = torch.linalg.cholesky(gram + torch.diag(1e-10 * gram.diagonal() + 1e-16 * total))
        whiten = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        sizes, vectors = torch.linalg.eigh(carried(evicted[REGRESSORS, REGRESSORS], whiten))
        axes = vectors.mT @ whiten
        self.axes = _leaving_y(axes)
        weight = torch.cat([held_weight, faint.expand(spread.shape[1])])
        self.projector = (axes @ old_features).mul_(weight)
        # Held rows may weigh more now than when they were learned, so a size may be negative. But
        # none can take away more than those rows have.
        is_possible = sizes > -1
        self.evicted = torch.diag(pad(sizes * is_possible, (0, 1)))
        self.evicted[Y] = self.axes @ evicted[Y] * pad(is_possible, (0, 1), value=True)
        self.evicted[:, Y] = self.evicted[Y].clone()

    def transfer(self, features: Tensor) -> Tensor:
        """``T``, from the axes."""
        return _leaving_y(features @ self.projector.mT)


def carried(sums: Tensor, transfer: Tensor) -> Tensor:
    product = transfer @ sums @ transfer.mT
    return (product + product.mT) / 2


def spread_columns(mean: Tensor, unwhiten: Tensor, count: int) -> Tensor:
    """Fixed columns ``[1, x, 0]``, twice as spread out as the real ones.

    They settle ``T`` where the held rows do not reach but older rows did.
    """
    normal = from_host(np.random.default_rng(0).standard_normal((count, len(mean))), mean.device)
    return as_row(mean + 2 * normal @ unwhiten).mT


def _leaving_y(matrix: Tensor) -> Tensor:
    """With a last row and column that leave ``y`` as it is."""
    padded = pad(matrix, (0, 1, 0, 1))
    padded[Y, Y] = 1.0
    return padded

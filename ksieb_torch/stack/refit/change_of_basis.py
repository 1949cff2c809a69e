"""Carrying an arm's sums from old features to new ones, when its rows are gone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import Y, as_row
from ksieb_torch.functional.tensors import from_host

FAINT = 1e-4
"""The weight of the made-up columns, as a share of the held ones'."""


class ChangeOfBasis:
    """Regressing new features on old ones, over the held rows, gives ``j_new ≈ T @ j_old``.

    A sum ``S`` over rows that are no longer held then becomes ``T S Tᵀ``. The rewards' noise
    takes no part in ``T``, so a few thousand held rows can carry millions.
    """

    def __init__(self, old_features: Tensor, held_weight: Tensor) -> None:
        """``old_features [m, n]`` are of the held columns, then of :func:`spread_columns`."""
        n_spread = old_features.shape[1] - len(held_weight)
        total = held_weight.sum()
        weighted = old_features * torch.cat(
            [held_weight, (FAINT * total / n_spread).expand(n_spread)]
        )
        gram = weighted @ old_features.mT
        factor = torch.linalg.cholesky(gram + torch.diag(1e-10 * gram.diagonal() + 1e-16 * total))
        self.projector = torch.cholesky_solve(weighted, factor)

    def transfer(self, features: Tensor) -> Tensor:
        """``T``, with a last row and column that leave ``y`` as it is."""
        moved = features @ self.projector.mT
        transfer = pad(moved, (0, 1, 0, 1))
        transfer[..., Y, Y] = 1.0
        return transfer


def carried(sums: Tensor, transfer: Tensor) -> Tensor:
    return transfer @ sums @ transfer.mT


def spread_columns(mean: Tensor, unwhiten: Tensor, count: int) -> Tensor:
    """Fixed columns ``[1, x, 0]``, twice as spread out as the real ones.

    They settle ``T`` where the held rows do not reach but older rows did.
    """
    normal = from_host(np.random.default_rng(0).standard_normal((count, len(mean))), mean.device)
    return as_row(mean + 2 * normal @ unwhiten).mT

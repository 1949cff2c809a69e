"""The inverse-propensity-weighted Gram accumulator."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.arrays import Array, from_host, library, like
from ksieb_torch.functional.inputs import (
    Feedback,
    Values,
    as_feedback,
    as_float64,
    as_rows,
    check_count,
    check_number,
)
from ksieb_torch.functional.moments import moments_from_sums
from ksieb_torch.functional.stein import solve_symmetric, stein_system
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.ledger import propensity_weights
from ksieb_torch.nn.state import Stateful, add_products, zeros


class IPWGram(Stateful):
    """Each arm's weighted sums over ``[1, x, reward]``, and the Stein estimate of its index.

    A row weighs ``max(propensity, min_propensity) ** -weight_power``.

    >>> gram = IPWGram(n_features=2, n_arms=1)
    >>> x = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
    >>> gram.update(x, torch.zeros(500), torch.tanh(x[:, 0]), torch.full((500,), 0.5))
    >>> gram.stein().round(decimals=1).abs().tolist()
    [[0.6, 0.0]]
    """

    origin: Tensor
    sums: Tensor
    rounds: NDArray[np.int64]

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        *,
        weight_power: float = 1.0,
        min_propensity: float = 0.01,
    ) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features, 1)
        self.weight_power = check_number("weight_power", weight_power, 0, 1)
        self.min_propensity = check_number("min_propensity", min_propensity, 0, 1)
        width = n_features + 2
        self.keep("origin", zeros(width))
        self.keep("rounds", np.zeros((), np.int64))
        self.keep_per_arm("sums", zeros(width, width), check_count("n_arms", n_arms, 1))

    @torch.no_grad()
    def update(self, x: Values, arm: Values, reward: Values, propensity: Values) -> None:
        """Add each row to its arm's sums."""
        rows = as_rows("x", x, self.n_features, self.sums.device)[0]
        batch = as_feedback(rows, arm, reward, propensity, len(self.sums))
        self._add(
            batch, propensity_weights(batch.propensity, self.weight_power, self.min_propensity)
        )

    def stein(
        self, mean: Values | None = None, precision: Values | None = None, ridge: float = 0.0
    ) -> Tensor:
        """``β = (Γ + ridge·I)⁻¹m``, ``[L, d]``, from the score ``precision @ (x - mean)``.

        By default the rows are taken to be scores already. Where ``Γ`` is singular, the estimate
        is the solution of least norm.
        """
        return solve_symmetric(*self._stein_system(mean, precision, ridge))

    def least_eigenvalue(self) -> Tensor:
        """The least eigenvalue ``[L]`` of each arm's weighted correlation matrix of ``x``."""
        correlation = moments_from_sums(self.sums[:, :-1, :-1]).correlation
        return torch.linalg.eigvalsh(correlation)[:, 0].clamp(min=0)

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}, weight_power={self.weight_power:g}"

    def _add(self, batch: Feedback, weight: NDArray[np.float64]) -> None:
        weighted = self._admit(batch.x, batch.reward) * from_host(
            np.sqrt(weight)[:, None], batch.x.device
        )
        for block in blocks_by_arm(weighted, batch.arm, len(self.sums)):
            add_products(self.sums, *block)

    def _admit(self, x: Array, reward: NDArray[np.float64]) -> Array:
        """Count the rows, and return them as ``[1, x, reward]`` about the first row ever seen.

        Centring guards the sums against cancellation under large offsets.
        """
        xp, origin, column = library(x), self.buffers_like(x).origin, like(x, reward[:, None])
        rows = xp.concatenate([column, x, column], 1)
        rows[:, 0] = 1.0
        if len(reward) and not self.rounds:
            origin[1:] = rows[0, 1:]
        self.rounds[()] = self.rounds.item() + len(reward)
        rows -= origin
        return rows

    def _stein_system(
        self, mean: Values | None, precision: Values | None, ridge: float
    ) -> tuple[Tensor, Tensor]:
        d, device = self.n_features, self.sums.device
        offset = self.origin[1:-1]
        if mean is not None:
            offset = offset - as_rows("mean", mean, d, device)[0][0]
        score_map = torch.cat([offset[None], torch.eye(d, dtype=offset.dtype, device=device)])
        if precision is not None:
            matrix = as_float64("precision", precision, device)
            if matrix.shape != (d, d):
                raise ValueError(f"precision must have shape [{d}, {d}]; got {list(matrix.shape)}")
            score_map = score_map @ matrix.mT
        averages = self.sums / max(int(self.rounds), 1)
        # The regression has no intercept, so the reward must be back in its own units.
        averages[..., -1] += self.origin[-1] * averages[..., 0]
        return stein_system(averages, score_map, check_number("ridge", ridge, 0))

"""The inverse-propensity-weighted Gram accumulator."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch, propensity_weights
from ksieb_torch.data.inputs import (
    Values,
    as_float64,
    as_rows,
    check_count,
    check_number,
)
from ksieb_torch.data.log import as_log
from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, X, Y, as_row, row_width
from ksieb_torch.functional.moments import Moments, moments_from_sums
from ksieb_torch.functional.stein import solve_symmetric, stein_system
from ksieb_torch.functional.tensors import from_host, products
from ksieb_torch.nn.blocks import Grouping, blocks_by_arm
from ksieb_torch.nn.component import EVERY_ARM, Arms, Component, zeros
from ksieb_torch.nn.journal import add, all_or_nothing, write


class IPWGram(Component):
    """Each arm's weighted sums over ``[1, x, reward]``, and the Stein estimate of its index.

    Args:
        n_features: The width of ``x``.
        n_arms: At least 1.
        weight_power: A row weighs ``max(propensity, min_propensity) ** -weight_power``.
        min_propensity: See ``weight_power``.

    Raises:
        ValueError: If a size is below 1, or either of the others is outside 0 to 1.

    >>> gram = IPWGram(n_features=2, n_arms=1)
    >>> x = torch.randn(500, 2, generator=torch.Generator().manual_seed(0))
    >>> gram.update(x, torch.zeros(500), torch.tanh(x[:, 0]), torch.full((500,), 0.5))
    >>> gram.stein().round(decimals=1).abs().tolist()
    [[0.6, 0.0]]
    """

    _origin: Tensor
    _sums: Tensor
    _rounds: NDArray[np.int64]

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
        width = row_width(n_features)
        self._keep("origin", zeros(width))
        self._keep("rounds", np.zeros((), np.int64))
        self._keep_per_arm("sums", zeros(width, width), check_count("n_arms", n_arms, 1))

    def update(self, x: Values, arm: Values, reward: Values, propensity: Values) -> None:
        """Add each row to its arm's sums.

        Args:
            x: ``[B, d]``.
            arm: ``[B]``: numbers.
            reward: ``[B]``.
            propensity: ``[B]``, or one number for all.

        Raises:
            ValueError: If a shape is wrong, or a value is not finite or out of range.

        >>> gram = IPWGram(n_features=1, n_arms=1)
        >>> gram.update([[1.0], [-1.0]], [0, 0], [3.0, -3.0], 0.5)
        >>> gram.n_rows
        2
        """
        rows = as_rows("x", x, self.n_features, self.device)[0]
        batch = as_log(rows, arm, reward, propensity, len(self._sums)).of_arms()
        all_or_nothing(lambda: self.learn(batch))

    def learn(self, batch: Batch) -> None:
        """:meth:`update`, for a batch that has been checked."""
        weight = propensity_weights(batch.propensity, self.weight_power, self.min_propensity)
        root = from_host(np.sqrt(weight * batch.sample_weight), self.device)
        by_arm = partial(blocks_by_arm, arm=batch.arm, n_arms=len(self._sums))
        self.accumulate(batch.x, from_host(batch.reward, self.device), root, by_arm)

    def accumulate(self, x: Tensor, reward: Tensor, root: Tensor, by_arm: Grouping) -> None:
        """Add rows ``[..., n]``, given the root of each one's weight."""
        rows = as_row(x, reward)
        # Sums are taken about the first row, against cancellation under large offsets.
        if rows.shape[-2] and not self._rounds:
            write(self._origin, pad(rows[..., 0, ONE + 1 :], (1, 0)))
        add(self._rounds, rows.shape[-2])
        for arms, columns in by_arm((rows - self._origin[..., None, :]) * root[..., None]):
            add(self._sums, products(columns), arms)

    def stein(
        self, mean: Values | None = None, precision: Values | None = None, ridge: float = 0.0
    ) -> Tensor:
        """``β = (Γ + ridge·I)⁻¹m``, ``[L, d]``, from the score ``precision @ (x - mean)``.

        By default the rows are taken to be scores already. Where ``Γ`` is singular, the estimate
        is the solution of least norm.

        Args:
            mean: ``[d]``.
            precision: ``[d, d]``.
            ridge: At least 0.

        Raises:
            ValueError: If a shape is wrong, or ``ridge`` is negative.

        >>> gram = IPWGram(n_features=1, n_arms=1)
        >>> gram.update([[1.0], [-1.0]], [0, 0], [3.0, -3.0], 0.5)
        >>> gram.stein(ridge=1.0).round(decimals=6).item()
        2.0
        """
        d, device = self.n_features, self.device
        if mean is not None:
            mean = as_rows("mean", mean, d, device)[0][0]
        if precision is not None:
            precision = as_float64("precision", precision, device)
            if precision.shape != (d, d):
                found = list(precision.shape)
                raise ValueError(f"precision must have shape [{d}, {d}]; got {found}")
        return solve_symmetric(*self.stein_system(mean, precision, check_number("ridge", ridge, 0)))

    def stein_system(
        self, mean: Tensor | None, precision: Tensor | None, ridge: float, arms: Arms = EVERY_ARM
    ) -> tuple[Tensor, Tensor]:
        """``Γ + ridge·I`` and ``m``, which :meth:`stein` solves."""
        offset = self._origin[..., X] if mean is None else self._origin[..., X] - mean
        identity = torch.diag_embed(torch.ones_like(offset))
        score_map = torch.cat([offset[..., None, :], identity], -2)
        if precision is not None:
            score_map = score_map @ precision.mT
        averages = self._sums[arms] / max(self.n_rows, 1)
        # The regression has no intercept, so the reward must be back in its own units.
        averages[..., Y] += self._origin[..., JUST_Y] * averages[..., ONE]
        return stein_system(averages, score_map, ridge)

    def least_eigenvalue(self) -> Tensor:
        """The least eigenvalue ``[L]`` of each arm's weighted correlation matrix of ``x``.

        >>> gram = IPWGram(n_features=1, n_arms=1)
        >>> gram.update([[1.0], [-1.0]], [0, 0], [3.0, -3.0], 0.5)
        >>> gram.least_eigenvalue().tolist()
        [1.0]
        """
        return self.moments().least_eigenvalue()

    def moments(self) -> Moments:
        """Each arm's weighted moments of ``x``, about the origin."""
        return moments_from_sums(self._sums[:, REGRESSORS, REGRESSORS])

    @property
    def n_rows(self) -> int:
        return self._rounds.item()

    @property
    def device(self) -> torch.device:
        return self._sums.device

    def extra_repr(self) -> str:
        return f"n_features={self.n_features}, weight_power={self.weight_power:g}"

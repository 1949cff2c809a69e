"""The kernel ridge head."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.inputs import (
    Values,
    as_column,
    as_float64,
    as_rows,
    check_context,
    check_count,
    check_number,
)
from ksieb_torch.data.log import as_log
from ksieb_torch.functional.checks import Check
from ksieb_torch.functional.kernels import overwriting
from ksieb_torch.functional.layout import REGRESSORS
from ksieb_torch.functional.nystrom import nystrom_features, nystrom_map
from ksieb_torch.functional.tensors import from_host, identity_like, products
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.component import Arms
from ksieb_torch.nn.journal import all_or_nothing
from ksieb_torch.nn.nystrom_ridge import NystromRidge

STRONG_RIDGE = 0.01
"""As a share of the rows' total weight: a thousand times what rounding can add to their sums."""
LEAST_PIECE = 128
MOST_PIECES = 16
"""A refit takes its rows in pieces, so that those of many runs stay in the processor's cache."""


class KernelRidgeHead(NystromRidge):
    """Each arm's weighted kernel ridge regression of the reward on a one-dimensional index.

    It minimises ``Σ weight·(reward - f(u))² + ridge·‖f‖²`` over the span of the kernel at
    ``landmarks``, which by default are 17 points from -4 to 4. One row is an O(m²) rank-one update
    of the Cholesky factor; a batch is one block update with the same result.

    Args:
        n_arms: At least 1.
        kernel: ``"rbf"``, ``"matern32"`` or ``"matern52"``.
        length_scale: The kernel's, above 0.
        ridge: At least 0.
        landmarks: ``[M]``.

    Raises:
        ValueError: If one is out of range, or has another shape.

    >>> head = KernelRidgeHead(n_arms=2, ridge=1e-3)
    >>> u = torch.linspace(-2, 2, 50)
    >>> head.update(u, torch.zeros(50), torch.sin(u))
    >>> head([[1.0, 1.0]]).round(decimals=2).abs().tolist()
    [[0.84, 0.0]]
    """

    def __init__(
        self,
        n_arms: int,
        *,
        kernel: str = "rbf",
        length_scale: float = 1.0,
        ridge: float = 1.0,
        landmarks: Values | None = None,
    ) -> None:
        length_scale = check_number("length_scale", length_scale, 0, strict=True)
        given = np.linspace(-4, 4, 17) if landmarks is None else landmarks
        points = as_float64("landmarks", given, torch.device("cpu")).detach()
        if points.ndim != 1 or not len(points):
            raise ValueError(f"landmarks must have shape [M]; got {list(points.shape)}")
        check_context(points, name="landmarks")
        n_arms, ridge = check_count("n_arms", n_arms, 1), check_number("ridge", ridge, 0)
        super().__init__(n_arms, points[:, None] / length_scale, kernel, ridge)
        self.length_scale = length_scale

    @torch.no_grad()
    def update(self, u: Values, arm: Values, reward: Values, weight: Values | None = None) -> None:
        """Learn rows.

        Args:
            u: ``[B]``: each row's index under its own arm.
            arm: ``[B]``: numbers.
            reward: ``[B]``.
            weight: ``[B]``, each at least 0. By default, 1.

        Raises:
            ValueError: If a shape is wrong, or a value is not finite or out of range.

        >>> head = KernelRidgeHead(n_arms=1)
        >>> head.update([0.0], [0], [4.0], weight=[3.0])
        >>> head([0.0]).round(decimals=3).item()
        3.0
        """
        index = as_float64("u", u, self._gram.device)
        index = as_column("u", index, index.numel(), index.device)
        check_context(index, name="u")
        ones = torch.ones_like(index)
        batch = as_log(index[:, None], arm, reward, ones, len(self._gram)).of_arms()
        weights = ones if weight is None else as_column("weight", weight, len(ones), ones.device)
        check_context(weights.sqrt(), name="the square root of weight")
        rewards = from_host(batch.reward, ones.device)
        all_or_nothing(lambda: self.learn(index, batch.arm, rewards, weights))

    def learn(self, u: Tensor, arm: NDArray[np.int64], reward: Tensor, weight: Tensor) -> None:
        """:meth:`update`, for rows that have been checked."""
        table = torch.stack([u, reward, weight], 1)
        for arms, columns in blocks_by_arm(table, arm, len(self._gram)):
            basis = self._landmarks[arms], self._nystrom[arms]
            self._learn(arms, self._weighted(*basis, *columns.split(1, -2)))

    def refit(
        self,
        arm: Arms,
        landmarks: Tensor,
        ridge: float,
        u: Tensor,
        reward: Tensor,
        weight: Tensor,
        total_weight: float,
        check: Check,
    ) -> None:
        """Fit one arm afresh to these rows ``[..., n]``, on new ``landmarks [..., M]``."""
        points = landmarks[..., None] / self.length_scale
        nystrom = nystrom_map(self.kernel, points)
        # Mapping the sums is half the work of mapping each row, but magnifies their rounding.
        maps_sums = ridge >= STRONG_RIDGE * total_weight
        u = u[..., None, :] / self.length_scale
        root = weight[..., None, :].sqrt()
        target = root * reward[..., None, :]
        squares = torch.zeros_like(nystrom)
        crosses = torch.zeros_like(points.mT)
        size = max(LEAST_PIECE, u.shape[-1] // MOST_PIECES)
        for start in range(0, u.shape[-1], size):
            piece = ..., slice(start, start + size)
            columns = overwriting(self.kernel, u[piece] - points).mul_(root[piece])
            columns = columns if maps_sums else nystrom @ columns
            squares += products(columns)
            crosses += target[piece] @ columns.mT
            del columns  # So that the next piece gets the same memory.
        if maps_sums:
            squares = nystrom @ squares @ nystrom.mT
            crosses = crosses @ nystrom.mT
        last_line = torch.cat([crosses, products(target)], -1)
        gram = torch.cat([torch.cat([(squares + squares.mT) / 2, crosses.mT], -1), last_line], -2)
        self._restart(arm, points, nystrom, gram, gram.new_full((), ridge), check)

    def forward(self, u: Values) -> Tensor:
        """Each arm's link, in the shape of ``u``.

        Args:
            u: ``[B, L]`` or ``[L]``: each arm's index.

        Raises:
            ValueError: If ``u`` has another shape, or is not finite.

        >>> KernelRidgeHead(n_arms=2)([[0.5, 1.0]]).shape
        torch.Size([1, 2])
        """
        index, single = as_rows("u", u, len(self._gram), self._gram.device)
        check_context(index, name="u")
        link = self.predict(index)
        return link[0] if single else link

    def predict(self, u: Tensor) -> Tensor:
        """The same as calling the head, for ``u [..., B, L]`` that has been checked."""
        landmarks, weights = self.expansion()
        gaps = u.mT[..., None, :] / self.length_scale - landmarks
        return (weights @ self.kernel(gaps))[..., 0, :].mT

    def expansion(self) -> tuple[Tensor, Tensor]:
        """Each link as landmarks ``[L, M, 1]`` in length scales, and weights ``[L, 1, M]``."""
        return self._landmarks.clone(), self.solver.coefficients()[..., None, :] @ self._nystrom

    @property
    def cholesky(self) -> Tensor:
        """The lower factor ``[L, m, m]`` of each arm's ridged Gram matrix of Nyström features."""
        inverse = self.solver.matrices()[:, REGRESSORS, REGRESSORS]
        return torch.linalg.solve_triangular(inverse, identity_like(inverse), upper=False)

    def _weighted(
        self, landmarks: Tensor, nystrom: Tensor, u: Tensor, reward: Tensor, weight: Tensor
    ) -> Tensor:
        """``sqrt(weight)·[φ(u), reward]``; the last three arguments are each ``[..., 1, n]``."""
        curved = nystrom_features(self.kernel, u / self.length_scale, landmarks, nystrom)
        return torch.cat([curved, reward], -2) * weight.sqrt()

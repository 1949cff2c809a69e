"""The kernel ridge head."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.arrays import Array, from_host, identity_like
from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.inputs import (
    Values,
    as_column,
    as_feedback,
    as_float64,
    as_rows,
    check_context,
    check_count,
    check_number,
)
from ksieb_torch.functional.kernels import kernel_named, nystrom_features, nystrom_map
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.solver import RidgeSolver
from ksieb_torch.nn.state import EVERY_ARM, Arms, Stateful, add_products, zeros

LEAST_RIDGE = 1e-10
"""A ridge of zero stands for this one: with none, an arm with few rows would predict NaN."""


class NystromRidge(Stateful):
    """Each arm's ridge regression on ``[φ(u), extra features]``, with ``u`` in length scales."""

    landmarks: Tensor
    nystrom: Tensor
    gram: Tensor
    ridge: Tensor

    def __init__(
        self, n_arms: int, landmarks: Tensor, kernel: str, ridge: float, n_extra: int = 0
    ) -> None:
        super().__init__()
        self.kernel = kernel_named(kernel)
        size = len(landmarks) + n_extra
        ridges = pad(zeros(size) + max(ridge, LEAST_RIDGE), (0, 1))
        self.keep_per_arm("landmarks", landmarks, n_arms)
        self.keep_per_arm("nystrom", nystrom_map(self.kernel, landmarks), n_arms)
        self.keep_per_arm("gram", zeros(size + 1, size + 1), n_arms)
        self.keep_per_arm("ridge", ridges, n_arms)
        self.solver = RidgeSolver(n_arms, torch.diag(pad(ridges[:-1].rsqrt(), (0, 1), value=1.0)))

    def extra_repr(self) -> str:
        return f"kernel={self.kernel.__name__}, landmarks={self.landmarks.shape[1]}"

    def _curved(self, arms: Arms, u: Array) -> Array:
        """``φ(u) [..., M, n]`` for ``u [..., 1, n]``."""
        state = self.buffers_like(u)
        return nystrom_features(self.kernel, u, state.landmarks[arms], state.nystrom[arms])

    def _learn(self, arms: Arms, columns: Array) -> Array:
        """Learn columns ``sqrt(weight)·[features, reward]``; return their earlier residuals."""
        add_products(self.buffers_like(columns).gram, arms, columns)
        return self.solver.learn(arms, columns, self._system)

    def _learn_curve(self, arms: Arms, u: Tensor, reward: Tensor, root_weight: Tensor) -> None:
        """Learn with no extra features; each argument is ``[..., 1, n]``."""
        self._learn(arms, torch.cat([self._curved(arms, u), reward], -2) * root_weight)

    def _restart(self, arm: int, gram: Tensor, ridge: Tensor | float) -> None:
        """Replace all that ``arm`` has learned."""
        self.gram[arm] = gram
        self.ridge[arm, :-1] = ridge
        self.ridge[arm, :-1].clamp_(min=LEAST_RIDGE)
        self.solver.restart(arm, self._system(arm))

    def _system(self, arms: Arms, like: Array = None) -> Array:
        state = self.buffers_like(like)
        return state.gram[arms] + state.ridge[arms][..., None] * identity_like(state.gram)


class KernelRidgeHead(NystromRidge):
    """Each arm's weighted kernel ridge regression of the reward on a one-dimensional index.

    It minimises ``Σ weight·(reward - f(u))² + ridge·‖f‖²`` over the span of the kernel at
    ``landmarks``, which by default are 17 points from -4 to 4. One row is an O(m²) rank-one update
    of the Cholesky factor; a batch is one block update with the same result.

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
        if landmarks is None:
            landmarks = torch.linspace(-4, 4, 17, dtype=torch.float64)
        points = as_float64("landmarks", landmarks, torch.get_default_device()).detach()
        if points.ndim != 1 or not len(points):
            raise ValueError(f"landmarks must have shape [M]; got {list(points.shape)}")
        check_context(points, name="landmarks")
        n_arms, ridge = check_count("n_arms", n_arms, 1), check_number("ridge", ridge, 0)
        super().__init__(n_arms, points[:, None] / length_scale, kernel, ridge)
        self.length_scale = length_scale

    @torch.no_grad()
    def update(self, u: Values, arm: Values, reward: Values, weight: Values | None = None) -> None:
        """Learn rows: ``u [B]`` is each row's index under its own ``arm``."""
        index = as_float64("u", u, self.gram.device)
        index = as_column("u", index, index.numel(), index.device)
        check_context(index, name="u")
        ones = torch.ones_like(index)
        batch = as_feedback(index[:, None], arm, reward, ones, len(self.gram))
        root = (
            ones if weight is None else as_column("weight", weight, len(ones), ones.device)
        ).sqrt()
        check_context(root, name="the square root of weight")
        table = torch.stack(
            [index / self.length_scale, from_host(batch.reward, ones.device), root], 1
        )
        for arms, columns in blocks_by_arm(table, batch.arm, len(self.gram)):
            self._learn_curve(arms, *columns.split(1, -2))

    def forward(self, u: Values) -> Tensor:
        """Each arm's link ``[B, L]`` at ``u [B, L]``."""
        index, single = as_rows("u", u, len(self.gram), self.gram.device)
        check_context(index, name="u")
        features = self._curved(EVERY_ARM, index.mT[:, None] / self.length_scale)
        link = (coefficients(self.solver.matrix)[:, None] @ features)[:, 0].mT
        return link[0] if single else link

    @property
    def cholesky(self) -> Tensor:
        """The lower factor ``[L, m, m]`` of each arm's ridged Gram matrix of Nyström features."""
        inverse = self.solver.matrix[:, :-1, :-1]
        identity = identity_like(inverse)
        return torch.linalg.solve_triangular(inverse, identity, upper=False)

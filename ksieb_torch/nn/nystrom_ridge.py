"""What the kernel heads share."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.checks import Check, wait
from ksieb_torch.functional.cholesky import factorize_
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.nystrom import nystrom_map
from ksieb_torch.functional.tensors import products
from ksieb_torch.nn.component import Arms, Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.nn.solver import Factorize, RidgeSolver

LEAST_RIDGE = 1e-10
"""A ridge of zero stands for this one: with none, an arm with few rows would predict NaN."""


class NystromRidge(Component):
    """Each arm's ridge regression on ``[φ(u), extra features]``, with ``u`` in length scales."""

    _landmarks: Tensor
    _nystrom: Tensor
    _gram: Tensor
    _ridge: Tensor

    def __init__(
        self, n_arms: int, landmarks: Tensor, kernel: str, ridge: float, n_extra: int = 0
    ) -> None:
        super().__init__()
        self.kernel = kernel_named(kernel)
        self._kernel_name = kernel
        size = len(landmarks) + n_extra
        ridges = zeros(size) + max(ridge, LEAST_RIDGE)
        self._keep_per_arm("landmarks", landmarks, n_arms)
        self._keep_per_arm("nystrom", nystrom_map(self.kernel, landmarks), n_arms)
        self._keep_per_arm("gram", zeros(size + 1, size + 1), n_arms, decay=1, online=True)
        self._keep_per_arm("ridge", pad(ridges, (0, 1)), n_arms)
        self.solver = RidgeSolver(n_arms, torch.diag(pad(ridges.rsqrt(), (0, 1), value=1.0)))

    def extra_repr(self) -> str:
        return f"kernel={self._kernel_name}, landmarks={self._landmarks.shape[1]}"

    def _invariants(self) -> Invariants:
        yield "the ridges are at least 0", self._ridge >= 0

    def _learn(self, arms: Arms, columns: Tensor) -> None:
        """Learn columns ``sqrt(weight)·[features, reward]``."""
        add(self._gram, products(columns), arms)
        self.solver.learn(arms, columns, self._system)

    def _restart(
        self,
        arm: Arms,
        landmarks: Tensor,
        nystrom: Tensor,
        gram: Tensor,
        ridge: Tensor,
        check: Check = wait,
        factorize: Factorize = factorize_,
    ) -> None:
        """Replace all that ``arm`` has learned."""
        write(self._landmarks, landmarks, arm)
        write(self._nystrom, nystrom, arm)
        write(self._gram, gram, arm)
        ridges = ridge.clamp(min=LEAST_RIDGE).expand(gram.shape[-1] - 1)
        write(self._ridge, pad(ridges, (0, 1)), arm)
        self.solver.restart(arm, self._system, check, factorize)

    def _system(self, arms: Arms) -> Tensor:
        return self._gram[arms] + torch.diag_embed(self._ridge[arms])

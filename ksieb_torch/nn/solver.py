"""Each arm's inverse Cholesky factor, kept current as rows arrive."""

from collections.abc import Callable

import torch
from torch import Tensor

from ksieb_torch.functional.checks import Check, wait
from ksieb_torch.functional.cholesky import (
    JITTER_GROWTH,
    LEAST_JITTER,
    coefficients,
    factorize_,
    rank_one_update,
)
from ksieb_torch.functional.layout import JUST_Y, Y
from ksieb_torch.functional.tensors import WORKSPACE
from ksieb_torch.nn.component import EVERY_ARM, Arms, Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import write

Systems = Callable[[Arms], Tensor]
"""Gives some arms' ridged Gram matrices, which may be overwritten."""

Factorize = Callable[[Tensor], tuple[Tensor, Tensor]]
"""As ``factorize_``."""

MAX_ATTEMPTS = 8
FEATURES_PER_UPDATE = 48
"""Refactorising m features costs about as much as m / 48 rank-one updates."""


class RidgeSolver(Component):
    """The solvers ``[L, m+1, m+1]`` of regressions whose Gram matrices another module owns.

    If a factorisation fails, the arm keeps its last solver and its next attempt has more jitter
    on the diagonal. Nothing is lost, since the rows are in the Gram matrix.
    """

    _matrix: Tensor
    _jitter: Tensor

    def __init__(self, n_arms: int, blank: Tensor, *, sleeps: bool = False) -> None:
        super().__init__()
        self._keep_per_arm("matrix", blank, n_arms, sleeps=sleeps, online=True)
        self._keep_per_arm("jitter", zeros(1), n_arms, sleeps=sleeps, online=True)

    @property
    def n_arms(self) -> int:
        return len(self._matrix)

    def learn(self, arms: Arms, columns: Tensor, system: Systems) -> None:
        """Catch up with ``columns [..., m+1, n]``, which the ridged Gram matrices already hold."""
        size, n_columns = columns.shape[-2:]
        if n_columns <= max(1, size // FEATURES_PER_UPDATE):
            solver = self._matrix[arms]
            for column in columns.split(1, -1):
                solver = rank_one_update(solver, column)
            write(self._matrix, solver, arms)
        else:
            self._refactor(arms, system(arms))

    def refactor_all(self, system: Systems, factorize: Factorize = factorize_) -> None:
        count = max(1, WORKSPACE // self._matrix[0].numel())
        for first in range(0, self.n_arms, count):
            arms = slice(first, first + count)
            self._refactor(arms, system(arms), factorize)

    def restart(
        self, arm: Arms, system: Systems, check: Check = wait, factorize: Factorize = factorize_
    ) -> None:
        """Factorise a system in new features, for which the last solver is no fallback."""
        write(self._jitter, 0.0, arm)
        solver, worked = factorize(system(arm))
        if check(worked):
            write(self._matrix, solver, arm)
            return
        nothing_known = torch.zeros_like(solver)
        nothing_known[..., Y, Y] = 1.0
        write(self._matrix, nothing_known, arm)
        for _ in range(MAX_ATTEMPTS):
            if check(self._refactor(arm, system(arm))):
                return

    def coefficients(self, arms: Arms = EVERY_ARM) -> Tensor:
        return coefficients(self._matrix[..., JUST_Y, :][arms])

    def apply_to(self, rows: Tensor) -> Tensor:
        """Every arm's solver times each of the ``rows [..., B, m+1]``, as ``[..., B, L, m+1]``."""
        return (rows @ self._matrix.flatten(-3, -2).mT).unflatten(-1, self._matrix.shape[-3:-1])

    def matrices(self, arms: Arms = EVERY_ARM) -> Tensor:
        return self._matrix[arms].clone()

    def _invariants(self) -> Invariants:
        yield "the jitter is from 0 to 1", (self._jitter >= 0) & (self._jitter <= 1)
        yield "each solver has a jitter", len(self._jitter) == len(self._matrix)
        yield "each solver ends in 1", (self._matrix[..., Y, Y] - 1).abs() < 1e-6

    def _refactor(self, arms: Arms, system: Tensor, factorize: Factorize = factorize_) -> Tensor:
        """Factorise ``system``, which is overwritten, without waiting to hear if that worked."""
        jitter = self._jitter[arms]
        system.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter)
        solver, worked = factorize(system)
        worked = worked[..., None]
        more = (jitter * JITTER_GROWTH).clamp(LEAST_JITTER, 1.0)
        torch.where(worked[..., None], solver, self._matrix[arms], out=solver)
        write(self._matrix, solver, arms)
        write(self._jitter, torch.where(worked, jitter, more), arms)
        return worked

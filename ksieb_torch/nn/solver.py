"""Each arm's inverse Cholesky factor, kept current as rows arrive."""

from collections.abc import Callable

import torch
from torch import Tensor

from ksieb_torch.functional.arrays import Array, library
from ksieb_torch.functional.cholesky import factorize_, rank_one_update_
from ksieb_torch.nn.state import WORKSPACE, Arms, Stateful, zeros

Systems = Callable[[Arms, Array], Array]
"""Gives some arms' ridged Gram matrices, as the same kind of array as its second argument."""

LEAST_JITTER = 1e-14
JITTER_GROWTH = 100.0
MAX_ATTEMPTS = 8
FEATURES_PER_UPDATE = 48
"""Refactorising m features costs about as much as m / 48 rank-one updates."""


class RidgeSolver(Stateful):
    """The solvers ``[L, m+1, m+1]`` of regressions whose Gram matrices another module owns.

    If a factorisation fails, the arm keeps its last solver and its next attempt has more jitter
    on the diagonal. Nothing is lost, since the rows are in the Gram matrix.
    """

    matrix: Tensor
    jitter: Tensor

    def __init__(self, n_arms: int, blank: Tensor) -> None:
        super().__init__()
        self.keep_per_arm("matrix", blank, n_arms)
        self.keep_per_arm("jitter", zeros(1), n_arms)

    def learn(self, arms: Arms, columns: Array, system: Systems) -> Array:
        """Catch up with ``columns [..., m+1, n]``; return their earlier residuals ``[..., 1, n]``.

        ``system`` gives the ridged Gram matrices, which already hold the columns.
        """
        (size, n_columns), matrix = columns.shape[-2:], self.buffers_like(columns).matrix
        if type(arms) is int and n_columns == 1:
            return rank_one_update_(matrix[arms], columns)
        residuals = matrix[:, -1:][arms] @ columns
        if n_columns <= max(1, size // FEATURES_PER_UPDATE):
            solver = matrix[arms]
            for at in range(n_columns):
                rank_one_update_(solver, columns[..., at : at + 1])
            matrix[arms] = solver
        else:
            self.refactor(arms, system(arms, columns))
        return residuals

    def refactor(self, arms: Arms, system: Array) -> Array:
        """Factorise ``system``, which is overwritten, without waiting to hear if that worked."""
        xp, state = library(system), self.buffers_like(system)
        jitter = state.jitter[arms]
        diagonal = xp.einsum("...ii->...i", system)
        diagonal *= 1 + jitter
        solver, worked = factorize_(system)
        worked = worked[..., None]
        state.matrix[arms] = xp.where(worked[..., None], solver, state.matrix[arms])
        more = (jitter * JITTER_GROWTH).clip(LEAST_JITTER, 1.0)
        state.jitter[arms] = xp.where(worked, jitter, more)
        return worked

    def refactor_all(self, system: Systems) -> None:
        every_arm = torch.arange(len(self.matrix), device=self.matrix.device)
        for arms in every_arm.split(max(1, WORKSPACE // self.matrix[0].numel())):
            self.refactor(arms, system(arms, None))

    def restart(self, arm: int, system: Tensor) -> None:
        """Factorise a system in new features, for which the last solver is no fallback."""
        self.jitter[arm].zero_()
        self.matrix[arm].zero_()[-1, -1].fill_(1.0)
        for _ in range(MAX_ATTEMPTS):
            if self.refactor(arm, system.clone()):
                return

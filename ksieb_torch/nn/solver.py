"""Each arm's inverse Cholesky factor, kept current as rows arrive."""

from collections.abc import Callable

import torch
from torch import Tensor

from ksieb_torch.functional.cholesky import factorize, rank_one_update_
from ksieb_torch.nn.state import WORKSPACE, Arms, Stateful, zeros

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
        self.keep_per_arm("jitter", zeros(), n_arms)

    def learn(self, arms: Arms, rows: Tensor, system: Callable[[Arms], Tensor]) -> Tensor:
        """Catch up with ``rows [..., n, m+1]``; return their residuals from before ``[..., n, 1]``.

        ``system`` gives the ridged Gram matrices, which already hold the rows.
        """
        solver = self.matrix[arms]
        n_rows, width = rows.shape[-2:]
        if isinstance(arms, int) and n_rows == 1:
            return rank_one_update_(solver, rows)
        residuals = rows @ solver[..., -1, :, None]
        if n_rows <= max(1, width // FEATURES_PER_UPDATE):
            for row in rows.split(1, -2):
                rank_one_update_(solver, row)
            self.matrix[arms] = solver
        else:
            self.refactor(arms, system(arms))
        return residuals

    def refactor(self, arms: Arms, system: Tensor) -> Tensor:
        """Factorise ``system``, which is overwritten, without waiting to hear if that worked."""
        jitter = self.jitter[arms]
        system.diagonal(dim1=-2, dim2=-1).mul_(1 + jitter[..., None])
        solver, worked = factorize(system)
        self.matrix[arms] = torch.where(worked[..., None, None], solver, self.matrix[arms])
        more = (jitter * JITTER_GROWTH).clamp(LEAST_JITTER, 1.0)
        self.jitter[arms] = torch.where(worked, jitter, more)
        return worked

    def refactor_all(self, system: Callable[[Arms], Tensor]) -> None:
        every_arm = torch.arange(len(self.matrix), device=self.matrix.device)
        for arms in every_arm.split(max(1, WORKSPACE // self.matrix[0].numel())):
            self.refactor(arms, system(arms))

    def restart(self, arm: int, system: Tensor) -> None:
        """Factorise a system in new features, for which the last solver is no fallback."""
        self.jitter[arm].zero_()
        self.matrix[arm].zero_()[-1, -1].fill_(1.0)
        for _ in range(MAX_ATTEMPTS):
            if self.refactor(arm, system.clone()):
                return

"""Ridge regression kept as an inverse Cholesky factor.

A regression of ``y`` on ``j`` is summed in one Gram matrix over vectors ``[j, y]``. With
``A = L Lᵀ`` its ridged ``j`` block and ``θ`` its solution, the *solver* is::

    [[ L⁻¹  0 ]
     [ -θᵀ  1 ]]

One product with ``[j, y]`` gives both ``L⁻¹j``, whose norm is the width ``sqrt(jᵀA⁻¹j)``, and the
residual ``y - θ·j``. So nothing is solved from one round to the next.
"""

import torch
from torch import Tensor

from ksieb_torch.functional.arrays import Array, library


def factorize_(system: Tensor) -> tuple[Tensor, Tensor]:
    """The solver of each ridged Gram matrix ``[..., m+1, m+1]``, and where that worked.

    Failure is returned, not raised, so that a GPU never waits for the host. The last entry of
    ``system`` is overwritten: it has no part in the solver, and a perfect fit would fail on it.
    """
    system[..., -1, -1].mul_(2).add_(1)
    factor, info = torch.linalg.cholesky_ex(system)
    identity = torch.eye(factor.shape[-1], dtype=system.dtype, device=system.device)
    solver = torch.linalg.solve_triangular(factor, identity, upper=False)
    last_row = solver.select(-2, -1)
    last_row.div_(last_row[..., -1:].clone())
    return solver, info == 0


def rank_one_update_(solver: Array, column: Array) -> Array:
    """Add the observation ``column [..., m+1, 1]`` to the regression in place, in O(m²).

    Returns its residual ``[..., 1, 1]`` from before it was learned.

    With ``p = L⁻¹j`` the new factor is ``L·chol(I + ppᵀ)``. The inverse of that small factor has
    a closed form in the running sums ``t_i = 1 + p_1² + ... + p_i²``, so cumulative sums replace
    the usual loop of rotations.
    """
    xp, projected = library(column), solver @ column
    inverse, p, residual = solver[..., :-1, :], projected[..., :-1, :], projected[..., -1:, :]
    squares = xp.concatenate([residual, p * p], -2)
    squares[..., 0, :] = 1.0
    sums = squares.cumsum(-2)
    before, after = sums[..., :-1, :], sums[..., 1:, :]
    below_first, running = solver[..., 1:, :], (p * inverse).cumsum(-2)
    running *= projected[..., 1:, :] / after
    below_first -= running
    inverse *= xp.sqrt(before / after)
    return residual


def coefficients(solver: Tensor) -> Tensor:
    """The solution ``θ [..., m]``."""
    return -solver[..., -1, :-1]

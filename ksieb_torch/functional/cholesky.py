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

from ksieb_torch.functional.arrays import Array, as_tensor, identity_like, library, view_like


def factorize_(system: Array) -> tuple[Array, Array]:
    """The solver of each ridged Gram matrix ``[..., m+1, m+1]``, and where that worked.

    Failure is returned, not raised, so that a GPU never waits for the host. The last entry of
    ``system`` is overwritten: it has no part in the solver, and a perfect fit would fail on it.
    """
    system[..., -1, -1] = 2 * system[..., -1, -1] + 1
    factor, info = torch.linalg.cholesky_ex(as_tensor(system))
    identity = as_tensor(identity_like(system))
    inverse = view_like(system, torch.linalg.solve_triangular(factor, identity, upper=False))
    worked = view_like(system, info) == 0
    pivot = library(system).where(worked, inverse[..., -1, -1], 1.0)
    inverse[..., -1, :] /= pivot[..., None]
    return inverse, worked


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

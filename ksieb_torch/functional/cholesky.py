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
from torch.nn.functional import pad

from ksieb_torch.functional.layout import REGRESSORS, Y
from ksieb_torch.functional.tensors import identity_like

LEAST_JITTER = 1e-14
JITTER_GROWTH = 100.0
"""After each failure, so many times more is added to the diagonal, as a share of it."""


def factorize_(system: Tensor) -> tuple[Tensor, Tensor]:
    """The solver of each ridged Gram matrix ``[..., m+1, m+1]``, and where that worked.

    Failure is returned, not raised, so that a GPU never waits for the host. The last entry of
    ``system`` is overwritten: it has no part in the solver, and a perfect fit would fail on it.
    """
    system[..., Y, Y] = 2 * system[..., Y, Y] + 1
    factor, info = torch.linalg.cholesky_ex(system)
    inverse = torch.linalg.solve_triangular(factor, identity_like(system), upper=False)
    worked = info == 0
    inverse[..., Y, :] /= torch.where(worked, inverse[..., Y, Y], 1.0)[..., None]
    return inverse, worked


def definite_inverse(matrix: Tensor, least: Tensor | float) -> tuple[Tensor, Tensor]:
    """The inverse of each symmetric matrix, and where its eigenvalues surely exceed ``least``.

    Unlike an eigendecomposition, this does not make the host wait for a GPU.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    root = torch.linalg.solve_triangular(factor, identity_like(matrix), upper=False)
    # The inverse's trace is at least its largest eigenvalue.
    return root.mT @ root, (info == 0) & (root.square().sum((-2, -1)) * least < 1)


def rank_one_update(solver: Tensor, column: Tensor) -> Tensor:
    """The solver once it has learned the observation ``column [..., m+1, 1]``, in O(m²).

    With ``p = L⁻¹j`` the new factor is ``L·chol(I + ppᵀ)``. The inverse of that small factor has
    a closed form in the running sums ``t_i = 1 + p_1² + ... + p_i²``, so cumulative sums replace
    the usual loop of rotations.
    """
    projected = solver @ column
    p = projected[..., REGRESSORS, :]
    sums = pad(p * p, (0, 0, 1, 0), value=1.0).cumsum(-2)
    before = sums[..., :-1, :]
    after = sums[..., 1:, :]
    running = (p * solver[..., REGRESSORS, :]).cumsum_(-2)
    updated = solver.clone()
    updated[..., 1:, :].addcmul_(running, projected[..., 1:, :] / after, value=-1)
    updated[..., REGRESSORS, :].mul_((before / after).sqrt_())
    return updated


def coefficients(solver: Tensor) -> Tensor:
    """The solution ``θ [..., m]``."""
    return -solver[..., Y, REGRESSORS]

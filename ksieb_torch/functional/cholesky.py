"""Ridge regression kept as an inverse Cholesky factor.

A regression of ``y`` on ``j`` is summed in one Gram matrix over rows ``[j, y]``. With
``A = L Lᵀ`` its ridged ``j`` block and ``θ`` its solution, the *solver* is::

    [[ L⁻¹  0 ]
     [ -θᵀ  1 ]]

One product with a row ``[j, y]`` gives both ``L⁻¹j``, whose norm is the width ``sqrt(jᵀA⁻¹j)``,
and the residual ``y - θ·j``. So nothing is solved from one round to the next.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


def factorize(system: Tensor) -> tuple[Tensor, Tensor]:
    """Return the solver of each ridged Gram matrix ``[..., m+1, m+1]``, and where that worked.

    Failure is reported in the second tensor, not raised, so a GPU never waits for the host.
    """
    factor, info = torch.linalg.cholesky_ex(system[..., :-1, :-1])
    identity = torch.eye(factor.shape[-1], dtype=system.dtype, device=system.device)
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
    solver = system.new_zeros(system.shape)
    solver[..., :-1, :-1] = inverse
    solver[..., -1:, :-1] = -(system[..., -1:, :-1] @ inverse.mT) @ inverse
    solver[..., -1, -1].fill_(1.0)
    return solver, (info == 0) & solver.sum((-2, -1)).isfinite()


def rank_one_update_(solver: Tensor, row: Tensor) -> Tensor:
    """Add ``row [..., 1, m+1]`` to the regression in place, in O(m²).

    Returns the row's residual ``[..., 1, 1]`` from before it was learned.

    With ``p = L⁻¹j`` the new factor is ``L·chol(I + ppᵀ)``. The inverse of that small factor has
    a closed form in the running sums ``t_i = 1 + p_1² + ... + p_i²``, so cumulative sums replace
    the usual loop of rotations.
    """
    size = solver.shape[-1] - 1
    projected = solver @ row.mT
    inverse, p = solver.narrow(-2, 0, size), projected.narrow(-2, 0, size)
    sums = pad(p * p, (0, 0, 1, 0), value=1.0).cumsum(-2)
    gain = (projected / sums).narrow(-2, 1, size)
    solver.narrow(-2, 1, size).addcmul_(gain, (p * inverse).cumsum(-2), value=-1)
    inverse.mul_((sums.narrow(-2, 0, size) / sums.narrow(-2, 1, size)).sqrt_())
    return projected.narrow(-2, size, 1)


def coefficients(solver: Tensor) -> Tensor:
    """The solution ``θ [..., m]``."""
    return -solver[..., -1, :-1]


def inverse_system(solver: Tensor) -> Tensor:
    """``A⁻¹ [..., m, m]``."""
    inverse = solver[..., :-1, :-1]
    return inverse.mT @ inverse

"""Nyström features on a one-dimensional index, and the choice of their landmarks and scale."""

import torch
from torch import Tensor

from ksieb_torch.functional.kernels import Kernel


def nystrom_map(kernel: Kernel, landmarks: Tensor) -> Tensor:
    """The matrix ``R`` for which ``φ(u) = R @ k(landmarks, u)`` has ``φ(u)·φ(v) ≈ k(u, v)``.

    ``landmarks`` is ``[M, 1]``. ``R`` is triangular, so it is the same on every device, which an
    eigenbasis is not.
    """
    identity = torch.eye(len(landmarks), dtype=landmarks.dtype, device=landmarks.device)
    factor = torch.linalg.cholesky_ex(kernel(landmarks - landmarks.mT) + 1e-10 * identity).L
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def nystrom_features(kernel: Kernel, u: Tensor, landmarks: Tensor, nystrom: Tensor) -> Tensor:
    """``φ(u) [..., M, n]`` for ``u [..., 1, n]`` and ``landmarks [..., M, 1]``."""
    return nystrom @ kernel(u - landmarks)


def derivative_map(kernel: Kernel, landmarks: Tensor, nystrom: Tensor) -> Tensor:
    """The matrix ``D`` for which ``(D @ θ)·φ(u)`` is closest to the slope of ``θ·φ(u)``.

    Writing a link's slope in the link's own basis lets one kernel evaluation serve both.
    """
    u = torch.linspace(-1, 1, 8 * len(landmarks), dtype=landmarks.dtype, device=landmarks.device)
    u = u[None] * landmarks.abs().max()
    step = 1e-4
    before, at, after = (
        nystrom_features(kernel, u + shift, landmarks, nystrom) for shift in (-step, 0.0, step)
    )
    ridge = 1e-10 * torch.eye(len(landmarks), dtype=u.dtype, device=u.device)
    return torch.linalg.solve(at @ at.mT + ridge, at @ (after - before).mT / (2 * step))


def spread_landmarks(u: Tensor, count: int) -> Tensor:
    """``count`` points that cover ``u`` evenly, wasting none on gaps wider than the kernel."""
    u = u.sort().values
    travelled = torch.cat([u.new_zeros(1), u.diff().clamp(max=1.0).cumsum(0)])
    stops = torch.linspace(0, 1, count, dtype=u.dtype, device=u.device) * travelled[-1]
    if len(u) <= count:
        return torch.cat([u, u[-1:].expand(count - len(u))])
    return u[torch.searchsorted(travelled, stops).clamp(max=len(u) - 1)]


def median_bandwidth(u: Tensor) -> float:
    """Where most rows share one value, the median distance is zero and gives no scale."""
    return median_pairwise_distance(u) or float(u.std(correction=0)) or 1.0


def median_pairwise_distance(u: Tensor) -> float:
    """The exact (lower) median of ``|u_i - u_j|`` over pairs, without listing all the pairs."""
    u = u.sort().values
    n = len(u)
    if n < 2:
        return 0.0
    rank = (n * (n - 1) // 2 + 1) // 2
    own = torch.arange(1, n + 1, device=u.device)

    def partners_within(distance: float) -> tuple[Tensor, int]:
        ends = torch.searchsorted(u, u + distance, right=True)
        return ends, int((ends - own).sum())

    low = 0.0
    high = 2 * float(u[-1] - u[0])
    (low_ends, below), (high_ends, above) = partners_within(low), partners_within(high)
    if below >= rank:
        return 0.0
    while above - below > 8 * n:
        middle = (low + high) / 2
        if middle in (low, high):
            return high
        ends, count = partners_within(middle)
        if count >= rank:
            high, high_ends, above = middle, ends, count
        else:
            low, low_ends, below = middle, ends, count

    between = high_ends - low_ends
    first = torch.repeat_interleave(between)
    second = torch.arange(len(first), device=u.device) + (high_ends - between.cumsum(0))[first]
    return float((u[second] - u[first]).sort().values[rank - below - 1])

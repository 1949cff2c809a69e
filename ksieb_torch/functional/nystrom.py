"""Nyström features on a one-dimensional index, and the choice of their landmarks."""

import torch
from torch import Tensor

from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.tensors import identity_like


def nystrom_map(kernel: Kernel, landmarks: Tensor) -> Tensor:
    """The matrix ``R`` for which ``φ(u) = R @ k(landmarks, u)`` has ``φ(u)·φ(v) ≈ k(u, v)``.

    ``landmarks`` is ``[..., M, 1]``. ``R`` is triangular, so it is the same on every device, which
    an eigenbasis is not.
    """
    identity = identity_like(landmarks.mT)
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


def spread_landmarks(u: Tensor, own: Tensor, count: int) -> Tensor:
    """``count`` of the ``own`` points among the sorted ``u [..., n]``, which cover those evenly.

    None is wasted on a gap that is wider than the kernel.
    """
    seen = own.cumsum(-1)
    n_own = seen[..., -1:]
    numbers = torch.arange(1, count + 1, device=u.device)
    first_places = torch.searchsorted(seen, numbers.minimum(n_own))
    # Each of the other points stands where the last own point did, and so adds no distance.
    held = torch.where(own, u, u.gather(-1, first_places[..., :1])).cummax(-1).values
    travelled = held.diff(prepend=held[..., :1]).clamp_(max=1.0).cumsum(-1)
    stops = torch.linspace(0, 1, count, dtype=u.dtype, device=u.device) * travelled[..., -1:]
    spread_places = torch.searchsorted(travelled, stops).clamp(max=u.shape[-1] - 1)
    return held.gather(-1, torch.where(n_own <= count, first_places, spread_places))

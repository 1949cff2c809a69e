"""Fitting ``y = f(z·b)``: the link by kernel ridge, the direction by Gauss-Newton.

Features are laid out as ``[φ(u), 1, u, f′(u)·z⊥]``. The first three parts carry the link. The
last, where present, carries a small turn of the direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.kernels import Kernel, derivative_map, nystrom_features, nystrom_map
from ksieb_torch.functional.sphere import frame, unit

N_LANDMARKS = 17
REACH = 4.0
"""The landmarks span this many standard deviations of the index, either way."""
FREE = 1e-6
"""The ridge on ``1`` and ``u``: enough to keep the system definite, and no more."""
MAX_STEPS = 5
MAX_HALVINGS = 4

GramOf = Callable[[Tensor], Tensor]
"""Takes features ``[..., n, m]`` of the rows to the weighted Gram matrix over ``[features, y]``."""


class LinkBasis(NamedTuple):
    kernel: Kernel
    landmarks: Tensor
    nystrom: Tensor
    slope_map: Tensor
    """Takes a link's coefficients to its slope's, in the same basis."""

    @classmethod
    def on_grid(cls, kernel: Kernel) -> "LinkBasis":
        landmarks = torch.linspace(-REACH, REACH, N_LANDMARKS, dtype=torch.float64)
        nystrom = nystrom_map(kernel, landmarks)
        slope_map = pad(derivative_map(kernel, landmarks, nystrom), (0, 2, 0, 2))
        slope_map[-2, -1] = 1.0
        return cls(kernel, landmarks, nystrom, slope_map)

    def features(self, u: Tensor) -> Tensor:
        """``[φ(u), 1, u]`` for ``u [..., n, 1]``."""
        curved = nystrom_features(self.kernel, u, self.landmarks, self.nystrom)
        return torch.cat([curved, torch.ones_like(u), u], -1)


class IndexFit(NamedTuple):
    direction: Tensor
    slope: Tensor
    """The coefficients of ``f′`` on ``[φ(u), 1, u]``."""
    ridge: Tensor
    """The ridge on each feature, those of the turn included."""


def link_ridges(device: torch.device) -> Tensor:
    """The ridges ``[G, M+2]`` that are tried, from nearly interpolating to nearly straight."""
    grid = torch.logspace(-8, 4, 25, dtype=torch.float64, device=device)[:, None]
    return torch.cat([grid.expand(-1, N_LANDMARKS), grid.new_full((len(grid), 2), FREE)], 1)


def log_evidence(gram: Tensor, ridges: Tensor, n_rows: float) -> Tensor:
    """The log marginal likelihood of each ridge, with the noise's variance profiled out."""
    factor, info = torch.linalg.cholesky_ex(_ridged(gram, ridges))
    logs = factor.diagonal(dim1=-2, dim2=-1).log()
    evidence = (
        ridges.log().sum(-1) / 2 - logs[..., :-1].sum(-1) - max(n_rows - 2, 1) * logs[..., -1]
    )
    return evidence.masked_fill(info != 0, -torch.inf)


def fit_single_index(
    z: Tensor, gram_of: GramOf, n_rows: float, candidates: Tensor, basis: LinkBasis
) -> IndexFit:
    """Start from the candidate direction with the best evidence, then refine it with its link.

    The reward is standardised, and the weights behind ``gram_of`` sum to ``n_rows``.
    """
    candidates = unit(candidates)
    ridges = link_ridges(z.device)
    grams = gram_of(basis.features((candidates @ z.mT)[..., None]))
    evidence = log_evidence(grams[:, None], ridges, n_rows).amax(-1)
    # The first of near-equals wins, so that rounding does not choose.
    start = int((evidence >= evidence.max() - 1e-6).to(torch.int64).argmax())
    direction, gram = candidates[start], grams[start]

    for step in range(MAX_STEPS + 1):
        ridge = ridges[log_evidence(gram, ridges, n_rows).argmax()]
        link, loss = _solve(gram, ridge)
        noise = loss / max(n_rows - z.shape[-1] - 1, 1)
        turn_ridge = (z.shape[-1] * noise).expand(z.shape[-1] - 1)
        fit = IndexFit(direction, basis.slope_map @ link, torch.cat([ridge, turn_ridge]))
        better = _turn(z, gram_of, basis, fit, loss, noise) if step < MAX_STEPS else None
        if better is None:
            break
        direction, gram = better
    return fit


def linearised_features(z: Tensor, direction: Tensor, slope: Tensor, basis: LinkBasis) -> Tensor:
    rotated = z @ frame(direction)
    link = basis.features(rotated[:, :1])
    return torch.cat([link, (link @ slope)[:, None] * rotated[:, 1:]], -1)


def _turn(
    z: Tensor, gram_of: GramOf, basis: LinkBasis, fit: IndexFit, loss: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor] | None:
    """A Gauss-Newton step, halved until it helps; ``None`` if there is nothing left to gain."""
    size = len(fit.slope)
    solution, promised = _solve(
        gram_of(linearised_features(z, fit.direction, fit.slope, basis)), fit.ridge
    )
    if loss - promised < 1e-2 * noise:
        return None
    turn = frame(fit.direction)[:, 1:] @ solution[size:]
    for halvings in range(MAX_HALVINGS):
        direction = unit(fit.direction + turn / 2**halvings)
        gram = gram_of(basis.features(z @ direction[:, None]))
        if _solve(gram, fit.ridge[:size])[1] < loss:
            return direction, gram
    return None


def _ridged(gram: Tensor, ridge: Tensor) -> Tensor:
    system = gram + torch.diag_embed(pad(ridge, (0, 1)))
    # A floor under the residual sum of squares keeps a perfect fit factorisable.
    system[..., -1, -1] *= 1 + 1e-10
    return system


def _solve(gram: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor]:
    """The ridge solution and its penalised sum of squares, which is infinite on failure."""
    factor, info = torch.linalg.cholesky_ex(_ridged(gram, ridge))
    solution = torch.linalg.solve_triangular(factor[:-1, :-1].mT, factor[-1:, :-1].mT, upper=True)
    return solution[:, 0], factor[-1, -1].square().masked_fill(info != 0, torch.inf)

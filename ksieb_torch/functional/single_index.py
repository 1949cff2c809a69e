"""Fitting ``y = f(z·b)``: the link by kernel ridge, the direction by Gauss-Newton.

Observations are columns. Features are laid out as ``[φ(u), 1, u, f′(u)·z⊥]``. The first three
parts carry the link. The last, where present, carries a small turn of the direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.layout import JUST_Y, REGRESSORS, Y
from ksieb_torch.functional.nystrom import derivative_map, nystrom_features, nystrom_map
from ksieb_torch.functional.sphere import angle_degrees, frame, unit

N_LANDMARKS = 17
LINK = N_LANDMARKS + 2
"""How many of the features carry the link."""
CURVED, LEVEL, INDEX = slice(N_LANDMARKS), N_LANDMARKS, N_LANDMARKS + 1
STRAIGHT = slice(LEVEL, LINK)
FREE = 1e-6
"""The ridge on ``1`` and ``u``: enough to keep the system definite, and no more."""
STIFFEST = 4
"""The kernel's ridge is sought from 10⁻⁸, nearly interpolating, to this power of ten."""
SAME_START_DEGREES = 10.0
"""A candidate this close to the first would only lead to the same fit."""
MAX_STEPS = 5
MAX_HALVINGS = 4
LEAST_GAIN = 0.1
"""A step that promises less than this many noise variances is not worth taking."""

GramOf = Callable[[Tensor], Tensor]
"""Takes features ``[m, n]`` to the weighted Gram matrix over ``[features, y]``."""


class LinkBasis(NamedTuple):
    """The index is measured in length scales, so ``u`` here is ``stretch`` times ``z·b``."""

    kernel: Kernel
    stretch: Tensor
    landmarks: Tensor
    nystrom: Tensor
    slope_map: Tensor
    """Takes a link's coefficients to its slope's, in the same basis."""

    @classmethod
    def on(cls, kernel: Kernel, points: Tensor, length_scale: float) -> "LinkBasis":
        landmarks = points[:, None] / length_scale
        nystrom = nystrom_map(kernel, landmarks)
        slope_map = pad(derivative_map(kernel, landmarks, nystrom), (0, 2, 0, 2))
        slope_map[LEVEL, INDEX] = 1.0
        return cls(kernel, points.new_tensor(1 / length_scale), landmarks, nystrom, slope_map)

    def to(self, device: torch.device) -> "LinkBasis":
        return LinkBasis(self.kernel, *(part.to(device) for part in self[1:]))

    def features(self, u: Tensor) -> Tensor:
        """``[φ(u), 1, u]`` for ``u [..., 1, n]``."""
        curved = nystrom_features(self.kernel, u, self.landmarks, self.nystrom)
        return torch.cat([curved, torch.ones_like(u), u], -2)


def smooth_and_sharp(kernel: Kernel) -> tuple[LinkBasis, LinkBasis]:
    """A basis for gentle links, and one for sharp ones whose landmarks crowd where the rows do."""
    even = torch.linspace(-1, 1, N_LANDMARKS, dtype=torch.float64, device="cpu")
    crowded = torch.sinh(1.6 * even)
    return LinkBasis.on(kernel, 4 * even, 1.0), LinkBasis.on(
        kernel, 3.5 * crowded / crowded[-1], 0.5
    )


class IndexFit(NamedTuple):
    basis: LinkBasis
    direction: Tensor
    slope: Tensor
    """The coefficients of ``f′`` on ``[φ(u), 1, u]``."""
    ridge: Tensor
    """The ridge on each feature, those of the turn included."""


class LinkFit(NamedTuple):
    evidence: Tensor
    """The log marginal likelihood, with the noise's variance profiled out."""
    ridge: Tensor
    loss: Tensor
    coefficients: Tensor


def fit_link(gram: Tensor, slope_map: Tensor, n_rows: float, n_features: int) -> LinkFit:
    """Kernel ridge from Gram matrices over ``[φ, 1, u, y]``, with the ridge of best evidence.

    ``slope_map`` gives the slope along ``z·b``. The evidence integrates the direction out too
    (Laplace's method): a steep link fits from few directions, and pays for that. Otherwise a
    search over many features finds a wiggle that fits the noise.
    """
    curved, free, link = CURVED, STRAIGHT, slice(LINK)
    identity = torch.eye(2, dtype=gram.dtype, device=gram.device)
    on_free = torch.linalg.solve(gram[..., free, free] + FREE * identity, gram[..., free, :])
    rest = gram - gram[..., :, free] @ on_free
    values, vectors = torch.linalg.eigh(rest[..., curved, curved])
    values, targets = values.clamp(min=0)[..., None], vectors.mT @ rest[..., curved, JUST_Y]

    # From here on, the last axis runs over the ridges that are tried.
    ridges = torch.logspace(-8, STIFFEST, 49, dtype=gram.dtype, device=gram.device)
    solutions = targets / (values + ridges)
    losses = (rest[..., Y, JUST_Y] - (solutions * targets).sum(-2)).clamp(min=1e-10 * n_rows)
    bends = vectors @ solutions
    links = torch.cat([bends, on_free[..., JUST_Y] - on_free[..., curved] @ bends], -2)
    slopes = slope_map @ links
    steepness = (slopes * (gram[..., link, link] @ slopes)).sum(-2).clamp(min=0)
    costs = (
        max(n_rows - 2, 1) * losses.log()
        + (values / ridges).log1p().sum(-2)
        + (n_features - 1) * (steepness / losses * n_rows / n_features).log1p()
    )
    cost, best = costs.min(-1)
    loss = losses.take_along_dim(best[..., None], -1)[..., 0]
    coefficients = links.take_along_dim(best[..., None, None], -1)[..., 0]
    return LinkFit(-cost / 2, ridges[best], loss, coefficients)


def fit_single_index(
    z: Tensor, gram_of: GramOf, n_rows: float, candidates: Tensor, bases: list[LinkBasis]
) -> IndexFit:
    """Start from the candidate direction with the best evidence, then refine it with its link.

    ``z`` is ``[d, n]``. The reward is standardised, and the weights behind ``gram_of`` sum to
    ``n_rows``. The first candidate, which should be the direction from the last fit, is tried in
    every basis, and the others in the first.
    """
    candidates = unit(candidates)
    rivals = candidates[1:][angle_degrees(candidates[1:], candidates[0]) > SAME_START_DEGREES]
    starts = [(basis, candidates[0]) for basis in bases] + [(bases[0], rival) for rival in rivals]
    grams = [gram_of(basis.features(basis.stretch * start[None] @ z)) for basis, start in starts]
    slope_maps = torch.stack([basis.stretch * basis.slope_map for basis, _ in starts])
    links = fit_link(torch.stack(grams), slope_maps, n_rows, len(z))
    # The first of near-equals wins, so that rounding does not choose.
    best = int((links.evidence >= links.evidence.max() - 1e-4).to(torch.int64).argmax())
    (basis, direction), link = starts[best], LinkFit(*(part[best] for part in links))
    z, slope_map = basis.stretch * z, slope_maps[best]

    for step in range(MAX_STEPS + 1):
        noise = link.loss / max(n_rows - len(z) - 1, 1)
        slope = basis.slope_map @ link.coefficients
        fit = IndexFit(basis, direction, slope, _ridges(link.ridge, noise, len(z)))
        if step == MAX_STEPS:
            break
        turn, promised_loss = _gauss_newton(z, gram_of, fit)
        if not link.loss - promised_loss > LEAST_GAIN * noise:
            break
        for halvings in range(MAX_HALVINGS):
            turned = unit(direction + turn / 2**halvings)
            trial = fit_link(gram_of(basis.features(turned[None] @ z)), slope_map, n_rows, len(z))
            if trial.evidence > link.evidence:
                direction, link = turned, trial
                break
        else:
            break
    return fit


def fit_straight(
    z: Tensor, gram_of: GramOf | None, n_rows: float, direction: Tensor, basis: LinkBasis
) -> IndexFit:
    """Keep ``direction``, and take the slope as constant: the features then span a linear model.

    Only the kernel's ridge is fitted. For rewards that are all equal, ``gram_of`` is ``None``.
    """
    direction, slope = unit(direction), z.new_zeros(LINK)
    slope[LEVEL] = 1 / basis.stretch
    ridge = z.new_tensor(10.0**STIFFEST)
    if gram_of is not None:
        gram = gram_of(basis.features(basis.stretch * direction[None] @ z))
        ridge = fit_link(gram, basis.stretch * basis.slope_map, n_rows, len(z)).ridge
    return IndexFit(basis, direction, slope, _ridges(ridge, z.new_ones(()), len(z)))


def _ridges(kernel_ridge: Tensor, noise: Tensor, n_features: int) -> Tensor:
    """The turn's ridge says that it is no longer than a unit vector."""
    link = pad(kernel_ridge.expand(N_LANDMARKS), (0, 2), value=FREE)
    return torch.cat([link, (n_features * noise).expand(n_features - 1)])


def _gauss_newton(z: Tensor, gram_of: GramOf, fit: IndexFit) -> tuple[Tensor, Tensor]:
    """The turn that the linearised model asks for, and the loss that it promises."""
    axes = frame(fit.direction)
    rotated = axes @ z
    link = fit.basis.features(rotated[:1])
    gram = gram_of(torch.cat([link, (fit.slope @ link) * rotated[1:]]))
    system, target = gram[REGRESSORS, REGRESSORS] + torch.diag(fit.ridge), gram[Y, REGRESSORS]
    solution = torch.linalg.solve_ex(system, target).result
    return solution[LINK:] @ axes[1:], gram[Y, Y] - solution @ target

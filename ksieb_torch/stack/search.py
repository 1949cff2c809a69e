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
from ksieb_torch.functional.tensors import identity_like

N_LANDMARKS = 17
LINK = N_LANDMARKS + 2
"""How many of the features carry the link."""
CURVED = slice(N_LANDMARKS)
INTERCEPT = N_LANDMARKS
INDEX = N_LANDMARKS + 1
STRAIGHT = slice(INTERCEPT, LINK)
FREE = 1e-6
"""The ridge on ``1`` and ``u``: enough to keep the system definite, and no more."""
LOOSEST = -8
LOOSEST_ON_LOGITS = -2
STIFFEST = 4
"""The powers of ten between which the kernel's ridge is sought. A logit seldom swings by ten."""
SAME_START_DEGREES = 10.0
"""A candidate this close to the first would only lead to the same fit."""
MAX_HALVINGS = 4
LEAST_GAIN = 0.1
"""A step that promises less than this many noise variances is not worth taking."""

GramOf = Callable[[Tensor], Tensor]
"""Takes features ``[m, n]`` to the weighted Gram matrix over ``[features, y]``."""


class LinkBasis(NamedTuple):
    """The index is measured in length scales, so ``u`` here is ``inverse_length_scale·z·b``."""

    kernel: Kernel
    inverse_length_scale: Tensor
    landmarks: Tensor
    nystrom: Tensor
    slope_map: Tensor
    """Takes a link's coefficients to its slope's, in the same basis."""

    @classmethod
    def on(cls, kernel: Kernel, points: Tensor, length_scale: float) -> "LinkBasis":
        landmarks = points[:, None] / length_scale
        nystrom = nystrom_map(kernel, landmarks)
        slope_map = pad(derivative_map(kernel, landmarks, nystrom), (0, 2, 0, 2))
        slope_map[INTERCEPT, INDEX] = 1.0
        return cls(kernel, points.new_tensor(1 / length_scale), landmarks, nystrom, slope_map)

    def to(self, device: torch.device) -> "LinkBasis":
        if self.landmarks.device == device:
            return self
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
    """The log marginal likelihood."""
    ridge: Tensor
    loss: Tensor
    coefficients: Tensor


def fit_link(
    gram: Tensor,
    slope_map: Tensor,
    n_rows: float,
    n_features: int,
    index_ridge: Tensor | None = None,
) -> LinkFit:
    """Kernel ridge from Gram matrices over ``[φ, 1, u, y]``, with the ridge of best evidence.

    ``slope_map`` gives the slope along ``z·b``. The evidence integrates the direction out too
    (Laplace's method): a steep link fits from few directions, and pays for that. Otherwise a
    search over many features finds a wiggle that fits the noise.

    Sums that were carried over may have a small negative eigenvalue. A ridge is tried only if the
    next looser one makes up for that too, since a system that is barely definite fits anything.

    The noise's variance is profiled out. With an ``index_ridge``, on ``u``, it is known to be 1.
    """
    curved = CURVED
    free = STRAIGHT
    link = slice(LINK)
    free_system = gram[..., free, free] + FREE * identity_like(gram[..., free, free])
    if index_ridge is not None:
        free_system[..., 1, 1] += index_ridge
    on_free = torch.linalg.solve(free_system, gram[..., free, :])
    rest = gram - gram[..., :, free] @ on_free
    values, vectors = torch.linalg.eigh(rest[..., curved, curved])
    values = values[..., None]
    targets = vectors.mT @ rest[..., curved, JUST_Y]

    # From here on, the last axis runs over the ridges that are tried.
    loosest = LOOSEST if index_ridge is None else LOOSEST_ON_LOGITS
    steps = 4 * (STIFFEST - loosest) + 1
    ridges = torch.logspace(loosest, STIFFEST, steps, dtype=gram.dtype, device=gram.device)
    solutions = targets / (values + ridges)
    losses = (rest[..., Y, JUST_Y] - (solutions * targets).sum(-2)).clamp(min=1e-10 * n_rows)
    kernel_coefficients = vectors @ solutions
    links = torch.cat(
        [kernel_coefficients, on_free[..., JUST_Y] - on_free[..., curved] @ kernel_coefficients], -2
    )
    slopes = slope_map @ links
    steepness = (slopes * (gram[..., link, link] @ slopes)).sum(-2).clamp(min=0)
    if index_ridge is None:
        misfit = max(n_rows - 2, 1) * losses.log()
        steepness = steepness / losses * n_rows
    else:
        misfit = losses
    costs = misfit + (values / ridges).log1p().sum(-2)
    costs = costs + (n_features - 1) * (steepness / n_features).log1p()
    looser = torch.cat([ridges[:1], ridges[:-1]])
    cost, best = torch.where(values[..., 0, :] + looser > 0, costs, torch.inf).min(-1)
    loss = losses.take_along_dim(best[..., None], -1)[..., 0]
    coefficients = links.take_along_dim(best[..., None, None], -1)[..., 0]
    return LinkFit(-cost / 2, ridges[best], loss, coefficients)


class Search(NamedTuple):
    """Ways to choose a direction and a link for the columns ``z [d, n]``.

    With no ``slope_variance``, the reward is standardised, and the weights behind ``gram_of`` sum
    to ``n_rows``. With one, the weights are precisions, and it is the prior on each slope.
    """

    z: Tensor
    gram_of: GramOf
    n_rows: float
    slope_variance: Tensor | None = None

    def best(self, candidates: Tensor, bases: list[LinkBasis], most_steps: int) -> IndexFit:
        """Start from the candidate direction with the best evidence, then refine it with its link.

        The first candidate, which should be the direction from the last fit, is tried in every
        basis, and the others in the first.
        """
        candidates = unit(candidates)
        rivals = candidates[1:][angle_degrees(candidates[1:], candidates[0]) > SAME_START_DEGREES]
        starts = [(basis, candidates[0]) for basis in bases] + [(bases[0], one) for one in rivals]
        links = self._links(starts)
        # The first of near-equals wins, so that rounding does not choose.
        best = int((links.evidence >= links.evidence.max() - 1e-4).to(torch.int64).argmax())
        (basis, direction) = starts[best]
        link = LinkFit(*(part[best] for part in links))

        for step in range(most_steps + 1):
            noise = link.loss / max(self.n_rows - len(self.z) - 1, 1)
            noise = noise if self.slope_variance is None else torch.ones_like(noise)
            slope = basis.slope_map @ link.coefficients
            fit = IndexFit(basis, direction, slope, self._ridges(basis, link.ridge, noise))
            if step == most_steps:
                break
            turn, promised_loss = self._gauss_newton(fit)
            if not link.loss - promised_loss > LEAST_GAIN * noise:
                break
            for halvings in range(MAX_HALVINGS):
                turned = unit(direction + turn / 2**halvings)
                trial = LinkFit(*(part[0] for part in self._links([(basis, turned)])))
                if trial.evidence > link.evidence:
                    direction, link = turned, trial
                    break
            else:
                break
        return fit

    def straight(self, fit: IndexFit) -> IndexFit:
        """The fit with its slope taken as constant, so that the features span a linear model."""
        return self._with_constant_slope(fit.direction, fit.basis, fit.ridge[0])

    def flat(self, direction: Tensor, basis: LinkBasis) -> IndexFit:
        """The same for rewards that are all equal, and so say nothing of the kernel's ridge."""
        return self._with_constant_slope(direction, basis, self.z.new_tensor(10.0**STIFFEST))

    def _with_constant_slope(self, direction: Tensor, basis: LinkBasis, ridge: Tensor) -> IndexFit:
        slope = self.z.new_zeros(LINK)
        variance = self.slope_variance
        slope[INTERCEPT] = (
            1 if variance is None else (len(self.z) * variance).sqrt()
        ) / basis.inverse_length_scale
        ridges = self._ridges(basis, ridge, self.z.new_ones(()))
        return IndexFit(basis, unit(direction), slope, ridges)

    def _links(self, starts: list[tuple[LinkBasis, Tensor]]) -> LinkFit:
        grams = [
            self.gram_of(basis.features(basis.inverse_length_scale * b[None] @ self.z))
            for basis, b in starts
        ]
        slope_maps = torch.stack(
            [basis.inverse_length_scale * basis.slope_map for basis, _ in starts]
        )
        ridge = self._index_ridge(torch.stack([basis.inverse_length_scale for basis, _ in starts]))
        return fit_link(torch.stack(grams), slope_maps, self.n_rows, len(self.z), ridge)

    def _index_ridge(self, inverse_length_scale: Tensor) -> Tensor | None:
        return (
            None
            if self.slope_variance is None
            else inverse_length_scale.square() / self.slope_variance
        )

    def _ridges(self, basis: LinkBasis, kernel_ridge: Tensor, noise: Tensor) -> Tensor:
        """The turn's ridge says that it is no longer than a unit vector."""
        link = pad(kernel_ridge.expand(N_LANDMARKS), (0, 2), value=FREE)
        d = len(self.z)
        if (index_ridge := self._index_ridge(basis.inverse_length_scale)) is not None:
            link[INDEX] += index_ridge
        return torch.cat([link, (d * noise).expand(d - 1)])

    def _gauss_newton(self, fit: IndexFit) -> tuple[Tensor, Tensor]:
        """The turn that the linearised model asks for, and the loss that it promises."""
        axes = frame(fit.direction)
        rotated = fit.basis.inverse_length_scale * axes @ self.z
        link = fit.basis.features(rotated[:1])
        gram = self.gram_of(torch.cat([link, (fit.slope @ link) * rotated[1:]]))
        system = gram[REGRESSORS, REGRESSORS] + torch.diag(fit.ridge)
        target = gram[Y, REGRESSORS]
        solution = torch.linalg.solve_ex(system, target).result
        return solution[LINK:] @ axes[1:], gram[Y, Y] - solution @ target

"""The columns of a regression on blocks: an intercept, slopes and perhaps a surface."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.kernels import matern52
from ksieb_torch.functional.layout import JUST_Y, REGRESSORS
from ksieb_torch.functional.moments import Moments
from ksieb_torch.functional.tensors import identity_like, products, reciprocal_or_zero, spaced

SURFACE_LANDMARKS = 128
NEAR_ROWS = 4
"""A landmark is the mean of this many rows, so that it is no user's own."""
MOST_ROWS = 2048


class Design(NamedTuple):
    """``[1, x - centre, φ(x)]``, with ``φ`` the Nyström features of a Matérn-5/2 kernel."""

    centre: Tensor
    inverse_length_scale: Tensor
    """``[d]``: takes ``x - centre`` to the kernel's length scales."""
    landmarks: Tensor
    """``[M, d]``, in length scales. A design with none is linear."""
    nystrom: Tensor

    @classmethod
    def linear(cls, centre: Tensor) -> "Design":
        return cls(centre, 0 * centre, centre.new_zeros(0, len(centre)), centre.new_zeros(0, 0))

    @classmethod
    def with_surface(cls, population: Moments, x: Tensor) -> "Design":
        """On landmarks among the rows ``x``, with a length scale of ``√d`` standard deviations."""
        varying = (population.scale > 0).sum().clamp(min=1).to(x.dtype)
        inverse_length_scale = reciprocal_or_zero(population.scale) / varying.sqrt()
        z = (spaced(x, MOST_ROWS) - population.mean) * inverse_length_scale
        centres = spaced(z, min(SURFACE_LANDMARKS, len(z) // 2))
        # Ties go by order, so that rounding does not choose. A centre's own length changes no rank.
        order = 1e-9 * torch.arange(len(z), dtype=z.dtype, device=z.device)
        distances = torch.addmm(z.square().sum(1) + order, centres, z.mT, alpha=-2)
        landmarks = z[distances.topk(NEAR_ROWS, largest=False).indices].mean(1)
        covariance = surface_kernel(landmarks, landmarks.mT)
        factor = torch.linalg.cholesky(covariance + 1e-6 * identity_like(covariance))
        nystrom = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        spare = SURFACE_LANDMARKS - len(landmarks)
        padded = pad(landmarks, (0, 0, 0, spare)), pad(nystrom, (0, spare, 0, spare))
        return cls(population.mean, inverse_length_scale, *padded)

    @property
    def surface(self) -> slice:
        """Where ``φ(x)`` stands among the regressors."""
        return slice(1 + len(self.centre), 1 + len(self.centre) + len(self.landmarks))

    @property
    def slopes(self) -> slice:
        return slice(1, 1 + len(self.centre))

    def features(self, columns: Tensor) -> Tensor:
        """``[1, x - centre, φ(x), y]`` for columns ``[1, x, y]``."""
        # Not by slices, which torch 2.6 cannot export for a batch of any size.
        one, x, y = columns.split([1, len(self.centre), 1], -2)
        centred = x - self.centre[:, None]
        parts = [one, centred]
        if len(self.landmarks):
            z = centred * self.inverse_length_scale[:, None]
            parts.append(self.nystrom @ surface_kernel(self.landmarks, z))
        return torch.cat([*parts, y], -2)

    def gram(self, columns: Tensor, response: Tensor, root: Tensor) -> Tensor:
        """The Gram matrices of ``root·[features, response]``, for columns ``[A, d+2, n]``."""
        features = self.features(columns)
        features[:, JUST_Y] = response
        return products(features.mul_(root))

    def values(self, coefficients: Tensor, columns: Tensor) -> Tensor:
        """``[A, 1, n]``, from each arm's ``coefficients [A, m]`` at columns of its own."""
        return coefficients[:, None] @ self.features(columns)[:, REGRESSORS]


def surface_kernel(landmarks: Tensor, z: Tensor) -> Tensor:
    """``[..., M, n]`` for columns ``z [..., d, n]``."""
    return matern52(_squared_distances(landmarks, z).clamp(min=1e-30).sqrt())


def _squared_distances(rows: Tensor, columns: Tensor) -> Tensor:
    lengths = rows.square().sum(-1, keepdim=True) + columns.square().sum(-2, keepdim=True)
    return lengths - 2 * rows @ columns

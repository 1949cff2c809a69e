"""Geometry of directions."""

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import identity_like, reciprocal_or_zero


def unit(vectors: Tensor) -> Tensor:
    """Rows scaled to length one; a zero row becomes the first axis."""
    largest = vectors.abs().amax(-1, keepdim=True)
    first_axis = torch.arange(vectors.shape[-1], device=vectors.device) == 0
    scaled = torch.where(largest > 0, vectors * reciprocal_or_zero(largest), first_axis)
    return scaled / scaled.norm(dim=-1, keepdim=True)


def frame(direction: Tensor) -> Tensor:
    """A symmetric orthogonal matrix whose first row is the unit vector ``direction``."""
    identity = identity_like(direction)
    sign = torch.where(direction[0] < 0, -1.0, 1.0)
    mirror = direction + sign * identity[0]
    return sign * (torch.outer(mirror, mirror) / mirror[0].abs() - identity)


def in_frame(direction: Tensor, columns: Tensor) -> Tensor:
    """``frame(direction) @ columns``, in O(d) a column. On a GPU this waits for the device."""
    first = direction[0].item()
    sign = -1.0 if first < 0 else 1.0
    mirror = direction.clone()
    mirror[0] = first + sign
    return torch.addr(columns, mirror, mirror @ columns, beta=-sign, alpha=sign / (1 + abs(first)))


def normalised_covariance(vectors: Tensor, covariance: Tensor) -> Tensor:
    """The delta method's covariance of ``unit(vectors)``, which lies in the tangent space."""
    direction = unit(vectors)
    identity = identity_like(vectors)
    across = identity - direction[..., :, None] * direction[..., None, :]
    jacobian = across * reciprocal_or_zero(vectors.norm(dim=-1))[..., None, None]
    return jacobian @ covariance @ jacobian.mT


def angle_degrees(first: Tensor, second: Tensor) -> Tensor:
    """The angle between two lines, from 0 to 90, whatever the vectors' signs."""
    return torch.rad2deg(torch.acos((unit(first) * unit(second)).sum(-1).abs().clamp(max=1.0)))

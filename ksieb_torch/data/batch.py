"""The rows that a model learns."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.tensors import from_host, to_host

HEAVIEST = 1e12
LEAST_PROPENSITY = 1e-50
"""Keeps the square of a weight finite."""
LARGEST_UNSHUFFLED = 64


class Contexts(NamedTuple):
    """Requests. Those of a policy with named columns have ids and extra numbers for each choice."""

    x: Tensor
    """The dense features: ``[B, d]`` for all arms, or ``[B, K, d]`` for each candidate."""
    ids: Tensor | None = None
    """``[B, K, I]``."""
    extra: Tensor | None = None

    def part(self, requests: slice) -> "Contexts":
        return Contexts(*(one if one is None else one[requests] for one in self))  # type: ignore[arg-type]

    def detach(self) -> "Contexts":
        return Contexts(*(one if one is None else one.detach() for one in self))  # type: ignore[arg-type]

    def by_choice(self) -> tuple[Tensor, Tensor]:
        """Each choice's ids, and all its numbers."""
        assert self.ids is not None
        assert self.extra is not None
        x = self.x if self.x.ndim == 3 else self.x[:, None].expand(-1, self.ids.shape[1], -1)
        return self.ids, torch.cat([x, self.extra], -1)


class Batch(NamedTuple):
    """Checked rows, one for each choice shown.

    Tensors are on the model's device. Arrays are on the host, where rows are counted and grouped.
    """

    x: Tensor
    ids: Tensor
    """``[n, I]``, int64: never cast, since float64 would round a large one."""
    extra: Tensor
    """``[n, E]``: the numbers that only the effects see."""
    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]
    sample_weight: NDArray[np.float64]
    position: NDArray[np.int64]
    """The row's place in its slate; 0 for a choice that was shown alone."""

    @classmethod
    def plain(cls, x: Tensor, arm: NDArray[np.int64], reward: NDArray[np.float64]) -> "Batch":
        ones = np.ones(len(arm))
        return cls(x, no_ids(x), x[:, :0], arm, reward, ones, ones, np.zeros_like(arm))

    @property
    def numbers(self) -> Tensor:
        return torch.cat([self.x, self.extra], 1)

    def part(self, rows: slice | NDArray[np.int64]) -> "Batch":
        on_device = rows if isinstance(rows, slice) else from_host(rows, self.x.device)
        fields: list[Any] = [one[on_device if isinstance(one, Tensor) else rows] for one in self]
        return Batch(*fields)

    def then(self, other: "Batch") -> "Batch":
        pairs: Any = zip(self, other, strict=True)
        fields: list[Any] = [
            torch.cat(pair) if isinstance(pair[0], Tensor) else np.concatenate(pair)
            for pair in pairs
        ]
        return Batch(*fields)

    def packed(self) -> Tensor:
        """The bits of all the fields side by side, as one int64 table on the device."""
        bits = [
            one.contiguous().view(torch.int64)
            if isinstance(one, Tensor)
            else from_host(one.view(np.int64)[:, None].copy(), self.x.device)
            for one in self
        ]
        return torch.cat(bits, 1)

    def unpacked(self, table: Tensor) -> "Batch":
        """The batch that was packed into ``table``, whose fields are as wide as this one's."""
        widths = [one.shape[1] if isinstance(one, Tensor) else 1 for one in self]
        kinds: tuple[Any, ...] = self
        fields: list[Any] = [
            bits.contiguous().view(own.dtype)
            if isinstance(own, Tensor)
            else to_host(bits[:, 0].contiguous()).view(own.dtype)
            for own, bits in zip(kinds, table.split(widths, 1), strict=True)
        ]
        return Batch(*fields)


def no_ids(x: Tensor) -> Tensor:
    return x.new_zeros(len(x), 0, dtype=torch.int64)


def propensity_weights(
    propensity: NDArray[np.float64], power: float, floor: float
) -> NDArray[np.float64]:
    """``max(propensity, floor) ** -power``."""
    return np.maximum(propensity, max(floor, LEAST_PROPENSITY)) ** -power


def learning_order(n_rows: int) -> NDArray[np.int64]:
    """A log may be sorted, and the fits on its first rows, or its last, would mislead."""
    if n_rows <= LARGEST_UNSHUFFLED:
        return np.arange(n_rows)
    return np.random.default_rng(0).permutation(n_rows)

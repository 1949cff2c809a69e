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


class Batch(NamedTuple):
    """Checked rows, one for each choice shown.

    Features are on the device. The rest is on the host, where rows are counted and grouped.
    """

    x: Tensor
    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]
    weight: NDArray[np.float64]
    position: NDArray[np.int64]
    """The row's place in its slate; 0 for a choice that was shown alone."""

    @classmethod
    def plain(cls, x: Tensor, arm: NDArray[np.int64], reward: NDArray[np.float64]) -> "Batch":
        return cls(x, arm, reward, np.ones(len(arm)), np.ones(len(arm)), np.zeros_like(arm))

    def part(self, rows: slice | NDArray[np.int64]) -> "Batch":
        x = self.x[rows if isinstance(rows, slice) else from_host(rows, self.x.device)]
        columns: list[Any] = [column[rows] for column in self[1:]]
        return Batch(x, *columns)

    def packed(self) -> Tensor:
        """One table on the device of ``x``, with the fields side by side."""
        return torch.cat([self.x, from_host(np.stack(self[1:], 1), self.x.device)], 1)

    @classmethod
    def unpacked(cls, table: Tensor) -> "Batch":
        x, others = table.tensor_split([1 - len(cls._fields)], 1)
        arm, reward, propensity, weight, position = to_host(others.mT.contiguous())
        return cls(x, arm.astype(np.int64), reward, propensity, weight, position.astype(np.int64))

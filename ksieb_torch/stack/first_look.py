"""The sums of a sleeping surface's trial, while it is spread over several rounds."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.layout import row_width
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.stack.design import SURFACE_LANDMARKS


class FirstLook(Component):
    """They are on the sleeping surface's design, and take no memory between trials."""

    _gram: Tensor
    _arms_read: NDArray[np.int64]

    def __init__(self, n_features: int, n_arms: int) -> None:
        super().__init__()
        size = row_width(n_features) + SURFACE_LANDMARKS
        self._keep_per_arm("gram", zeros(size, size), n_arms, sleeps=True)
        self._keep("arms_read", np.zeros((), np.int64))

    @property
    def is_open(self) -> bool:
        return self._gram.shape[0] > 0

    @property
    def arms_read(self) -> int:
        """They are read in order."""
        return self._arms_read.item()

    def open(self, n_arms: int) -> None:
        self.allocate(n_arms)

    def add(self, gram: Tensor) -> None:
        """Those of the next arms."""
        write(self._gram, gram, slice(self.arms_read, self.arms_read + len(gram)))
        add(self._arms_read, len(gram))

    def gram(self) -> Tensor:
        return self._gram.clone()

    def close(self) -> None:
        if self.is_open:
            self.allocate(0)
            write(self._arms_read, 0)

    def _invariants(self) -> Invariants:
        yield "it has read no more arms than it has", self._arms_read <= len(self._gram)

"""The bounds beyond which a feature's values count as wild."""

import torch
from torch import Tensor

from ksieb_torch.functional.bounds import TOO_MANY, Bounds
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.journal import add, write


class Envelope(Component):
    _centre: Tensor
    _reach: Tensor
    _beyond: Tensor
    """How many values of each column have been wild since the last look."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self._keep("centre", zeros(n_features))
        self._keep("reach", zeros(n_features) + torch.inf)
        self._keep("beyond", zeros(n_features))

    def bounds(self) -> Bounds:
        return Bounds(self._centre.clone(), self._reach.clone())

    def set(self, bounds: Bounds) -> None:
        write(self._centre, bounds.centre)
        write(self._reach, bounds.reach)
        write(self._beyond, 0.0)

    def watch(self, x: Tensor) -> None:
        add(self._beyond, (Bounds(self._centre, self._reach).excess(x) > 1).sum(0))

    def outgrown(self, rows: int) -> bool:
        """Whether too many of the ``rows`` since the last look were wild. Counting restarts."""
        outgrown = bool((self._beyond > TOO_MANY * rows).any())
        write(self._beyond, 0.0)
        return outgrown

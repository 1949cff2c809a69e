"""Where an arm has data, and so where anything can be said of it."""

import torch
from torch import Tensor

from ksieb_torch.functional.moments import NEGLIGIBLE, Moments
from ksieb_torch.functional.tensors import reciprocal_or_zero

NOTICEABLE = 1e-4
"""A step off the arm's rows counts once it is this many standard deviations."""
NEAR = 0.5
"""The model is believed for this many standard deviations beyond the range of its rows."""


class Support:
    """``arm`` has the moments of all the arm's rows, of which ``held [n, d]`` are the latest."""

    def __init__(self, arm: Moments, population: Moments, held: Tensor) -> None:
        self._arm, self._population = arm, population
        self._least = held.amin(0)
        self._most = held.amax(0)
        values, vectors = torch.linalg.eigh(arm.correlation)
        never_varied = vectors[:, values <= NEGLIGIBLE * len(values)]
        self._never_varied = reciprocal_or_zero(arm.scale)[:, None] * never_varied

    @property
    def constant(self) -> Tensor:
        """``[d]``: the features that have one value in all the arm's rows."""
        return self._arm.scale == 0

    def differs(self, x: Tensor, usual: Tensor, among: Tensor) -> Tensor:
        """``[G]``: whether a row leaves the ``usual`` value of any of the features ``among``."""
        slack = NOTICEABLE * self._population.scale + NEGLIGIBLE * usual.abs()
        return (((x - usual).abs() > slack) & among).any(-1)

    def unseen(self, x: Tensor) -> Tensor:
        """``[G]``: whether a row differs from the arm's in a way in which those never did."""
        breaks_a_rule = ((x - self._arm.mean) @ self._never_varied).norm(dim=-1) > NOTICEABLE
        return breaks_a_rule | self.differs(x, self._arm.mean, self.constant)

    def overreach(self, x: Tensor) -> Tensor:
        """``[G]``: how far a row is from being near the held rows, in standard deviations."""
        beyond = x - x.clamp(self._least, self._most)
        distance = (beyond * reciprocal_or_zero(self._population.scale)).norm(dim=-1)
        return (distance - NEAR).clamp(min=0)

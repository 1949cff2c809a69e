"""The running moments and range of all arms' rewards."""

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.functional.moments import Moments, moments_from_sums
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import add, write


class RewardMoments(Component):
    """All is kept about the first reward, as in the Gram accumulator."""

    _origin: NDArray[np.float64]
    _sums: NDArray[np.float64]
    _range: NDArray[np.float64]

    def __init__(self) -> None:
        super().__init__()
        self._keep("origin", np.zeros(()))
        self._keep("sums", np.zeros(3))
        self._keep("range", np.zeros(2))

    def record(self, reward: NDArray[np.float64]) -> bool:
        """Add the rewards; return whether their range has just more than doubled."""
        if not self._sums.item(0):
            write(self._origin, reward[0])
        centred, (low, high) = reward - self._origin, self.limits()
        add(self._sums, (len(centred), centred.sum(), np.square(centred).sum()))
        write(self._range, (centred.min(initial=low), centred.max(initial=high)))
        # Just under double, so that rounding does not decide for rewards such as 0, 1 and 2.
        return bool(np.ptp(self._range) > 1.999 * (high - low))

    def limits(self) -> tuple[float, float]:
        return self._range.item(0), self._range.item(1)

    def moments(self, device: torch.device) -> Moments:
        return moments_from_sums(from_host(self._sums[[[0, 1], [1, 2]]], device))

    def forget(self, factor: float) -> None:
        write(self._sums, factor * self._sums)

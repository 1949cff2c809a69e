"""The running moments and range of all arms' rewards."""

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.functional.arrays import from_host
from ksieb_torch.functional.moments import Moments, moments_from_sums
from ksieb_torch.nn.state import Stateful


class RewardMoments(Stateful):
    """All is kept about the first reward, as in the Gram accumulator."""

    origin: NDArray[np.float64]
    sums: NDArray[np.float64]
    range: NDArray[np.float64]

    def __init__(self) -> None:
        super().__init__()
        self.keep("origin", np.zeros(()))
        self.keep("sums", np.zeros(3))
        self.keep("range", np.zeros(2))

    def record(self, reward: NDArray[np.float64]) -> bool:
        """Add the rewards; return whether their range has just more than doubled."""
        if not self.sums.item(0):
            self.origin[()] = reward[0]
        if len(reward) == 1:
            least = most = reward.item() - self.origin.item()
            count, total, squares = self.sums.tolist()
            self.sums[:] = count + 1, total + least, squares + least * least
        else:
            centred = reward - self.origin
            least, most = centred.min(), centred.max()
            self.sums[:] += (len(centred), centred.sum(), np.square(centred).sum())
        low, high = self.limits()
        if low <= least and most <= high:
            return False
        self.range[:] = min(low, least), max(high, most)
        # Just under double, so that rounding does not decide for rewards such as 0, 1 and 2.
        return bool(np.ptp(self.range) > 1.999 * (high - low))

    def limits(self) -> tuple[float, float]:
        return self.range.item(0), self.range.item(1)

    def moments(self, device: torch.device) -> Moments:
        return moments_from_sums(from_host(self.sums[[[0, 1], [1, 2]]], device))

    def forget(self, factor: float) -> None:
        self.sums *= factor

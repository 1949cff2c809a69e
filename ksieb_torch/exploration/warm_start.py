"""The paper's warm start, which takes the arms in turn."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.tensors import from_host


class WarmStart(NamedTuple):
    length: int
    untried: NDArray[np.bool_]
    """An arm that the warm start missed is pulled after it."""

    def narrowed(self, mask: Tensor, rounds: int) -> Tensor:
        """``mask [B, L]``, less all but the arm whose turn it is."""
        n_rows, n_arms = mask.shape
        if rounds < self.length:
            turn = rounds + np.arange(n_rows)[:, None]
            priority = (turn - np.arange(n_arms) - 1) % n_arms * (turn < self.length)
        else:
            priority = self.untried[None]
        claim = mask * from_host(priority + 1.0, mask.device)
        return mask * (claim == claim.amax(-1, keepdim=True))

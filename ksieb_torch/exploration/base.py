"""What an explorer is."""

from typing import Protocol

from torch import Tensor

from ksieb_torch.functional.laws import Scores


class Explorer(Protocol):
    def __call__(self, scores: Scores, mask: Tensor | None, epsilon: float, rounds: int) -> Tensor:
        """Probabilities ``[B, L]`` that sum to 1, and are 0 where ``mask`` is.

        ``epsilon`` is the policy's schedule at this moment, after ``rounds`` rows were learned.
        """

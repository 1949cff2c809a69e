"""The paper's warm start, which takes the arms in turn."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ksieb_torch.exploration.base import Explorer, Scores, Slates
from ksieb_torch.functional.tensors import from_host


class Turns(NamedTuple):
    length: int
    untried: list[bool]
    """An arm that the warm start missed is pulled after it."""


class WarmStart(NamedTuple):
    """Leaves ``explorer`` only the arm whose turn it is. Slates take no turns."""

    explorer: Explorer
    turns: Turns

    def probs(self, scores: Scores, mask: Tensor, epsilon: float, rounds: int) -> Tensor:
        n_rows, n_arms = mask.shape[-2:]
        if rounds < self.turns.length:
            turn = rounds + np.arange(n_rows)[:, None]
            priority = (turn - np.arange(n_arms) - 1) % n_arms * (turn < self.turns.length)
        else:
            priority = np.array([self.turns.untried])
        claim = mask * from_host(priority + 1.0, mask.device)
        first = claim == claim.amax(-1, keepdim=True)
        return self.explorer.probs(scores, mask * first, epsilon, rounds)

    def slates(self, scores: Scores, mask: Tensor, k: int, epsilon: float, rounds: int) -> Slates:
        return self.explorer.slates(scores, mask, k, epsilon, rounds)

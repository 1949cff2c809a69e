"""Shortcuts that nearly always work, and what is done to find out whether they did."""

from collections.abc import Callable

import torch
from torch import Tensor

Check = Callable[[Tensor], bool]
"""Is told for which runs a shortcut worked, and says whether to go on with its result."""


def wait(worked: Tensor) -> bool:
    """On a GPU this waits for the device."""
    return bool(worked.all())


class Deferred:
    """Always goes on, and notes on the device the runs that must then be played again."""

    def __init__(self, n_runs: int, device: torch.device) -> None:
        self.sound = torch.ones(n_runs, dtype=torch.bool, device=device)

    def __call__(self, worked: Tensor) -> bool:
        self.sound &= worked.reshape(len(self.sound), -1).all(1)
        return True

"""Action spaces: what a choice is, and which of the model's rows and arms stand for it."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.frames import Names
from ksieb_torch.data.inputs import Values, as_float64, as_rows
from ksieb_torch.data.log import Log


class ActionSpace(Protocol):
    row_axes: int
    """How many axes one context has."""

    def contexts(
        self, x: Values, n_features: int, device: torch.device, names: Names
    ) -> tuple[Tensor, bool]:
        """``x`` with a batch axis, and whether it came without one."""

    def n_choices(self, shape: tuple[int, ...], n_arms: int) -> int:
        """How many choices each of some contexts of this ``shape`` has, with so many arms."""

    def by_choice(self, values: Tensor, contexts: Tensor) -> Tensor:
        """The model's ``values [n, L]`` at all the rows in ``contexts``, as ``[..., choices]``."""

    def of_choice(self, choice: int, contexts: Tensor) -> tuple[int, Tensor]:
        """The model's arm, and the rows ``[B, d]``, that stand for one choice."""

    def chosen(self, log: Log) -> Batch:
        """What the model learns from choices that were made among the contexts ``log.x``."""


class Arms:
    """The choices are the model's arms, which all see the same row."""

    row_axes = 1

    def contexts(
        self, x: Values, n_features: int, device: torch.device, names: Names
    ) -> tuple[Tensor, bool]:
        return as_rows("x", x, n_features, device, names)

    def n_choices(self, shape: tuple[int, ...], n_arms: int) -> int:
        return n_arms

    def by_choice(self, values: Tensor, contexts: Tensor) -> Tensor:
        return values.reshape(*contexts.shape[:-1], values.shape[-1])

    def of_choice(self, choice: int, contexts: Tensor) -> tuple[int, Tensor]:
        return choice, contexts

    def chosen(self, log: Log) -> Batch:
        return log.of_arms()


class Candidates:
    """Each choice has a row of its own, and the model's one arm scores them all."""

    row_axes = 2

    def contexts(
        self, x: Values, n_features: int, device: torch.device, names: Names
    ) -> tuple[Tensor, bool]:
        contexts = as_float64("x", x, device, names)
        d = n_features
        if contexts.ndim not in (2, 3) or contexts.shape[-1] != d or not contexts.shape[-2]:
            raise ValueError(
                f"x must have shape [B, K, {d}] or [K, {d}], with at least one candidate; "
                f"got {list(contexts.shape)}"
            )
        return (contexts[None], True) if contexts.ndim == 2 else (contexts, False)

    def n_choices(self, shape: tuple[int, ...], n_arms: int) -> int:
        return shape[-2]

    def by_choice(self, values: Tensor, contexts: Tensor) -> Tensor:
        return values.reshape(contexts.shape[:-1])

    def of_choice(self, choice: int, contexts: Tensor) -> tuple[int, Tensor]:
        return 0, contexts[:, choice]

    def chosen(self, log: Log) -> Batch:
        return log.rows(log.of_shown(log.x), np.zeros_like(log.arm))

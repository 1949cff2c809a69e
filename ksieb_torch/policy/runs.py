"""Policies of one kind that play side by side, as tensors with a leading axis of runs."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.backend.acting import Draws
from ksieb_torch.exploration.base import Explorer, Scores, draw
from ksieb_torch.exploration.schedule import checked_epsilon
from ksieb_torch.functional.checks import Check
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.nn.component import Component


@runtime_checkable
class Stackable(Protocol):
    """A model whose arithmetic allows for a leading axis of runs in all its tensors."""

    @property
    def rounds(self) -> int: ...

    @property
    def can_join_runs(self) -> bool: ...

    def bytes_for(self, rounds: int, batch_size: int) -> int: ...

    def scores(self, x: Tensor) -> Scores: ...

    def learn_runs(
        self, x: Tensor, arm: Tensor, reward: Tensor, propensity: Tensor, check: Check
    ) -> None: ...


class Run(NamedTuple):
    """A policy, taken apart."""

    model: Any
    """A :class:`Stackable` component."""
    draws: Draws
    explorer_of: Callable[[Any], Explorer]
    """From the model as it then is."""
    epsilon: Callable[[int], float]
    n_features: int
    n_arms: int
    recipe: object
    """Equal for the policies that differ in nothing but their tensors and their draws."""


class Runs:
    """Each run decides as its policy would alone. The policies' draws are used up."""

    def __init__(self, runs: Sequence[Run], device: torch.device, check: Check) -> None:
        self._first = runs[0]
        self._model: Any = _stacked([run.model for run in runs], device)
        self._draws = [run.draws for run in runs]
        self._device = device
        self._check = check

    def play(self, x: Tensor, paid: Tensor, batch_size: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Each batch's arms and propensities, for ``x [R, n, d]`` and ``paid [R, n, L]``."""
        uniforms = np.stack([draws.take(x.shape[1]) for draws in self._draws])
        columns = x, paid, from_host(uniforms[..., None], self._device)
        for batch in zip(*(column.split(batch_size, 1) for column in columns), strict=True):
            yield self._play_batch(*batch)

    def is_finite(self) -> Tensor:
        """``[R]``."""
        tensors = [state for _, state in self._model.whole_state() if isinstance(state, Tensor)]
        return torch.stack([state.isfinite().flatten(1).all(1) for state in tensors]).all(0)

    def _play_batch(self, x: Tensor, paid: Tensor, uniforms: Tensor) -> tuple[Tensor, Tensor]:
        model = self._model
        scores = model.scores(x)
        epsilon = checked_epsilon(self._first.epsilon, model.rounds + 1)
        explorer = self._first.explorer_of(model)
        probs = explorer.probs(scores, torch.ones_like(scores.ucb), epsilon, model.rounds)
        # Scores that are not finite must not become an index that is out of range.
        arm = draw(probs, uniforms).clamp_(max=self._first.n_arms - 1)
        reward, propensity = (table.gather(-1, arm[..., None])[..., 0] for table in (paid, probs))
        model.learn_runs(x, arm, reward, propensity, self._check)
        return arm, propensity


def _stacked(models: Sequence[Component], device: torch.device) -> Component:
    """One model with the tensors of all, and the counts of the first."""
    states = [dict(model.whole_state()) for model in models]
    together = {
        key: torch.stack([state[key] for state in states]).to(device)  # type: ignore[misc]
        if isinstance(first, Tensor)
        else torch.from_numpy(first)
        for key, first in states[0].items()
    }
    model = copy.deepcopy(models[0])
    model.adopt(together, assign=True)
    return model

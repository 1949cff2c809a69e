"""Acting in two kernels. What they refuse, the reference explains."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, from_numpy

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.kernels.arrays import WHOLE, as_array, single_row_shapes
from ksieb_torch.compiled import acting as kernels
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.data.inputs import Values, as_mask
from ksieb_torch.exploration.base import Explorer, Scores
from ksieb_torch.exploration.epsilon_greedy import EpsilonGreedy
from ksieb_torch.exploration.squarecb import SquareCB
from ksieb_torch.functional.tensors import to_host

EXPLORERS: list[Explorer] = [EpsilonGreedy(), SquareCB()]
"""Those that have twins, in the kernels' order."""


class KernelActing(Acting):
    def __init__(self, setup: Setup, scores: Callable[[Tensor], Scores], scoring: Packed) -> None:
        super().__init__(setup, scores)
        self._scoring = scoring
        self._twin = EXPLORERS.index(setup.explorer)
        self._active = setup.reader.active.astype(np.float64)[None]
        self._row_axes = setup.reader.space.row_axes
        self._single_rows = single_row_shapes(setup.reader)

    def probs(self, x: Values, mask: Values | None, epsilon: float, rounds: int) -> Tensor:
        values, spread, allowed, single = self._ucb(x, mask)
        no_draws = np.empty(0), np.empty(0, WHOLE), np.empty(0)
        if not kernels.choose(values, spread, allowed, self._twin, epsilon, rounds, *no_draws):
            self._refuse(x, mask)
        return from_numpy(values[0] if single else values)

    def act(
        self, x: Values, mask: Values | None, epsilon: float, rounds: int
    ) -> tuple[Tensor, ...]:
        values, spread, allowed, single = self._ucb(x, mask)
        n_rows = len(values)
        arm = np.empty(n_rows, WHOLE)
        chance = np.empty(n_rows)
        uniforms = self._draws.take(n_rows)
        if not kernels.choose(
            values, spread, allowed, self._twin, epsilon, rounds, uniforms, arm, chance
        ):
            self._draws.put_back(n_rows)
            self._refuse(x, mask)
        if single:
            return from_numpy(arm[0, ...]), from_numpy(chance[0, ...]), from_numpy(values[0])
        return from_numpy(arm), from_numpy(chance), from_numpy(values)

    def slate(
        self, x: Values, k: int, mask: Values | None, epsilon: float, rounds: int
    ) -> tuple[Tensor, Tensor]:
        values, spread, allowed, single = self._ucb(x, mask)
        if k > values.shape[1]:
            self._refuse(x, mask, k)
        arm = np.empty((len(values), k), WHOLE)
        chance = np.empty((len(values), k))
        uniforms = self._draws.take(len(values) * (k + 1))
        if not kernels.choose_slates(values, spread, allowed, epsilon, uniforms, arm, chance):
            self._draws.put_back(len(uniforms))
            self._refuse(x, mask, k)
        if single:
            return from_numpy(arm[0]), from_numpy(chance[0])
        return from_numpy(arm), from_numpy(chance)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape is one context, or a batch of them."""
        return (
            0 <= len(shape) - self._row_axes <= 1
            and shape[-1] == self.reader.n_features
            and shape[-self._row_axes] > 0
        )

    def _ucb(self, x: Values, mask: Values | None) -> tuple[NDArray[Any], float, Any, bool]:
        """With the rewards' spread, the mask, and whether ``x`` had no batch axis."""
        contexts = as_array(x)
        allowed = self._active
        if contexts is not None and (single := self._single_rows.get(contexts.shape)) is not None:
            rows = contexts[None] if single else contexts
            values = np.empty(allowed.shape)
        else:
            if contexts is None or not self._fits(contexts.shape):
                tensor, single = self.reader.contexts(x)
                contexts = np.array(to_host(tensor[0] if single else tensor), order="C")
            shape = contexts.shape
            single = contexts.ndim == self._row_axes
            n_choices = self.reader.space.n_choices(shape, allowed.size)
            rows = contexts.reshape(-1, shape[-1])
            values = np.empty((1 if single else shape[0], n_choices))
            allowed = allowed if allowed.size == n_choices else np.ones((1, n_choices))
        if (spread := kernels.score(self._scoring, rows, values)) == kernels.REFUSED:
            self._refuse(x, mask)
        if mask is not None:
            given = as_array(mask)
            if given is None or given.shape not in (values.shape, values.shape[1:]):
                given = to_host(as_mask(mask, (len(values), allowed.size), self.reader.device))
            allowed = np.multiply(allowed, given, order="C")
        return values, spread, allowed, single

    def _refuse(self, x: Values, mask: Values | None, least: int = 1) -> NoReturn:
        self.reader.request(x, mask, least)
        raise ValueError("x or mask was changed while it was being read")

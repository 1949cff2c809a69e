"""Acting in two kernels. What they refuse, the reference explains."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray
from torch import Tensor, from_numpy

from ksieb_torch.backend.acting import Acting, Request, Setup
from ksieb_torch.backend.kernels.arrays import WHOLE, as_array, single_row_shapes
from ksieb_torch.backend.kernels.named import NamedArrays
from ksieb_torch.compiled import acting as kernels
from ksieb_torch.compiled import effects as effect_kernels
from ksieb_torch.compiled.exploring import choose, choose_slates
from ksieb_torch.compiled.jit import direct
from ksieb_torch.compiled.one_row import OneRow, act_on_row
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.compiled.views import Exploring, Weighing
from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.inputs import LARGEST, Values, as_boost, as_mask
from ksieb_torch.exploration.auto import Auto
from ksieb_torch.exploration.base import Explorer
from ksieb_torch.exploration.epsilon_greedy import EpsilonGreedy
from ksieb_torch.exploration.squarecb import SquareCB
from ksieb_torch.functional.tensors import to_host
from ksieb_torch.models.base import Scoring

EXPLORERS: list[Explorer] = [Auto(), EpsilonGreedy(), SquareCB()]
"""Those that have twins, in the kernels' order."""
NO_OFFSETS = np.zeros((2, 0))
NO_ARM: NDArray[Any] = np.zeros((), WHOLE)
NO_CHANCE: NDArray[Any] = np.zeros(())
"""Copying a blank is the quickest way to a new array."""


class KernelActing(Acting):
    def __init__(
        self,
        setup: Setup,
        scorer: Callable[[], Scoring],
        scoring: Packed,
        weighing: Weighing | None,
    ) -> None:
        super().__init__(setup, scorer)
        self._weighing = None if weighing is None else Packed(weighing)
        self._scoring = scoring
        twin = EXPLORERS.index(setup.explorer)
        self._exploring = Packed(Exploring(twin, scoring.value.standing, scoring.value.memory))
        self._active = setup.reader.active.astype(np.float64)[None]
        self._row_axes = setup.reader.space.row_axes
        columns = setup.reader.columns
        self._named = NamedArrays(columns, self._active.size) if columns else None
        self._single_rows = single_row_shapes(setup.reader)
        self._row_shape = (setup.reader.n_features,) if self._single_rows else None
        self.one_row = Packed(OneRow(scoring, self._exploring, self._active, NO_OFFSETS))
        self._act_on_row: Callable[..., bool] | None = None
        self._no_probs = np.zeros(self._active.size)

    def probs(self, request: Request, epsilon: float, rounds: int) -> Tensor:
        values, spread, allowed, single = self._ucb(request)
        no_draws = np.empty(0), np.empty(0, WHOLE), np.empty(0)
        if not choose(self._exploring, values, spread, allowed, epsilon, rounds, *no_draws):
            self._refuse(request)
        return from_numpy(values[0] if single else values)

    def act(self, request: Request, epsilon: float, rounds: int) -> tuple[Tensor, ...]:
        x, mask, boost, _ = request
        if mask is None and boost is None and self._row_shape:
            # The commonest call, in one kernel.
            row = as_array(x)
            if row is not None and row.shape == self._row_shape:
                kernel = self._act_on_row or self._bind_to_row()
                arm, chance, probs = NO_ARM.copy(), NO_CHANCE.copy(), self._no_probs.copy()
                uniform = self._draws.take_one()
                if kernel(self.one_row, row, epsilon, rounds, uniform, arm, chance, probs):
                    return from_numpy(arm), from_numpy(chance), from_numpy(probs)
                self._draws.put_back(1)
        values, spread, allowed, single = self._ucb(request)
        n_rows = len(values)
        arm = np.empty(n_rows, WHOLE)
        chance = np.empty(n_rows)
        uniforms = self._draws.take(n_rows)
        if not choose(
            self._exploring, values, spread, allowed, epsilon, rounds, uniforms, arm, chance
        ):
            self._draws.put_back(n_rows)
            self._refuse(request)
        if single:
            return from_numpy(arm[0, ...]), from_numpy(chance[0, ...]), from_numpy(values[0])
        return from_numpy(arm), from_numpy(chance), from_numpy(values)

    def slate(self, request: Request, k: int, epsilon: float, rounds: int) -> tuple[Tensor, Tensor]:
        values, spread, allowed, single = self._ucb(request)
        pad = not request[3]
        arm = np.empty((len(values), k), WHOLE)
        chance = np.empty((len(values), k))
        uniforms = self._draws.take(len(values) * (k + 1))
        if not choose_slates(
            self._exploring, values, spread, allowed, epsilon, rounds, pad, uniforms, arm, chance
        ):
            self._draws.put_back(len(uniforms))
            self._refuse(request)
        if single:
            return from_numpy(arm[0]), from_numpy(chance[0])
        return from_numpy(arm), from_numpy(chance)

    def _bind_to_row(self) -> Callable[..., bool]:
        like = self.one_row, self._no_probs, 0.0, 0, 0.0, NO_ARM, NO_CHANCE, self._no_probs
        self._act_on_row = direct(act_on_row, *like)
        return self._act_on_row

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape is one context, or a batch of them."""
        return (
            0 <= len(shape) - self._row_axes <= 1
            and shape[-1] == self.reader.n_features
            and shape[-self._row_axes] > 0
        )

    def _ucb(self, request: Request) -> tuple[NDArray[Any], float, Any, bool]:
        """With the rewards' spread, the mask, and whether ``x`` had no batch axis."""
        x, mask, boost, _ = request
        contexts = None if self._named else as_array(x)
        allowed = self._active
        offsets = NO_OFFSETS
        if contexts is not None and (single := self._single_rows.get(contexts.shape)) is not None:
            rows = contexts[None] if single else contexts
            values = np.empty(allowed.shape)
        elif self._named:
            if not (found := self._with_effects(self._named, x)):
                return self._ucb_despite_gaps(request)
            rows, offsets, values, single = found
            allowed = allowed if self._row_axes == 1 else _all_allowed(values.shape[1])
        else:
            if contexts is None or not self._fits(contexts.shape):
                (tensor, _, _), single = self.reader.contexts(x)
                contexts = np.array(to_host(tensor[0] if single else tensor), order="C")
            shape = contexts.shape
            single = contexts.ndim == self._row_axes
            n_choices = self.reader.space.n_choices(shape, allowed.size)
            rows = contexts.reshape(-1, shape[-1])
            values = np.empty((1 if single else shape[0], n_choices))
            allowed = allowed if allowed.size == n_choices else _all_allowed(n_choices)
        if (spread := kernels.score(self._scoring, rows, offsets, values)) == kernels.REFUSED:
            return self._ucb_despite_gaps(request)
        if mask is not None:
            given = as_array(mask)
            if given is None or given.shape not in (values.shape, values.shape[1:]):
                given = to_host(as_mask(mask, (len(values), allowed.size), self.reader.device))
            allowed = np.multiply(allowed, given, order="C")
        if boost is not None:
            values += self._boost(boost, values.shape, allowed)
        return values, spread, allowed, single

    def _ucb_despite_gaps(self, request: Request) -> tuple[NDArray[Any], float, Any, bool]:
        """The reference fills those in masked candidates, and refuses any other."""
        x, mask, boost, least = request
        if isinstance(x, Contexts):
            self._refuse(request)
        contexts, _, single = self.reader.request(x, mask, least)
        return *self._ucb((contexts, mask, boost, least))[:3], single

    def _boost(self, boost: Values, shape: tuple[int, ...], allowed: Any) -> NDArray[Any]:
        given = as_array(boost)
        fits = given is not None and given.shape in (shape, shape[1:])
        if given is not None and fits and np.abs(given).max(initial=0.0) <= LARGEST:
            return given
        mask = from_numpy(np.broadcast_to(allowed, shape).copy())
        return to_host(as_boost(boost, mask, self.reader.arm_names))

    def _with_effects(self, named: NamedArrays, x: Values) -> tuple[Any, Any, Any, bool] | None:
        """The stack's rows, each choice's offset and bonus, and room for the scores."""
        ids, numbers, single = named.read(x)
        values = np.empty(ids.shape[:2])
        rows = numbers.reshape(values.size, numbers.shape[2])
        offsets = NO_OFFSETS
        if self._weighing:
            offsets = np.empty((2, values.size))
            ids = ids.reshape(values.size, ids.shape[2])
            if not effect_kernels.predict(self._weighing, ids, rows, offsets):
                return None
        return numbers[:, 0].copy() if self._row_axes == 1 else rows, offsets, values, single

    def _refuse(self, request: Request) -> NoReturn:
        x, mask, _, least = request
        self.reader.request(x, mask, least)
        raise ValueError("x or mask was changed while it was being read")


@lru_cache(64)
def _all_allowed(n_choices: int) -> NDArray[np.float64]:
    return np.ones((1, n_choices))

"""From contexts to laws and draws, on tensors or by their compiled twins."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, from_numpy

from ksieb_torch.compiled import acting as kernels
from ksieb_torch.compiled.box import Box
from ksieb_torch.data.inputs import Values, as_mask
from ksieb_torch.exploration import explorer_named
from ksieb_torch.exploration.warm_start import WarmStart
from ksieb_torch.functional.laws import Scores, draw
from ksieb_torch.functional.slates import best_in_order, draw_slate, slate_law
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.policy.reader import WHOLE, Reader, as_array


class Decision(NamedTuple):
    """What ``act`` gives. For a single row of ``x``, each field lacks its first axis.

    Args:
        arm: ``[B]``, int64.
        propensity: ``[B]``: the probability with which ``arm`` was drawn.
        probs: ``[B, L]``: the exact law of the draw.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=2).act([0.0]).propensity.item()
    0.5
    """

    arm: Tensor
    propensity: Tensor
    probs: Tensor


class Slate(NamedTuple):
    """What ``slate`` gives. For a single row of ``x``, each field lacks its first axis.

    Args:
        arm: ``[B, k]``, int64: distinct choices, in the order in which to show them.
        propensity: ``[B, k]``: the probability that each position would get the choice that it got.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=4).slate([0.0], k=2).propensity.tolist()
    [0.25, 0.25]
    """

    arm: Tensor
    propensity: Tensor


class Draws(Protocol):
    def take(self, count: int) -> NDArray[np.float64]:
        """The next uniform numbers."""

    def put_back(self, count: int) -> None:
        """The last of them went to a call that was refused."""


class Acting:
    """The reference, on tensors. It holds while the arms in use and the device stay the same."""

    def __init__(
        self,
        reader: Reader,
        draws: Draws,
        explorer: str,
        scores: Callable[[Tensor], Scores],
        *,
        is_preset: bool = False,
        turns: WarmStart | None = None,
    ) -> None:
        self.reader, self._draws, self._scores_of, self._turns = reader, draws, scores, turns
        self._explorer = explorer_named(explorer, is_preset)

    def probs(self, x: Values, mask: Values | None, epsilon: float, rounds: int) -> Tensor:
        probs, single = self._law(x, mask, epsilon, rounds)
        return probs[0] if single else probs

    def act(self, x: Values, mask: Values | None, epsilon: float, rounds: int) -> Decision:
        probs, single = self._law(x, mask, epsilon, rounds)
        arm = draw(probs, self._uniforms(len(probs), 1))
        decision = Decision(arm, probs.gather(1, arm[:, None])[:, 0], probs)
        return Decision(*(field[0] for field in decision)) if single else decision

    def slate_probs(self, x: Values, k: int, mask: Values | None, epsilon: float) -> Tensor:
        """``[B, k, L]``."""
        scores, allowed, _ = self._scores(x, mask, k)
        return slate_law(best_in_order(scores, allowed, k), allowed, epsilon)

    def slate(self, x: Values, k: int, mask: Values | None, epsilon: float) -> Slate:
        scores, allowed, single = self._scores(x, mask, k)
        best = best_in_order(scores, allowed, k)
        arm = draw_slate(best, allowed, epsilon, self._uniforms(len(best), k + 1))
        propensity = slate_law(best, allowed, epsilon).gather(2, arm[..., None])[..., 0]
        return Slate(arm[0], propensity[0]) if single else Slate(arm, propensity)

    def _law(
        self, x: Values, mask: Values | None, epsilon: float, rounds: int
    ) -> tuple[Tensor, bool]:
        scores, allowed, single = self._scores(x, mask)
        allowed = self._turns.narrowed(allowed, rounds) if self._turns else allowed
        return self._explorer(scores, allowed, epsilon, rounds).contiguous(), single

    def _scores(
        self, x: Values, mask: Values | None, least: int = 1
    ) -> tuple[Scores, Tensor, bool]:
        contexts, allowed, single = self.reader.request(x, mask, least)
        with torch.inference_mode():
            parts = [self._scores_of(rows) for rows in self.reader.pieces(contexts)]
        value = self.reader.space.by_choice(torch.cat([part.value for part in parts]), contexts)
        return parts[0]._replace(value=value), allowed, single

    def _uniforms(self, n_rows: int, each: int) -> Tensor:
        """A batch draws what its rows would alone."""
        uniforms = self._draws.take(n_rows * each).reshape(n_rows, each)
        return from_host(uniforms, self.reader.device)


class CompiledActing(Acting):
    """The same on the CPU, in two kernels. What they refuse, the reference explains."""

    def __init__(
        self,
        reader: Reader,
        draws: Draws,
        explorer: str,
        scores: Callable[[Tensor], Scores],
        scoring: Box,
    ) -> None:
        super().__init__(reader, draws, explorer, scores)
        self._scoring, self._twin = scoring, kernels.EXPLORERS.index(explorer)
        self._active, self._row_axes = reader.active.astype(np.float64)[None], reader.space.row_axes
        self._plain_rows = reader.plain_rows()

    def probs(self, x: Values, mask: Values | None, epsilon: float, rounds: int) -> Tensor:
        (values, spread, allowed, single), none = self._values(x, mask), np.empty(0)
        law = self._twin, epsilon, rounds
        if not kernels.choose(values, spread, allowed, *law, none, np.empty(0, WHOLE), none):
            self._refuse(x, mask)
        return from_numpy(values[0] if single else values)

    def act(self, x: Values, mask: Values | None, epsilon: float, rounds: int) -> Decision:
        values, spread, allowed, single = self._values(x, mask)
        n_rows = len(values)
        arm, chance, uniforms = np.empty(n_rows, WHOLE), np.empty(n_rows), self._draws.take(n_rows)
        if not kernels.choose(
            values, spread, allowed, self._twin, epsilon, rounds, uniforms, arm, chance
        ):
            self._draws.put_back(n_rows)
            self._refuse(x, mask)
        if single:
            arm, chance, values = arm[0, ...], chance[0, ...], values[0]
        return tuple.__new__(Decision, (from_numpy(arm), from_numpy(chance), from_numpy(values)))

    def slate(self, x: Values, k: int, mask: Values | None, epsilon: float) -> Slate:
        values, spread, allowed, single = self._values(x, mask)
        if k > values.shape[1]:
            self._refuse(x, mask, k)
        shape, count = (len(values), k), len(values) * (k + 1)
        arm, chance, uniforms = np.empty(shape, WHOLE), np.empty(shape), self._draws.take(count)
        if not kernels.choose_slates(values, spread, allowed, epsilon, uniforms, arm, chance):
            self._draws.put_back(count)
            self._refuse(x, mask, k)
        if single:
            arm, chance = arm[0], chance[0]
        return Slate(from_numpy(arm), from_numpy(chance))

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Whether an array of this shape is one context, or a batch of them."""
        return (
            0 <= len(shape) - self._row_axes <= 1
            and shape[-1] == self.reader.n_features
            and shape[-self._row_axes] > 0
        )

    def _values(self, x: Values, mask: Values | None) -> tuple[NDArray[Any], float, Any, bool]:
        """With the rewards' spread, the mask, and whether ``x`` had no batch axis."""
        contexts, allowed = as_array(x), self._active
        if contexts is not None and (single := self._plain_rows.get(contexts.shape)) is not None:
            rows, values = contexts[None] if single else contexts, np.empty(allowed.shape)
        else:
            if contexts is None or not self._fits(contexts.shape):
                tensor, single = self.reader.contexts(x)
                contexts = np.array(to_host(tensor[0] if single else tensor), order="C")
            shape, single = contexts.shape, contexts.ndim == self._row_axes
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

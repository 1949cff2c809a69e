"""Acting and learning, as every policy does them."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ksieb_torch.functional.arrays import (
    Array,
    as_tensor,
    for_speed,
    from_host,
    library,
    like,
    view_like,
)
from ksieb_torch.functional.curves import Curves, expected_rewards
from ksieb_torch.functional.exploration import draw, epsilon_greedy
from ksieb_torch.functional.inputs import (
    Feedback,
    Values,
    as_mask,
    check_context,
    check_number,
)
from ksieb_torch.nn.fingerprints import Fingerprints
from ksieb_torch.nn.state import WORKSPACE, Stateful
from ksieb_torch.policy.distributed import gather_rows, rank_and_world
from ksieb_torch.policy.generator import RandomStream
from ksieb_torch.policy.limits import check_device
from ksieb_torch.policy.model import Model
from ksieb_torch.policy.scorer import Scorer
from ksieb_torch.policy.settings import Settings


class Decision(NamedTuple):
    """For a single row of ``x``, each field lacks its first axis."""

    arm: Tensor
    """``[B]``, int64."""
    propensity: Tensor
    """``[B]``: the probability with which ``arm`` was drawn."""
    probs: Tensor
    """``[B, L]``: the exact law of the draw."""


class Bandit(Stateful, ABC):
    """ε-greedy play over a reward model. One lock makes each public method atomic."""

    active: NDArray[np.int64]
    inverse_floors: NDArray[np.float64]
    """``Σ 1/p*`` over rounds, where ``p*`` is the least probability that ε-greedy gives."""

    def __init__(
        self, model: Model, settings: Settings, seed: int | None, distributed: bool
    ) -> None:
        super().__init__()
        self.distributed = distributed
        self._settings = settings
        self._lock = threading.RLock()
        self._model = model
        self._stream = RandomStream(seed)
        self._fingerprints = Fingerprints(len(settings.feature_names))
        self.keep_per_arm("active", np.ones((), np.int64), len(model.pulls))
        self.keep("inverse_floors", np.zeros(()))

    @property
    def n_features(self) -> int:
        return len(self._settings.feature_names)

    @property
    def feature_names(self) -> list[str]:
        return list(self._settings.feature_names)

    @property
    def options(self) -> dict[str, Any]:
        """The policy's ``kind`` and its options, as plain values."""
        return {"kind": self._settings.kind} | self._settings.stored_options()

    @property
    def device(self) -> torch.device:
        return self._model.gram.origin.device

    @property
    def rounds(self) -> int:
        """How many rows have been learned."""
        return self._model.rounds

    @property
    def pulls(self) -> Tensor:
        """How many rows each arm has learned."""
        return from_host(self._model.pulls.copy(), self.device)

    @property
    def epsilon(self) -> float:
        """The chance that the next decision explores."""
        epsilon = self._settings.options["epsilon"](self.rounds + 1)
        if type(epsilon) is float and 0 <= epsilon <= 1:
            return epsilon
        return check_number("epsilon(t)", epsilon, 0, 1)

    def act(self, x: Values, mask: Values | None = None) -> Decision:
        """Draw an arm for each row, among those where ``mask`` is true. Nothing is learned."""
        with self._lock:
            probs, single = self._law(x, mask)
            uniforms = self._stream.uniforms(probs.shape[0], rank_and_world()[0])
        arm = draw(probs, like(probs, uniforms))
        propensity = probs[like(probs, np.arange(len(uniforms))), arm]
        if single:
            arm, propensity, probs = arm[0, ...], propensity[0, ...], probs[0]
        return Decision(as_tensor(arm), as_tensor(propensity), as_tensor(probs).contiguous())

    def probs(self, x: Values, mask: Values | None = None) -> Tensor:
        """The law from which :meth:`act` would draw, without drawing."""
        with self._lock:
            probs, single = self._law(x, mask)
        return as_tensor(probs[0] if single else probs).contiguous()

    def update(self, x: Values, arm: Values, reward: Values, propensity: Values) -> None:
        """Learn from decisions, whenever and by whichever policy they were made.

        In a process group, every rank must call this, and each learns the rows of all.
        """
        if self.distributed and rank_and_world()[1] > 1:
            batch, n_choices = self._feedback_of_all_ranks(x, arm, reward, propensity)
        else:
            batch, n_choices = self._feedback(x, arm, reward, propensity)
        if not len(batch.arm):
            return
        with self._lock:
            first_round, floor = self.rounds, self.epsilon / max(n_choices - 1, 1)
            self._model.learn(batch)
            self._fingerprints.record(batch, first_round)
            added = len(batch.arm) / floor if floor else np.inf
            self.inverse_floors[()] = self.inverse_floors.item() + added

    def forward(self, x: Values) -> Tensor:
        """The expected reward of each choice, differentiable in ``x``."""
        contexts, single = self._contexts(x)
        check_context(contexts.detach())
        with self._lock:
            curves = self._model.curves()
            if contexts.requires_grad:
                # An update may come before the backward pass, and would overwrite these.
                curves = Curves(*(tensor.clone() for tensor in curves))
            parts = [
                expected_rewards(self._kernel, curves, rows) for rows in self._pieces(contexts)
            ]
        expected = self._by_choice(torch.cat(parts), contexts)
        return expected[0] if single else expected

    def scorer(self) -> nn.Module:
        """A frozen module that gives today's expected rewards, and passes ``torch.export``."""
        with self._lock:
            return Scorer(self._kernel, self._model.curves(), self._shares_model)

    _shares_model: bool
    """Whether all choices are scored by one model, from features of their own."""

    @abstractmethod
    def _contexts(self, x: Values) -> tuple[Tensor, bool]:
        """``x`` with a batch axis, and whether it came without one."""

    @abstractmethod
    def _feedback(
        self, x: Values, arm: Values, reward: Values, propensity: Values
    ) -> tuple[Feedback, int]:
        """The checked rows to learn, and how many choices each had."""

    @property
    def _kernel(self) -> Callable[[Tensor], Tensor]:
        return self._model.head.kernel

    def _law(self, x: Values, mask: Values | None) -> tuple[Array, bool]:
        contexts: Array
        allowed: Array | None
        contexts, single = self._contexts(x)
        contexts = contexts.detach() if contexts.requires_grad else contexts
        n_choices = contexts.shape[1] if self._shares_model else len(self.active)
        allowed = self._allowed(mask, (contexts.shape[0], n_choices))
        contexts = for_speed(contexts)
        allowed = None if allowed is None else view_like(contexts, allowed)
        check_context(contexts, allowed)

        parts = [self._model.scores(rows) for rows in self._pieces(contexts)]
        scores, tolerance = parts[0]
        if len(parts) > 1:
            scores = library(contexts).concatenate([part for part, _ in parts])
        scores = self._by_choice(scores, contexts)
        allowed = self._model.forced(scores, allowed)
        return epsilon_greedy(scores, allowed, self.epsilon, tolerance), single

    def _allowed(self, mask: Values | None, shape: tuple[int, int]) -> Tensor | None:
        """The user's mask, less the retired arms."""
        allowed = None if mask is None else as_mask(mask, shape, self.device)
        if 0 not in self.active.tolist():
            return allowed
        active = from_host(self.active.astype(np.float64), self.device).expand(shape)
        return active if allowed is None else allowed * active

    def _pieces(self, contexts: Array) -> list[Array]:
        """The model's rows ``[n, d]``, in pieces that keep the temporaries small."""
        rows = contexts.reshape(-1, contexts.shape[-1])
        size = max(WORKSPACE // (len(self.active) * (rows.shape[1] + 16)), 64)
        return [rows[start : start + size] for start in range(0, rows.shape[0] or 1, size)]

    def _by_choice(self, values: Array, contexts: Array) -> Array:
        """The model's values ``[n, L]`` as ``[B, choices]``."""
        return values.reshape(contexts.shape[:2]) if self._shares_model else values

    def _feedback_of_all_ranks(self, *arguments: Values) -> tuple[Feedback, int]:
        own: Feedback | ValueError
        try:
            own, n_choices = self._feedback(*arguments)
        except ValueError as refusal:
            own, n_choices = refusal, 0
        identity = [self.rounds, len(self.active), self.n_features]
        position = self._stream.position
        batch, (furthest, n_choices) = gather_rows(
            own, identity, [int(position), n_choices], self.device
        )
        with self._lock:
            position[()] = max(furthest, int(position))
        return batch, n_choices

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._lock:
            check_device(fn, self._model.gram.origin)
            return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_lock": threading.RLock()})

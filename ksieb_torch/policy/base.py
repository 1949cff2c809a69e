"""Acting and learning, as every policy does them."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ksieb_torch.exploration import explorer_named
from ksieb_torch.exploration.base import draw
from ksieb_torch.functional.design import SURFACE_LANDMARKS
from ksieb_torch.functional.inputs import (
    Feedback,
    Values,
    as_feedback,
    as_mask,
    check_context,
    check_number,
)
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.inference.fit import Fit
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.fingerprints import Fingerprints, Prints
from ksieb_torch.nn.journal import State, add, all_or_nothing
from ksieb_torch.policy.distributed import gather_rows, rank_and_world
from ksieb_torch.policy.generator import RandomStream
from ksieb_torch.policy.limits import check_device
from ksieb_torch.policy.lock import fork_safe_lock
from ksieb_torch.policy.options import compose
from ksieb_torch.policy.scorer import Scorer
from ksieb_torch.policy.settings import Settings
from ksieb_torch.policy.spaces import ActionSpace


class Decision(NamedTuple):
    """For a single row of ``x``, each field lacks its first axis."""

    arm: Tensor
    """``[B]``, int64."""
    propensity: Tensor
    """``[B]``: the probability with which ``arm`` was drawn."""
    probs: Tensor
    """``[B, L]``: the exact law of the draw."""


class Replay(NamedTuple):
    """A log as a policy sees it at one moment, for off-policy evaluation."""

    log: Feedback
    probs: Tensor
    expected: Tensor
    rows: Feedback
    """What the policy would learn from the log."""
    prints: Prints
    rounds: int


class Bandit(Component):
    """A reward model, an explorer and an action space. One lock makes each method atomic."""

    _space: ClassVar[ActionSpace]
    _active: NDArray[np.int64]
    _inverse_floors: NDArray[np.float64]
    """``Σ 1/p*`` over rounds, where ``p*`` is the least probability that ε-greedy gives."""

    def __init__(self, settings: Settings, seed: int | None, distributed: bool) -> None:
        super().__init__()
        self.distributed = distributed
        self._settings = settings
        self._explorer = explorer_named(settings.options["explorer"])
        self._lock = fork_safe_lock()
        self._snapshot: tuple[list[State], Fit] | None = None
        self._model = compose(settings)
        self._stream = RandomStream(seed)
        self._fingerprints = Fingerprints(len(settings.feature_names))
        self._keep_per_arm("active", np.ones((), np.int64), len(settings.arm_names))
        self._keep("inverse_floors", np.zeros(()))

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
        return self._model.device

    @property
    def rounds(self) -> int:
        """How many rows have been learned."""
        with self._lock:
            return self._model.rounds

    @property
    def pulls(self) -> Tensor:
        """How many rows each arm has learned."""
        with self._lock:
            return from_host(self._model.pulls, self.device)

    @property
    def active(self) -> NDArray[np.int64]:
        """1 for each arm that is in use, and 0 for each that is retired."""
        return self._active.copy()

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
            uniforms = self._stream.uniforms(len(probs), rank_and_world()[0])
        arm = draw(probs, from_host(uniforms, probs.device))
        decision = Decision(arm, probs.gather(1, arm[:, None])[:, 0], probs)
        return Decision(*(field[0] for field in decision)) if single else decision

    def probs(self, x: Values, mask: Values | None = None) -> Tensor:
        """The law from which :meth:`act` would draw, without drawing."""
        with self._lock:
            probs, single = self._law(x, mask)
        return probs[0] if single else probs

    def update(self, x: Values, arm: Values, reward: Values, propensity: Values) -> None:
        """Learn from decisions, whenever and by whichever policy they were made.

        It learns all the rows or, if an exception or Ctrl-C cuts it short, none. In a process
        group, every rank must call this, and each learns the rows of all.
        """
        if self.distributed and rank_and_world()[1] > 1:
            batch, n_choices = self._feedback_of_all_ranks(x, arm, reward, propensity)
        else:
            batch, n_choices = self._feedback(x, arm, reward, propensity)
        if len(batch.arm):
            # Inference mode saves a good part of the cost of each small operation.
            with self._lock, torch.inference_mode():
                self._snapshot = None
                all_or_nothing(lambda: self._learn(batch, n_choices))

    def forward(self, x: Values) -> Tensor:
        """The expected reward of each choice, differentiable in ``x``."""
        contexts, single = self._contexts(x)
        check_context(contexts.detach())
        with self._lock:
            predictor = self._model.predictor()
        parts = [predictor(rows) for rows in self._pieces(contexts)]
        expected = self._space.by_choice(torch.cat(parts), contexts)
        return expected[0] if single else expected

    def scorer(self) -> nn.Module:
        """A frozen module that gives today's expected rewards, and passes ``torch.export``."""
        with self._lock:
            return Scorer(self._model.predictor(), self._space)

    def replay(
        self, x: Values, arm: Values, reward: Values, propensity: Values, mask: Values | None
    ) -> Replay:
        """What :func:`evaluate` needs. It is not part of the public interface."""
        with self._lock:
            contexts = self._contexts(x)[0].detach()
            probs, expected = self.probs(contexts, mask), self(contexts)
            log = as_feedback(contexts, arm, reward, propensity, probs.shape[1])
            learned = self._fingerprints.taken(self.rounds), self.rounds
            return Replay(log, probs, expected, self._space.chosen(log), *learned)

    def _fit(self) -> Fit:
        """The snapshot from which intervals are computed, built once between updates."""
        with self._lock, torch.inference_mode(False):
            # Loading, moving and adding an arm all replace some of these, and an update drops it.
            state = [part for _, part in self._model.whole_state()]
            if not self._snapshot or list(map(id, self._snapshot[0])) != list(map(id, state)):
                self._snapshot = state, self._model.fit()
            return self._snapshot[1]

    def _contexts(self, x: Values) -> tuple[Tensor, bool]:
        if self.device.type == "meta":
            raise ValueError("the policy is on the meta device: load a state, or call to_empty")
        return self._space.contexts(x, self.n_features, self.device)

    def _law(self, x: Values, mask: Values | None) -> tuple[Tensor, bool]:
        contexts, single = self._contexts(x)
        contexts = contexts.detach()
        n_choices = self._space.n_choices(contexts, len(self._active))
        allowed = self._allowed(mask, (len(contexts), n_choices))
        check_context(contexts, allowed)

        with torch.inference_mode():
            parts = [self._model.scores(rows) for rows in self._pieces(contexts)]
        value = self._space.by_choice(torch.cat([part.value for part in parts]), contexts)
        scores = parts[0]._replace(value=value)
        allowed = self._model.forced(scores, allowed)
        return self._explorer(scores, allowed, self.epsilon, self.rounds).contiguous(), single

    def _allowed(self, mask: Values | None, shape: tuple[int, int]) -> Tensor | None:
        """The user's mask, less the retired arms."""
        allowed = None if mask is None else as_mask(mask, shape, self.device)
        if self._active.all():
            return allowed
        active = from_host(self._active.astype(np.float64), self.device).expand(shape)
        return active if allowed is None else allowed * active

    def _pieces(self, contexts: Tensor) -> tuple[Tensor, ...]:
        """The model's rows ``[n, d]``, in pieces that keep the temporaries small."""
        size = max(
            WORKSPACE // (len(self._active) * (self.n_features + 16) + SURFACE_LANDMARKS), 64
        )
        return contexts.flatten(0, -2).split(size)

    def _feedback(
        self, x: Values, arm: Values, reward: Values, propensity: Values
    ) -> tuple[Feedback, int]:
        """The checked rows to learn, and how many choices each had."""
        contexts, space = self._contexts(x)[0], self._space
        n_choices = space.n_choices(contexts, len(self._active))
        batch = space.chosen(as_feedback(contexts, arm, reward, propensity, n_choices))
        return batch, space.n_choices(contexts, int(self._active.sum()))

    def _feedback_of_all_ranks(self, *arguments: Values) -> tuple[Feedback, int]:
        own: Feedback | ValueError
        try:
            own, n_choices = self._feedback(*arguments)
        except ValueError as refusal:
            own, n_choices = refusal, 0
        identity = [self.rounds, len(self._active), self.n_features]
        batch, (furthest, n_choices) = gather_rows(
            own, identity, [self._stream.drawn, n_choices], self.device
        )
        with self._lock:
            self._stream.skip_to(furthest)
        return batch, n_choices

    def _learn(self, batch: Feedback, n_choices: int) -> None:
        floor = self.epsilon / max(n_choices - 1, 1)
        add(self._inverse_floors, len(batch.arm) / floor if floor else np.inf)
        self._fingerprints.record(batch, self.rounds)
        self._model.learn(batch)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._lock:
            check_device(fn, self.device)
            self._snapshot = None
            return super()._apply(fn, recurse)

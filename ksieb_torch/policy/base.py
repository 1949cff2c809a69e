"""Learning, as every policy does it."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ksieb_torch.compiled import acting as kernels
from ksieb_torch.compiled import state as compiled
from ksieb_torch.compiled.rounds import Round
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values, check_number
from ksieb_torch.data.log import Log
from ksieb_torch.exploration import explorer_named
from ksieb_torch.exploration.schedule import Epsilon, EpsilonSchedule, as_schedule
from ksieb_torch.functional.exposure import Exposure
from ksieb_torch.functional.prediction import Predictor
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.inference.fit import Fit
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.fingerprints import Fingerprints, Prints
from ksieb_torch.nn.journal import Placement, State, add, all_or_nothing
from ksieb_torch.policy.acting import Acting, CompiledActing
from ksieb_torch.policy.actor import Actor, Traits
from ksieb_torch.policy.choosing import Choosing
from ksieb_torch.policy.distributed import GROUPS, gather_rows, rank_and_world
from ksieb_torch.policy.eager import eager
from ksieb_torch.policy.generator import RandomStream
from ksieb_torch.policy.limits import check_device
from ksieb_torch.policy.lock import fork_safe_lock
from ksieb_torch.policy.options import compose
from ksieb_torch.policy.reader import Reader
from ksieb_torch.policy.routine import Routine, inverse_floor
from ksieb_torch.policy.scorer import Scorer
from ksieb_torch.policy.settings import Settings
from ksieb_torch.policy.spaces import ActionSpace
from ksieb_torch.policy.threads import one_thread


@dataclass(slots=True)
class _Ready:
    """What a round needs at hand. It holds until a refit, or until any state moves."""

    mark: object
    acting: Acting
    routine: Routine | None
    rounds: Callable[[], int]
    schedule: Callable[[int], float]
    epsilon: float | None
    """If the schedule has come to rest."""


class Bandit(Choosing, Component):
    """A reward model, an explorer and an action space. One lock makes each method atomic."""

    _space: ClassVar[ActionSpace]
    _active: NDArray[np.int64]
    _inverse_floors: NDArray[np.float64]
    """``Σ 1/p*`` over rounds, where ``p*`` is the least probability that ε-greedy gives."""

    def __init__(self, settings: Settings, seed: int | None, distributed: bool) -> None:
        super().__init__()
        explorer_named(settings.options["explorer"])
        self.distributed = distributed
        self._settings = settings
        self._lock = fork_safe_lock()
        self._snapshot: tuple[list[State], Fit] | None = None
        self._ready: _Ready | None = None
        self._model = compose(settings)
        self._stream = RandomStream(seed)
        self._fingerprints = Fingerprints(len(settings.feature_names))
        self._keep_per_arm("active", np.ones((), np.int64), len(settings.arm_names))
        self._keep("inverse_floors", np.zeros(()))

    @property
    def n_features(self) -> int:
        """The width of ``x``."""
        return len(self._settings.feature_names)

    @property
    def feature_names(self) -> list[str]:
        """Those that were given, or ``x0``, ``x1`` and so on."""
        return list(self._settings.feature_names)

    @property
    def options(self) -> dict[str, Any]:
        """The policy's ``kind`` and its options, as plain values."""
        return {"kind": self._settings.kind} | self._settings.stored_options()

    @property
    def device(self) -> torch.device:
        """Where the state is, and where results are put."""
        return self._model.device

    @property
    def rounds(self) -> int:
        """How many rows have been learned. Each position of a slate is a row."""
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
        """The chance that the next decision explores. Set it to a number or a schedule.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(n_features=1, n_arms=2)
        >>> policy.epsilon = 0.05
        >>> policy.epsilon
        0.05
        """
        return _checked_epsilon(self._settings.options["epsilon"], self.rounds + 1)

    @epsilon.setter
    def epsilon(self, epsilon: Epsilon) -> None:
        with self._lock:
            schedule = as_schedule(epsilon)
            _checked_epsilon(schedule, self.rounds + 1)
            self._settings, self._ready = self._settings.with_epsilon(schedule), None

    @eager
    def update(
        self,
        x: Values,
        arm: Values,
        reward: Values,
        propensity: Values | None = None,
        weight: Values | None = None,
    ) -> None:
        """Learn from decisions, whenever and by whichever policy they were made.

        It learns all the rows or, if an exception or Ctrl-C cuts it short, none. In a process
        group, every rank must call this, and each learns the rows of all.

        Args:
            x: The contexts, as for :meth:`act`.
            arm: ``[B]``, or ``[B, k]`` for slates: each choice's number, or an arm's name.
            reward: In the shape of ``arm``.
            propensity: The chance with which each choice was made: in the shape of ``arm``, or
                one number for all. With none, all rows weigh the same.
            weight: In the shape of ``arm``, ``[B]`` or one number. A row of weight 3 pulls the
                fit as three rows would, but intervals count it as one. Weight 0 leaves it out.

        Raises:
            ValueError: If a shape is wrong, a value is not finite or out of range, an arm is
                unknown, or a slate repeats a choice. The message names the argument and the row.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(1, 2, arm_names=["news", "sport"], feature_names=["age"])
        >>> policy.update({"age": [30, 40, 50]}, ["news", "sport", "news"], [1, 0, 0], 0.5)
        >>> policy.pulls.tolist()
        [2, 1]
        """
        if GROUPS.WORLD is not None and self.distributed and rank_and_world()[1] > 1:
            batch, n_choices = self._feedback_of_all_ranks(x, arm, reward, propensity, weight)
        else:
            with self._lock:
                ready = self._at_hand()
                if self._snapshot:  # Setting a module's attribute is slow.
                    self._snapshot = None
                if ready.routine and weight is None:
                    epsilon = ready.epsilon or ready.schedule(ready.rounds() + 1)
                    if ready.routine.learn_unchecked(x, arm, reward, propensity, epsilon):
                        return
            batch, n_choices = self._feedback(x, arm, reward, propensity, weight)
        if len(batch.arm):
            with self._lock:
                self._learn(batch, inverse_floor(self.epsilon, n_choices))

    def scorer(self) -> nn.Module:
        """A frozen module that gives today's expected rewards, and passes ``torch.export``.

        It takes a tensor ``x`` as :meth:`act` does, and checks nothing.

        >>> import torch
        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=3, n_arms=2).scorer()(torch.zeros(5, 3)).shape
        torch.Size([5, 2])
        """
        with self._lock:
            return Scorer(self._model.predictor(), self._space)

    def actor(self, seed: int | None = None) -> Actor:
        """A frozen copy for serving, with today's exact law and none of the rows.

        Args:
            seed: Fixes the actor's draws. By default each process and thread draws its own.

        Raises:
            ValueError: If ``seed`` is not a whole number of at least 0.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).actor().probs([0.0]).tolist()
        [0.5, 0.5]
        """
        with self._lock, torch.inference_mode(False):
            model, settings, turns = self._model, self._settings, self._model.turns()
            self._reader().check_has_state()
            traits = Traits(
                kind=settings.kind,
                kernel=settings.options["kernel"],
                explorer=settings.options["explorer"],
                epsilon=self.epsilon,
                rounds=self.rounds,
                feature_names=settings.feature_names,
                named=settings.named,
                arm_names=settings.arm_names,
                active=self._active.tolist(),
                turns=(turns.length, turns.untried.tolist()) if turns else None,
            )
            return Actor.of(traits, model.outlook(), model.exposure(), seed)

    def prints(self, log: Log) -> tuple[Batch, Prints, int]:
        """The rows in a log, a sample of those learned, and their number, for :func:`evaluate`.

        It is not part of the public interface.
        """
        with self._lock:
            return self._space.chosen(log), self._fingerprints.taken(self.rounds), self.rounds

    def _moment(self) -> tuple[Acting, float, int]:
        ready = self._at_hand()
        rounds = ready.rounds()
        return ready.acting, ready.epsilon or ready.schedule(rounds + 1), rounds

    def _reader(self) -> Reader:
        settings = self._settings
        names = settings.feature_names if settings.named else None
        arm_names = None if settings.kind == "ranker" else settings.arm_names
        return Reader(self._space, self.n_features, names, arm_names, self._active, self.device)

    def _predictor(self) -> Predictor:
        return self._model.predictor()

    def _exposure(self) -> Exposure | None:
        return self._model.exposure()

    def _at_hand(self) -> _Ready:
        ready = self._ready
        if ready is None or ready.mark is not Placement.mark:
            ready = self._ready = self._prepared(Placement.mark)
        return ready

    def _prepared(self, mark: object) -> _Ready:
        model, reader, explorer = self._model, self._reader(), self._settings.options["explorer"]
        how = reader, self._stream.cursor(), explorer, model.scores
        acting = Acting(*how, is_preset=self._settings.kind == "paper", turns=model.turns())
        schedule, epsilon = self._settings.options["epsilon"], None
        if type(schedule) is not EpsilonSchedule:
            schedule = partial(_checked_epsilon, schedule)
        elif schedule(model.rounds + 1) == schedule(sys.maxsize):
            epsilon = schedule(sys.maxsize)
        if not (state := model.arrays()):
            return _Ready(mark, acting, None, lambda: model.rounds, schedule, epsilon)
        prints = self._fingerprints.lend(compiled.Fingerprints)
        twin = Round(state, prints, self._inverse_floors, model.quiet_until)
        if explorer in kernels.EXPLORERS:
            acting = CompiledActing(*how, twin.scoring)
        return _Ready(mark, acting, Routine(reader, twin), twin.rounds, schedule, epsilon)

    def _fit(self) -> Fit:
        """The snapshot from which intervals are computed, built once between updates."""
        with self._lock, torch.inference_mode(False):
            # Loading, moving and adding an arm all replace some of these, and an update drops it.
            state = [part for _, part in self._model.whole_state()]
            if not self._snapshot or list(map(id, self._snapshot[0])) != list(map(id, state)):
                self._snapshot = state, self._model.fit()
            return self._snapshot[1]

    def _feedback(self, *arguments: Values) -> tuple[Batch, int]:
        """The checked rows to learn, and how many choices each had."""
        log = self._reader().log(*arguments)
        batch = self._space.chosen(log)
        if not batch.weight.all():
            batch = batch.part(np.flatnonzero(batch.weight))
        return batch, self._space.n_choices(log.x.shape, int(self._active.sum()))

    def _feedback_of_all_ranks(self, *arguments: Values) -> tuple[Batch, int]:
        own: Batch | ValueError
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

    def _learn(self, batch: Batch, floor: float) -> None:
        self._snapshot, routine = None, self._at_hand().routine
        if routine and routine.learn(batch, floor):
            return

        def learn() -> None:
            add(self._inverse_floors, len(batch.arm) * floor)
            self._fingerprints.record(batch, self.rounds)
            self._model.learn(batch)

        self._ready = routine = None
        # Inference mode saves a good part of the cost of each small operation.
        with torch.inference_mode(), one_thread():
            all_or_nothing(learn)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._lock:
            check_device(fn, self.device)
            self._snapshot = self._ready = None
            return super()._apply(fn, recurse)


def _checked_epsilon(schedule: Callable[[int], float], t: int) -> float:
    return check_number("epsilon(t)", schedule(t), 0, 1)

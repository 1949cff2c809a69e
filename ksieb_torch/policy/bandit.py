"""The public interface that every policy has. The work is done by the objects that it holds."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Set
from contextlib import nullcontext
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.tensors import Learner, inverse_floor
from ksieb_torch.data.batch import Batch, Contexts
from ksieb_torch.data.columns import Column, Columns
from ksieb_torch.data.ids import as_ids
from ksieb_torch.data.inputs import Values, as_rows, check_level, check_position
from ksieb_torch.data.log import Log
from ksieb_torch.data.reader import Reader
from ksieb_torch.data.spaces import ActionSpace
from ksieb_torch.effects.summary import ColumnSummary
from ksieb_torch.exploration import explorer_named
from ksieb_torch.exploration.schedule import Clock, Epsilon, as_schedule, checked_epsilon
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.history.fingerprints import Fingerprints, FingerprintSample
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.diagnostics import ArmDiagnostics
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.health import LATEST_ROWS, Health, health_of
from ksieb_torch.inference.results import IndexRegion, Interval, Region, normal_interval
from ksieb_torch.models.default import DefaultModel
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.component import copied
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import Placement, all_or_nothing, replace
from ksieb_torch.policy.acting import Chooser
from ksieb_torch.policy.actor import Actor, Traits, actor_of, checked_metadata
from ksieb_torch.policy.devices import CPU
from ksieb_torch.policy.distributed import default_group, gather_rows, rank_and_world
from ksieb_torch.policy.generator import RandomStream
from ksieb_torch.policy.intake import Intake
from ksieb_torch.policy.limits import check_device
from ksieb_torch.policy.lock import fork_safe_lock
from ksieb_torch.policy.options import compose
from ksieb_torch.policy.questions import Asked, Questions
from ksieb_torch.policy.rounds import Rounds
from ksieb_torch.policy.runs import Run, Stackable
from ksieb_torch.policy.saving import SETTINGS, Checkpointable, up_to_date
from ksieb_torch.policy.scorer import Scorer
from ksieb_torch.policy.settings import FUNCTION, Settings
from ksieb_torch.policy.threads import needs_care, on_one_thread, public
from ksieb_torch.storage import versions
from ksieb_torch.storage.atomic import FilePath
from ksieb_torch.storage.from_version_2 import NEEDS_MENDING
from ksieb_torch.storage.migrations import migrate
from ksieb_torch.storage.tensor_file import read_tensors, write_tensors

REBUILT = ("_lock", "_placement", "_rounds", "_buffers", "_parts", "_modules", "_settings")
"""The attributes that a copy makes for itself."""


class Bandit(Chooser):
    """A reward model, an explorer and an action space. One lock makes each method atomic.

    Intervals read a snapshot, so none of them changes a later decision or holds up another call.
    A set holds at its ``level`` for one look. With ``anytime=True`` it is wider, and holds at all
    rounds together, so it may be watched until it shows something.
    """

    _space: ClassVar[ActionSpace]
    _placement: Placement
    _active: NDArray[np.int64]
    _inverse_floors: NDArray[np.float64]
    """``Σ 1/p*`` over rounds, where ``p*`` is the least probability that ε-greedy gives."""

    @on_one_thread
    def __init__(
        self, settings: Settings, seed: int | None, distributed: bool, keep_on_cpu: bool = False
    ) -> None:
        super().__init__()
        explorer_named(settings.options["explorer"])
        self.distributed = distributed
        self.keep_on_cpu = bool(keep_on_cpu)
        self._outer_device = torch.empty(0).device
        self._settings = settings
        self._lock = fork_safe_lock()
        self._rounds: Rounds | None = None
        with CPU if keep_on_cpu else nullcontext():
            self._model = compose(settings)
            self._stream = RandomStream(seed)
            self._fingerprints = Fingerprints(
                len(settings.feature_names), settings.columns.n_ids if settings.columns else 0
            )
        self._keep_per_arm("active", np.ones((), np.int64), len(settings.arm_names))
        self._keep("inverse_floors", np.zeros(()), unbounded=True)
        self.share_placement(Placement(self._listing_device))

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
        """The chance that the next decision explores at random. Set it to a number or a schedule.

        Under ``"auto"`` and ``"squarecb"``, only slates use it. To set it turns ``"auto"`` into
        ``"epsilon_greedy"``.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(n_features=1, n_arms=2)
        >>> policy.epsilon = 0.05
        >>> policy.epsilon
        0.05
        """
        return checked_epsilon(self._settings.options["epsilon"], self.rounds + 1)

    @epsilon.setter
    def epsilon(self, epsilon: Epsilon) -> None:
        with self._lock:
            schedule = as_schedule(epsilon)
            checked_epsilon(schedule, self.rounds + 1)
            replace(self, "_settings", self._settings.with_epsilon(schedule))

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
            x: The contexts, as for :meth:`act`. Candidates that were not chosen are not read.
            arm: ``[B]``, or ``[B, k]`` for slates: each choice's number, or an arm's name. A
                slate's empty places, of arm -1, are skipped.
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
        placement = None if is_dynamo_compiling() else self._placement
        if placement and placement.single_rows and weight is None:
            with self._lock:
                single_rows = default_group() is None and placement.single_rows
                if single_rows and single_rows.learn(x, arm, reward, propensity):
                    return
        if needs_care():
            self._update_with_care(x, arm, reward, propensity, weight)
        else:
            self._update(x, arm, reward, propensity, weight)

    def _update(
        self,
        x: Values,
        arm: Values,
        reward: Values,
        propensity: Values | None,
        weight: Values | None,
    ) -> None:
        if not (default_group() is not None and self._shares_rows()):
            with self._lock:
                if weight is None and self._current().learn_unchecked(x, arm, reward, propensity):
                    return
        own: Batch | ValueError
        try:
            own, n_choices = self._batch(x, arm, reward, propensity, weight)
        except ValueError as refusal:
            own = refusal
            n_choices = 0
        self._learn_with_all_ranks(own, n_choices)

    _update_with_care = public(_update)

    @public
    def index_interval(
        self, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> IndexRegion:
        """Which features drive each arm: its direction ``[L, d]``, as a row of length 1.

        Args:
            level: The chance that each set holds the truth, between 0 and 1.
            standardized: Whether it is per standard deviation of each feature, or in ``x``'s units.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``level`` is out of range.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.index_interval().estimate.tolist()
        [[-1.0], [1.0]]
        """
        return self._fit().index_region(Confidence.checked(level, anytime), standardized)

    @public
    def reward_interval(self, x: Values, level: float = 0.95, *, anytime: bool = False) -> Interval:
        """The mean reward ``[B, L]`` of each choice at each row, one interval at a time.

        Args:
            x: As for :meth:`act`.
            level: The chance that each interval holds the truth, between 0 and 1.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``level`` is out of range, or as :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.reward_interval([1.0]).lower.round(decimals=1).tolist()
        [-1.0, 1.0]
        """
        questions, asked = self._questions_at(x, level, anytime)
        return questions.reward_interval(asked)

    @public
    def link_interval(
        self, u: Values, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> Interval:
        """Each arm's mean reward ``[G, L]`` along its index, for the average context there.

        Args:
            u: ``[G]`` or ``[G, L]``: values of ``x @ index_interval().estimate[arm]``.
            level: The chance that each interval holds the truth, between 0 and 1.
            standardized: Whether both ``x`` and the estimate are, in that product.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``u`` has another shape or is not finite, or ``level`` is out of range.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.link_interval([0.5]).upper.round(decimals=1).tolist()
        [[0.5, 0.5]]
        """
        return self._questions(level, anytime).link_interval(u, standardized)

    @public
    def reward_region(self, x: Values, level: float = 0.95, *, anytime: bool = False) -> Region:
        """For each arm, a set ``[G, L]`` that holds its mean rewards at all the rows at once.

        Args:
            x: ``[G, d]``, in any form that :meth:`act` takes.
            level: The chance that each arm's set holds the truth, between 0 and 1.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``x`` is empty, or as :meth:`reward_interval` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.reward_region([[0.0], [1.0]]).contains([[0, 0], [9, 9]]).tolist()
        [False, False]
        """
        if not self._settings.columns:
            names = self._reader().feature_names
            x = Contexts(as_rows("x", x, self.n_features, self.device, names)[0])
        questions, asked = self._questions_at(x, level, anytime)
        return questions.reward_region(asked)

    @public
    def link_region(
        self, u: Values, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> Region:
        """For each arm, a set ``[G, L]`` that holds its link at all the points at once.

        Args:
            u: As for :meth:`link_interval`.
            level: The chance that each arm's set holds the truth, between 0 and 1.
            standardized: As for :meth:`link_interval`.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``u`` is empty, or as :meth:`link_interval` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.link_region([-1.0, 0.0, 1.0]).covariance.shape
        torch.Size([2, 3, 3])
        """
        return self._questions(level, anytime).link_region(u, standardized)

    @public
    def difference_interval(
        self,
        x: Values,
        first: int | str,
        second: int | str,
        level: float = 0.95,
        *,
        anytime: bool = False,
    ) -> Interval:
        """How much more one choice pays than another, ``[B]``, at each row.

        Args:
            x: As for :meth:`act`.
            first: A choice's number, or an arm's name.
            second: The one to subtract.
            level: The chance that each interval holds the truth, between 0 and 1.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If a choice is unknown, or as :meth:`reward_interval` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.difference_interval([1.0], "arm1", "arm0").lower.round(decimals=1).item()
        2.0
        """
        questions, asked = self._questions_at(x, level, anytime)
        return questions.difference_interval(asked, first, second)

    @public
    def effect_interval(self, column: str, ids: Values, level: float = 0.95) -> Interval:
        """What each id adds, beside its column's average and beyond what its other columns say.

        It is in logits for rewards with two values, and otherwise in the reward's units. An id
        that was never seen gets zero, with the spread of its column.

        Args:
            column: The name of a column of ids.
            ids: In any shape, which the result has too.
            level: The share of such intervals that hold the truth, between 0 and 1.

        Raises:
            ValueError: If there is no such column, an id is fractional, or ``level`` is wrong.

        >>> from ksieb_torch import KSiegeRanker
        >>> ranker, shown = KSiegeRanker(candidates={"item": "id"}), torch.arange(600) % 2
        >>> liked = (torch.arange(600) % 10 > 7).long() ^ shown  # 1 in 5, and 4 in 5
        >>> ranker.update({"item": [["tea", "jam"]] * 600}, shown, liked)
        >>> (ranker.effect_interval("item", ["tea", "jam"]).lower > 0).tolist()
        [False, True]
        """
        level = check_level(level)
        found, ids = self._ids_of(column, ids)
        with self._lock:
            summary = self._current().summary()
        mean, variance = (one.reshape(ids.shape) for one in summary.effects(found, ids.flatten()))
        return normal_interval(mean, variance, level)

    @public
    def column_summaries(self) -> list[ColumnSummary]:
        """For the monitor's charts of named columns. It is not part of the public interface."""
        with self._lock:
            return self._current().summary().columns() if self._model.effects else []

    @public
    @on_one_thread
    def erase(self, column: str, ids: Values) -> None:
        """Remove all that is kept under these ids: their effects, their crosses and their rows.

        They are then as ids never seen. What their rows added to sums that all rows share stays.
        In a process group, every rank must do the same.

        Args:
            column: The name of a column of ids.
            ids: One or several. One that is not held is passed over.

        Raises:
            ValueError: If there is no such column, or an id is fractional.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(context={"user": "id"}, n_arms=2)
        >>> policy.update({"user": ["ann", "bo", "ann"]}, [0, 0, 0], [1, 0, 1])
        >>> policy.erase("user", ["ann"])
        >>> policy.held_rows(0)[1].tolist()
        [0.0]
        """
        found, ids = self._ids_of(column, ids)

        def erase() -> None:
            assert isinstance(self._model, DefaultModel)
            self._model.erase(found, ids.flatten())
            self._fingerprints.erase(found.start, ids.flatten())

        with self._lock:
            self._drop_rounds()
            all_or_nothing(erase)

    @public
    @on_one_thread
    def health(self) -> Health:
        """Whether the latest rows are as the policy expected. It is cheap, and never raises.

        It warns where rewards are far from what was predicted, as when tracking breaks or an
        encoder is swapped, where a feature has moved, and where a refit has broken down.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(4000) % 2
        >>> policy.update(torch.zeros(4000, 1), arm, torch.arange(4000) % 5 == 0)
        >>> policy.update(torch.zeros(300, 1), arm[:300], torch.zeros(300))  # No click arrives.
        >>> "rows paid 0 on average" in policy.health().warnings[0]
        True
        """
        try:
            with self._lock:
                self._reader().check_has_state()
                rounds = self.rounds
                vitals = self._model.vitals()
                fingerprints = self._fingerprints.sample(rounds)
            earlier = to_host(fingerprints.earlier_x(self.n_features, rounds - LATEST_ROWS))
            ranks = self._settings.kind == "ranker"
            return health_of(vitals, rounds, earlier, self.feature_names, ranks)
        except Exception as error:  # A check of health must not be what stops a service.
            warning = f"The policy's health cannot be told: {type(error).__name__}: {error}"
            return Health(0, np.nan, np.nan, np.nan, np.nan, 0, (warning,))

    @public
    def diagnostics(self) -> list[ArmDiagnostics]:
        """What each arm's intervals rest on, with warnings in plain words.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).diagnostics()[0].warnings
        ('It has never been pulled, so nothing is known about it.',)
        """
        with self._lock:
            fit = self._fit()
            names = list(self._settings.arm_names)
            inverse_floors = self._inverse_floors.item()
            fingerprints = self._fingerprints.sample(self.rounds)
        return fit.diagnostics(names, inverse_floors, fingerprints)

    @public
    def held_rows(self, arm: int, standardized: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The ``x [n, d]``, rewards ``[n]`` and weights ``[n]`` of an arm's latest rows, for plots.

        Args:
            arm: Its number. A ranker has only 0.
            standardized: Whether to standardise ``x``.

        Raises:
            ValueError: If there is no such arm.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(n_features=1, n_arms=2)
        >>> policy.update([[5.0], [6.0]], [0, 1], [0.5, 1.5], propensity=0.25)
        >>> [part.tolist() for part in policy.held_rows(1)]
        [[[6.0]], [1.5], [2.0]]
        """
        fit = self._fit()
        x, reward, weight = fit.history(check_position("arm", arm, len(fit.arms)))
        return fit.standardised(x) if standardized else x, reward, weight

    @public
    def least_eigenvalues(self) -> Tensor:
        """Each arm's ``min_eigenvalue``, ``[L]``, at a fraction of the cost of :meth:`diagnostics`.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).least_eigenvalues().tolist()
        [0.0, 0.0]
        """
        return self._fit().least_eigenvalues()

    @on_one_thread
    def scorer(self) -> nn.Module:
        """A frozen module that gives today's expected rewards, and passes ``torch.export``.

        It takes a tensor ``x`` as :meth:`act` does, and checks nothing.

        >>> import torch
        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=3, n_arms=2).scorer()(torch.zeros(5, 3)).shape
        torch.Size([5, 2])
        """
        with self._lock:
            return Scorer(self._model.snapshot_to_share(), self._reader())

    @on_one_thread
    def actor(self, seed: int | None = None, *, metadata: Mapping[str, Any] | None = None) -> Actor:
        """A frozen copy for serving, with today's exact probabilities and none of the rows.

        Args:
            seed: Fixes the actor's draws. By default each process and thread draws its own.
            metadata: Plain values that the actor is to carry, such as its encoder's version.

        Raises:
            ValueError: If ``seed`` is not a whole number of at least 0, or JSON cannot hold
                ``metadata``.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).actor().probs([0.0]).tolist()
        [0.5, 0.5]
        """
        with self._lock, torch.inference_mode(False):
            settings = self._settings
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
                turns=self._model.turns(),
                context=settings.options.get("context"),
                candidates=settings.options.get("candidates"),
                metadata=checked_metadata(metadata),
            )
            return actor_of(traits, self._model.snapshot_to_share(), seed)

    def fingerprints(self, log: Log) -> tuple[Batch, FingerprintSample, int]:
        """The rows in a log, a sample of those learned, and their number, for :func:`evaluate`.

        It is not part of the public interface.
        """
        with self._lock:
            return self._space.chosen(log), self._fingerprints.sample(self.rounds), self.rounds

    def as_run(self) -> Run | None:
        """For :func:`compare_policies`, if it can play beside others. It is not public."""
        settings, model = self._settings, self._model
        if not (isinstance(model, Stackable) and model.can_join_runs and self._active.all()):
            return None
        name = settings.options["explorer"]
        return Run(
            model,
            self._stream.cursor(),
            lambda model: explorer_named(name, settings.kind == "paper", model.turns()),
            settings.options["epsilon"],
            self.n_features,
            len(self._active),
            (settings.kind, settings.options),
        )

    def intake(self) -> Intake:
        """An update in two steps, for the joiner. It is not part of the public interface."""
        return Intake(self._reader(), self._model.check, self._learn_with_all_ranks)

    def _moment(self) -> tuple[Acting, float, int]:
        return self._current().moment()

    def _reader(self) -> Reader:
        settings = self._settings
        names = settings.feature_names if settings.named else None
        arm_names = None if settings.kind == "ranker" else settings.arm_names
        return Reader(
            self._space,
            self.n_features,
            names,
            arm_names,
            self._active,
            self.device,
            settings.columns,
        )

    def _snapshot(self) -> Snapshot:
        return self._current().snapshot()

    def _current(self) -> Rounds:
        rounds = self._rounds
        if rounds is None or rounds.valid_at != rounds.placement.moves:
            settings = self._settings
            explorer = explorer_named(
                settings.options["explorer"], settings.kind == "paper", self._model.turns()
            )
            cursor = self._stream.cursor()
            learner = Learner(
                self._model,
                self._fingerprints,
                self._inverse_floors,
                self._placement,
                Clock(settings.options["epsilon"], self._model.round_counter()),
                cursor.ahead,
            )
            rounds = self._rounds = Rounds(learner, Setup(self._reader(), cursor, explorer))
        return rounds

    def _drop_rounds(self) -> None:
        self._placement.single_rows = None
        self._rounds = None

    def _fit(self) -> Fit:
        with self._lock:
            return self._current().fit()

    def _questions(self, level: float, anytime: bool) -> Questions:
        confidence = Confidence.checked(level, anytime)
        with self._lock:
            return Questions(self._fit(), self._reader(), confidence)

    def _questions_at(self, x: Values, level: float, anytime: bool) -> tuple[Questions, Asked]:
        with self._lock:
            questions = self._questions(level, anytime)
            contexts, single = questions.reader.checked_contexts(x)
            contexts = contexts.detach()
            offsets = self._snapshot().offsets(contexts) if self._model.effects else ()
        return questions, Asked(contexts, single, offsets)

    def _ids_of(self, column: str, ids: Values) -> tuple[Column, Tensor]:
        self._reader().check_has_state()
        found = (self._settings.columns or Columns((), False)).of_ids(column)
        ids = as_ids("ids", list(ids) if isinstance(ids, Set | range) else ids)
        return found, (ids if isinstance(ids, Tensor) else torch.from_numpy(ids.copy())).to(
            self.device
        )

    @on_one_thread
    def _batch(self, *arguments: Values) -> tuple[Batch, int]:
        """The checked rows to learn, and how many choices each had."""
        log = self._reader().log(*arguments)
        return self._space.chosen(log), self._space.n_choices(log.x.shape, int(self._active.sum()))

    def _shares_rows(self) -> bool:
        return self.distributed and rank_and_world()[1] > 1

    def _learn_with_all_ranks(self, own: Batch | ValueError, n_choices: int) -> None:
        """``own`` may be why this rank's rows were refused, which the others must hear of."""
        if self._shares_rows():
            identity = [self.rounds, len(self._active), self.n_features]
            counters = [self._stream.drawn, n_choices]
            own, (furthest, n_choices) = gather_rows(own, identity, counters, self.device)
            with self._lock:
                self._stream.skip_to(furthest)
        if isinstance(own, ValueError):
            raise own
        if len(own.arm):
            with self._lock:
                self._current().learn(own, inverse_floor(self.epsilon, n_choices))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._lock:
            if self.keep_on_cpu and self.device == CPU:
                here = self._listing_device()
                self._outer_device = fn(torch.zeros(1, dtype=torch.int64, device=here)).device
                return self
            check_device(fn, self.device)
            self._drop_rounds()
            return super()._apply(fn, recurse)

    def _listing_device(self) -> torch.device | None:
        """Where ``buffers()`` puts its copies. DDP wants them beside the model's own."""
        # A device without float64 cannot hold them.
        follows = self.keep_on_cpu and self._outer_device.type not in ("mps", "meta")
        return self._outer_device if follows else self._device()

    def adopt(self, saved: Mapping[str, Tensor], prefix: str = "", assign: bool = False) -> None:
        super().adopt(saved, prefix, assign and not self.keep_on_cpu)

    @property
    def metadata(self) -> dict[str, Any]:
        """A dictionary of your own, of anything that JSON can hold. It is saved with the policy."""
        return self._settings.metadata

    @on_one_thread
    def save(self, path: FilePath) -> None:
        """Write the whole policy to a safetensors file, atomically.

        Args:
            path: The file. It holds the latest rows as they were given; an actor's holds none.

        Raises:
            FileNotFoundError: If its folder does not exist.
            ValueError: If ``metadata`` holds something that JSON cannot.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     KSiege(n_features=2, n_arms=3).save(f"{folder}/policy")
        """
        write_tensors(self.state_dict(), path, "policy", versions.POLICY)

    @classmethod
    @on_one_thread
    def load(
        cls,
        path: FilePath,
        *,
        device: str | torch.device = "cpu",
        distributed: bool = True,
        keep_on_cpu: bool = False,
        epsilon: Epsilon | None = None,
        seed: int | None = None,
        **functions: Any,
    ) -> Self:
        """Read a saved policy, running no code from the file. It goes on as the saved one would.

        Args:
            path: What :meth:`save` wrote, in this release or an earlier one.
            device: Where to put the state.
            distributed: Whether ``update`` shares rows between the ranks of a process group.
            keep_on_cpu: Whether the state is to stay on the CPU, whatever ``device`` is.
            epsilon: A number or a schedule to take the place of the saved one.
            seed: Starts new draws. With none, every load repeats the saved policy's next draws,
                so serve from an :meth:`actor`.
            functions: Each option that was a function of your own, such as ``score``, again.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If it is damaged, is of another kind or a newer release, or needs a
                function that was not given.

        >>> import tempfile
        >>> from ksieb_torch import KSiege
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     KSiege(n_features=2, n_arms=3).save(f"{folder}/policy")
        ...     KSiege.load(f"{folder}/policy", epsilon=0.01).epsilon
        0.01
        """
        settings, state = up_to_date(read_tensors(path, "policy", versions.POLICY))
        if epsilon is not None and settings.options.get("epsilon") == FUNCTION:
            functions["epsilon"] = lambda t: 0.0  # Stands in until the state is loaded.
        with torch.device("cpu"):
            policy = cls._blank(settings, settings.options_with(functions) | {"seed": 0})
        policy.distributed = distributed
        policy.keep_on_cpu = bool(keep_on_cpu)
        if seed is not None:
            state |= RandomStream(seed).state_dict(prefix="_stream.")
        policy.load_state_dict(state | {SETTINGS: settings.to_tensor()})
        if epsilon is not None:
            policy.epsilon = epsilon
        return policy.to(device)

    def checkpointable(self) -> Checkpointable:
        """The policy as an entry for ``torch.distributed.checkpoint``, which loads it in place.

        >>> from ksieb_torch import KSiege
        >>> list(KSiege(n_features=2, n_arms=3).checkpointable().state_dict())
        ['state']
        """
        return Checkpointable(self)

    @on_one_thread
    def state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """A snapshot of the whole state: a copy, which later updates do not change.

        Args:
            args: As for any module.
            kwargs: Likewise.

        >>> from ksieb_torch import KSiege
        >>> KSiege(2, 3, seed=0).load_state_dict(KSiege(2, 3, seed=1).state_dict())
        <All keys matched successfully>
        """
        with self._lock:
            return super().state_dict(*args, **kwargs)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        """Take a saved state. If it is refused, the policy stays as it was.

        Args:
            args: As for any module.
            kwargs: Likewise.

        Raises:
            ValueError: If the state is damaged, or is from a policy with other options.

        >>> from ksieb_torch import KSiege
        >>> KSiege(2, 3, seed=0).load_state_dict(KSiege(2, 3, seed=1).state_dict())
        <All keys matched successfully>
        """
        # Torch objects to an unexpected key only after all else is loaded.
        results = []
        load = super().load_state_dict
        with self._lock:
            all_or_nothing(lambda: results.append(load(*args, **kwargs)))
        return results[0]

    @classmethod
    @abstractmethod
    def _blank(cls, settings: Settings, options: dict[str, Any]) -> Self:
        """A new policy that can take the state saved with ``settings``."""

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination[prefix + SETTINGS] = self._settings.to_tensor()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    @on_one_thread
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        load = super()._load_from_state_dict
        keys = [key for key in state_dict if key.startswith(prefix)]
        if not keys:
            return load(state_dict, prefix, *rest)
        saved, state = up_to_date({key.removeprefix(prefix): state_dict.pop(key) for key in keys})
        state_dict.update({prefix + key: tensor for key, tensor in state.items()})

        def take() -> None:
            replace(self, "_settings", self._settings.taken_over(saved))
            load(state_dict, prefix, *rest)

        with self._lock:
            self._settings.check_can_load(saved)
            self._check_whole(state, len(saved.arm_names))
            return all_or_nothing(take)

    def _invariants(self) -> Invariants:
        yield "each arm is in use or retired", self._active <= 1
        yield "the fingerprints cover every round", self.rounds <= self._fingerprints.last_round

    def _take(self, saved: dict[str, Any], prefix: str, assign: bool) -> None:
        self.adopt(saved, prefix, assign)
        if saved.pop(prefix + NEEDS_MENDING, None) is not None:
            try:
                self._model.mend()
            except (IndexError, RuntimeError, ValueError) as error:
                raise ValueError(f"the state is damaged: {error}") from None
        self.check_state()

    def _check_whole(self, state: dict[str, Any], n_arms: int) -> None:
        for key, _ in self.whole_state():
            if not isinstance(state.get(key), Tensor):
                raise ValueError(f"the state is incomplete: it lacks {key}")
        for fault in self.faults_in(state, n_arms=n_arms):
            raise ValueError(f"the state is damaged: {fault}")

    @on_one_thread
    def __getstate__(self) -> dict[str, Any]:
        """Settings and state as in a file, so a pickle is of one moment, and can be migrated."""
        with self._lock:
            made_again = {*REBUILT, *(f"_{name}" for name in self._parts)}
            own = dict(self._inner())
            return {
                "version": versions.POLICY,
                "settings": {
                    name: copy.copy(value) for name, value in vars(self._settings).items()
                },
                "state": {key: copied(state) for key, state in self.whole_state()},
                "attributes": {k: v for k, v in vars(self).items() if k not in made_again},
                "modules": {k: v for k, v in self._modules.items() if k not in own},
            }

    @on_one_thread
    def __setstate__(self, saved: dict[str, Any]) -> None:
        settings, state = dict(saved["settings"]), dict(saved["state"])
        migrate(versions.checked_version(saved["version"], versions.POLICY, "it"), settings, state)
        with torch.device("cpu"):
            Bandit.__init__(self, Settings(**settings), seed=0, distributed=True)
        vars(self).update(saved["attributes"])
        self._modules.update(saved["modules"])
        for name in state.keys() - dict(self.whole_state()).keys() - {NEEDS_MENDING}:
            self.register_buffer(name, state[name])
        self._check_whole(state, len(self._settings.arm_names))
        self._take(state, "", assign=True)

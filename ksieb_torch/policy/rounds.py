"""A policy's rounds from one refit to the next."""

import sys
from collections.abc import Callable
from functools import partial

import torch

from ksieb_torch.backend import backend_for
from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.tensors import FastPath, Learner
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.effects.summary import Summary
from ksieb_torch.exploration.schedule import EpsilonSchedule, checked_epsilon
from ksieb_torch.inference.fit import Fit
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.journal import add, all_or_nothing
from ksieb_torch.policy.threads import on_one_thread


class Rounds:
    """It keeps at hand what a round needs. It serves while the placement counts ``valid_at``."""

    def __init__(self, learner: Learner, setup: Setup, schedule: Callable[[int], float]) -> None:
        self.valid_at: int | None = learner.placement.moves
        if learner.model.effects:
            backend_for(learner.model.device).adopt(learner.model.effects)
        self._learner = learner
        self._setup = setup
        self._count = learner.model.round_counter()
        self._served: tuple[Acting, FastPath | None] | None = None
        self._fit: Fit | None = None
        self._summary: Summary | None = None
        self._schedule = schedule
        self._resting_epsilon = None
        if type(schedule) is not EpsilonSchedule:
            self._schedule = partial(checked_epsilon, schedule)
        elif schedule(self._count() + 1) == schedule(sys.maxsize):
            self._resting_epsilon = schedule(sys.maxsize)

    def moment(self) -> tuple[Acting, float, int]:
        """How to act now, with ε and the number of rows learned."""
        rounds = self._count()
        acting, _ = self._served or self._serve()
        return acting, self._resting_epsilon or self._schedule(rounds + 1), rounds

    def fit(self) -> Fit:
        """The snapshot from which intervals are computed, built once between updates."""
        if self._fit is None:
            with torch.inference_mode(False):
                self._fit = self._learner.model.fit()
        return self._fit

    def snapshot(self) -> Snapshot:
        return self._learner.model.snapshot()

    def summary(self) -> Summary:
        """Of the effects, built once between updates."""
        model = self._learner.model
        if self._summary is None:
            assert model.effects
            with torch.inference_mode(False):
                self._summary = Summary(model.effects, model.pulls)
        return self._summary

    def learn_unchecked(self, x: Values, arm: Values, reward: Values, propensity: Values) -> bool:
        """Returns whether it learned the rows. If not, they are to be checked first."""
        _, fast_path = self._served or self._serve()
        if fast_path is None:
            return False
        self._fit = self._summary = None
        epsilon = self._resting_epsilon or self._schedule(self._count() + 1)
        return fast_path.learn_unchecked(x, arm, reward, propensity, epsilon)

    @on_one_thread
    def learn(self, batch: Batch, inverse_floor: float) -> None:
        model, fingerprints, inverse_floors, _ = self._learner
        model.check(batch)
        self._fit = self._summary = None
        _, fast_path = self._served or self._serve()
        if fast_path and fast_path.learn(batch, inverse_floor):
            return

        def learn() -> None:
            add(inverse_floors, len(batch.arm) * inverse_floor)
            fingerprints.record(batch, model.rounds)
            model.learn(batch, backend_for(model.device).operations(self._learner))

        # The views go first, or they would keep the memory of any state that grows.
        self.valid_at = self._served = fast_path = None
        # Inference mode saves a good part of the cost of each small operation.
        with torch.inference_mode():
            all_or_nothing(learn)

    def _serve(self) -> tuple[Acting, FastPath | None]:
        backend = backend_for(self._learner.model.device)
        self._served = backend.serve_learner(self._learner, self._setup)
        return self._served

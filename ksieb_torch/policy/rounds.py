"""A policy's rounds, for as long as its state stays in place."""

import sys
from collections.abc import Callable
from functools import partial

import torch

from ksieb_torch.backend import backend_for
from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.tensors import BeforeRefit, FastPath, Learner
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
        self.placement = learner.placement
        if learner.model.effects:
            backend_for(learner.model.device).adopt(learner.model.effects)
        self._learner = learner
        self._setup = setup
        self._count = learner.model.round_counter()
        self._served: tuple[Acting, FastPath | None] | None = None
        self._fit: Fit | None = None
        self._summary: Summary | None = None
        self._is_own_schedule = type(schedule) is EpsilonSchedule
        self._schedule = schedule if self._is_own_schedule else partial(checked_epsilon, schedule)
        self._resting_epsilon: float | None = None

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
        learned = fast_path.learn_unchecked(x, arm, reward, propensity, epsilon)
        return learned if type(learned) is bool else self._learn_and_refit(learned)

    @on_one_thread
    def learn(self, batch: Batch, inverse_floor: float) -> None:
        model, fingerprints, inverse_floors, _ = self._learner
        model.check(batch)
        self._fit = self._summary = None
        acting, fast_path = self._served or self._serve()
        learned = fast_path.learn(batch, inverse_floor) if fast_path else False
        if learned if type(learned) is bool else self._learn_and_refit(learned):
            return

        def learn() -> None:
            add(inverse_floors, len(batch.arm) * inverse_floor)
            fingerprints.record(batch, model.rounds)
            model.learn(batch, backend_for(model.device).operations(self._learner))

        if model.goes_on_with_spell(batch):
            # An outage may be long, and the views that act still hold.
            self._served = acting, None
            try:
                all_or_nothing(learn)
            finally:
                self._count = model.round_counter()
            return

        # The views go first, or they would keep the memory of any state that grows.
        self.valid_at = self._served = fast_path = None
        del acting, learned
        # Inference mode saves a good part of the cost of each small operation.
        with torch.inference_mode():
            all_or_nothing(learn)

    @on_one_thread
    def _learn_and_refit(self, rows: BeforeRefit) -> bool:
        """Returns whether it did."""
        model = self._learner.model
        if not model.takes_at_once(rows.arm, rows.reward):
            return False
        rounds = self._count()

        def learn() -> None:
            if rows.learn():
                model.refit_after(rows.arm, backend_for(model.device).operations(self._learner))

        self._served = None
        with torch.inference_mode():
            all_or_nothing(learn)
        return self._count() > rounds

    def _serve(self) -> tuple[Acting, FastPath | None]:
        if self._is_own_schedule:
            last = self._schedule(sys.maxsize)
            self._resting_epsilon = last if self._schedule(self._count() + 1) == last else None
        backend = backend_for(self._learner.model.device)
        self._served = backend.serve_learner(self._learner, self._setup)
        return self._served

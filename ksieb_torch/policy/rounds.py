"""A policy's rounds, for as long as its state stays in place."""

import torch

from ksieb_torch.backend import backend_for
from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.backend.tensors import BeforeRefit, FastPath, Learner, Served
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.effects.summary import Summary
from ksieb_torch.inference.fit import Fit
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.journal import add, all_or_nothing
from ksieb_torch.policy.threads import on_one_thread


class Rounds:
    """It keeps at hand what a round needs. It serves while the placement counts ``valid_at``."""

    def __init__(self, learner: Learner, setup: Setup) -> None:
        self.valid_at: int | None = learner.placement.moves
        self.placement = learner.placement
        self._backend = backend_for(learner.model.device)
        if learner.model.effects:
            self._backend.adopt(learner.model.effects)
        self._learner = learner
        self._setup = setup
        self._clock = learner.clock
        self._served: Served | None = None
        self._fit: tuple[int, Fit] | None = None
        self._summary: tuple[int, Summary] | None = None
        """These two stand after the rounds at which they were built."""

    def moment(self) -> tuple[Acting, float, int]:
        """How to act now, with ε and the number of rows learned."""
        clock = self._clock
        served = self._served or self._serve()
        return served.acting, clock.resting_epsilon or clock.epsilon(), clock.rounds()

    def fit(self) -> Fit:
        """The snapshot from which intervals are computed, built once between updates."""
        rounds = self._clock.rounds()
        if not self._fit or self._fit[0] != rounds:
            self._fit = None
            with torch.inference_mode(False):
                self._fit = rounds, self._learner.model.fit()
        return self._fit[1]

    def snapshot(self) -> Snapshot:
        return self._learner.model.snapshot()

    def summary(self) -> Summary:
        """Of the effects, built once between updates."""
        model = self._learner.model
        rounds = self._clock.rounds()
        if not self._summary or self._summary[0] != rounds:
            assert model.effects
            self._summary = None
            with torch.inference_mode(False):
                self._summary = rounds, Summary(model.effects, model.pulls)
        return self._summary[1]

    def learn_unchecked(self, x: Values, arm: Values, reward: Values, propensity: Values) -> bool:
        """Returns whether it learned the rows. If not, they are to be checked first."""
        fast_path = (self._served or self._serve()).fast_path
        if fast_path is None:
            return False
        self._fit = self._summary = None
        learned = fast_path.learn_unchecked(x, arm, reward, propensity)
        return learned if type(learned) is bool else self._learn_and_refit(fast_path, learned)

    @on_one_thread
    def learn(self, batch: Batch, inverse_floor: float) -> None:
        learner = self._learner
        model = learner.model
        model.check(batch)
        self._fit = self._summary = None
        if self._learn_on_fast_path(batch, inverse_floor):
            return

        def learn() -> None:
            add(learner.inverse_floors, len(batch.arm) * inverse_floor)
            learner.fingerprints.record(batch, model.rounds)
            model.learn(batch, self._backend.operations(learner))

        if model.goes_on_with_spell(batch):
            # An outage may be long, and the views that act still hold.
            self._adopt(self._served and Served(self._served.acting))
            try:
                all_or_nothing(learn)
            finally:
                self._clock.rounds = model.round_counter()
            return

        # The views go first, or they would keep the memory of any state that grows.
        self._adopt(None)
        self.valid_at = None
        # Inference mode saves a good part of the cost of each small operation.
        with torch.inference_mode():
            all_or_nothing(learn)

    def _learn_on_fast_path(self, batch: Batch, inverse_floor: float) -> bool:
        fast_path = (self._served or self._serve()).fast_path
        if fast_path is None:
            return False
        learned = fast_path.learn(batch, inverse_floor)
        if learned is False and self._made_room(batch):
            del fast_path
            return self._learn_on_fast_path(batch, inverse_floor)
        return learned if type(learned) is bool else self._learn_and_refit(fast_path, learned)

    def _made_room(self, batch: Batch) -> bool:
        """A loaded policy has less room than the saved one had, yet must round as that does."""
        self._learner.model.make_room(batch.arm)
        if self.valid_at == self.placement.moves:
            return False
        self._adopt(None)
        self.valid_at = self.placement.moves
        return True

    @on_one_thread
    def _learn_and_refit(self, fast_path: FastPath, rows: BeforeRefit) -> bool:
        """Returns whether it did."""
        model = self._learner.model
        if not model.takes_at_once(rows.arm, rows.reward):
            return False
        rounds = self._clock.rounds()

        def learn() -> None:
            if rows.learn():
                model.refit_after(rows.arm, self._backend.operations(self._learner))

        served = self._served
        self._adopt(None)
        with torch.inference_mode():
            all_or_nothing(learn)
            if self.valid_at == self.placement.moves:
                fast_path.catch_up()
                self._adopt(served)
        return self._clock.rounds() > rounds

    def _serve(self) -> Served:
        served = self._backend.serve_learner(self._learner, self._setup)
        self._adopt(served)
        return served

    def _adopt(self, served: Served | None) -> None:
        self.placement.single_rows = None
        self._served = served
        self.placement.single_rows = served and served.single_rows

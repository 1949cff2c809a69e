"""Refitting all of the default's arms together, and changing its family."""

import math
from collections.abc import Callable, Iterable
from functools import cache

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import Design
from ksieb_torch.functional.holding import Holding
from ksieb_torch.functional.sample import COMPLETE, Sample
from ksieb_torch.models.curves import CurveRefits
from ksieb_torch.models.parts import FEATURES_PER_ROW
from ksieb_torch.models.refit_blocks import Fitted, Group, Problem
from ksieb_torch.models.surface import SurfaceRefits
from ksieb_torch.nn.journal import write
from ksieb_torch.nn.schedule import GROWTH

Pool = Callable[[NDArray[np.int64]], tuple[Callable[[Tensor], Holding], NDArray[np.int64]]]
"""Gives a reader of some arms' rows by their numbers, and whose each row is."""


class Refits(CurveRefits, SurfaceRefits):
    def _record_rewards(self, batch: Batch) -> bool:
        """Change family, if these rewards call for it. Returns whether their range has doubled."""
        if self.rewards.family_after(batch.reward) is self.rewards.family:
            return self.rewards.record(batch.arm, batch.reward)
        before, values, arms = self.predictor(), self.rewards.range(), range(len(self.pulls))
        holdings = [self._holding(arm) for arm in arms]
        holdings = [
            one.with_older_rows(before.of_arm(arm).expected(one.x)[:, 0], values)
            for arm, one in enumerate(holdings)
        ]
        self.rewards.record(batch.arm, batch.reward)
        scale = self.rewards.scale()
        self.positions.start_again(
            (values[0] - scale.offset) / scale.span * before.scale.family.two_valued
        )
        holdings = [one._replace(exposure=self.exposure()) for one in holdings]
        self.guard.rescore(self._flat_deviance())

        def start(arms: Tensor, columns: Tensor) -> Tensor:
            expected = before.scale.reward(before.of_arms(arms).fitted_at(columns))
            return scale.family.fitted(scale.y(expected))

        if self.rounds:
            whose = np.repeat(arms, [len(one.kept) for one in holdings])
            everything, whole = Holding.joined(holdings), np.ones(len(holdings))
            self._refit_all(lambda _: (everything.at, whose), whole, start, afresh=True)
            awake = {arm: one for arm, one in enumerate(holdings) if self.head.awake(arm)}
            self._refit_curves(awake, awake.__getitem__, start)
            self._trust_what_agrees(awake, start)
        return True

    def _refit_together(self, due: list[int], *, measure: bool, reread: bool = False) -> None:
        """To ``measure`` undoes what a wild value did to the moments, while all rows are held.

        Least squares has its sums already, and so does not ``reread`` the rows unless told to.
        """
        shares = self._shares()
        if measure := measure and bool((shares > COMPLETE).all()):
            self._measure_features(self._pooled(np.arange(len(shares)))[0])
        reread |= measure or self.rewards.family.two_valued or self.exposure() is not None
        self._refit_all(self._reader_of, shares, self._own_fitted, due, reread=reread)

    def _measure_features(self, holding: Holding) -> None:
        bounds = Bounds.of(holding.x)
        self.envelope.set(bounds)
        self.featurizer.restart(bounds.clip(holding.x), holding.kept * bounds.tameness(holding.x))
        write(self._last_look, self.rounds)

    def _refit_all(
        self,
        pool: Pool,
        shares: NDArray[np.float64],
        start: Fitted,
        due: Iterable[int] = (),
        *,
        afresh: bool = False,
        reread: bool = True,
    ) -> None:
        """Refit the linear regression, the curves that are ``due``, and the surface."""
        population, units = self.featurizer.moments(), self.rewards.units(self.device)
        problem = Problem(self.rewards.family, population, units, len(shares), afresh)
        complete, surface_is_due = shares > COMPLETE, self._surface_is_due(shares)

        @cache
        def grouped(arms: tuple[int, ...], step: int) -> list[Group]:
            read, arm = pool(np.array(arms))

            def sample_of(rows: Tensor) -> Sample:
                return self._sample(read(step * rows), plain=True)

            return list(problem.grouped(sample_of, arm[::step], start))

        def groups(marked: NDArray[np.bool_], step: int) -> list[Group]:
            return grouped(tuple(np.flatnonzero(marked).tolist()), step) if marked.any() else []

        design = Design.linear(population.mean) if reread and complete.all() else None
        line = problem.refitted(self.linear.fit(), design, groups(complete & reread, 1))[0]
        self.linear.restart(line)
        self._refit_curves(due)
        costly = min(self.rounds, len(shares) * self.featurizer.n_features**2 / FEATURES_PER_ROW)
        gap = min(max(GROWTH * self.rounds, costly), self.aging.half_life)
        if surface_is_due:
            self._refit_surface(problem, groups, shares, gap)
        if not (reread or self.surface.awake or self.aging.forgets):
            # All that such a refit changes is the prior, which has settled by now.
            to_trial = self._next_trial.item() - self.rounds
            gap = min(self.rounds, to_trial) if to_trial > 0 else self.rounds
        write(self._next_refit, self.rounds + math.ceil(gap))

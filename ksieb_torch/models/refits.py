"""How the default's components are refitted."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled.refits import design_values
from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import MOST_ROWS, SURFACE_LANDMARKS, Design
from ksieb_torch.functional.feedback import Feedback
from ksieb_torch.functional.hierarchy import BlockFit
from ksieb_torch.functional.holding import Holding
from ksieb_torch.functional.layout import ONE, X, Y, record_width
from ksieb_torch.functional.sample import COMPLETE, Sample
from ksieb_torch.models.parts import FEATURES_PER_ROW, Parts
from ksieb_torch.models.refit_blocks import Fitted, Group, Problem
from ksieb_torch.models.refit_curve import CurveProblem
from ksieb_torch.nn.journal import write
from ksieb_torch.nn.regression import BlockRegression
from ksieb_torch.nn.schedule import GROWTH

TRUSTED = 0.5
SETTLED_DEGREES = 3.0
FEWEST_OF_EACH_VALUE = 5
"""A curve for 0/1 rewards waits until the arm has paid each value this often."""
SURFACE_ROWS = 32
"""A surface is tried once the arms have this many more rows than features, on average."""
SURFACE_EVIDENCE = 2.0
SURFACE_RETRIES = (0.5, 1.0, 2.0, 7.0)
"""By how much the rounds grow until the next trial. After one that showed no sign it is more, and
more again once the rounds are many, and once no trial can have more rows than that one had."""
SURFACE_NUMBERS = 2**22
"""A surface's sums may have this many numbers, or as many as the held rows do."""

Pool = Callable[[NDArray[np.int64]], tuple[Holding, NDArray[np.int64]]]
"""Gives the rows of some arms, and whose each is."""


class Refits(Parts):
    def _record_rewards(self, batch: Feedback) -> bool:
        """Change family, if these rewards call for it. Returns whether their range has doubled."""
        if self.rewards.family_after(batch.reward) is self.rewards.family:
            return self.rewards.record(batch.arm, batch.reward)
        before, values, arms = self.predictor(), self.rewards.range(), range(len(self.pulls))
        holdings = [self._holding(arm) for arm in arms]
        holdings = [
            one.with_older_rows(before.of_arm(arm)(one.x)[:, 0], values)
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
            self._refit_regressions(lambda _: (everything, whose), whole, start, afresh=True)
            awake = {arm: one for arm, one in enumerate(holdings) if self.head.awake(arm)}
            self._refit_curves(awake, awake.__getitem__, start)
            self._trust_what_agrees(awake, start)
        return True

    def _trust_what_agrees(self, holdings: dict[int, Holding], start: Fitted) -> None:
        """A line in one family is a curve in another, so old predictions judge the new curves."""
        self.guard.start_again()
        predictor = self.predictor()
        for arm, holding in holdings.items():
            columns, own = self._sample(holding).columns, predictor.of_arm(arm)
            fitted, base = start(self._index_of(arm), columns[None]), own.base(columns)
            root = (holding.kept * holding.copies * self.rewards.family.slope(fitted)).sqrt()
            self.guard.observe(arm, root * (fitted - base), root * (own.curve(columns) - base))

    def _index_of(self, arm: int) -> Tensor:
        return torch.arange(arm, arm + 1, device=self.device)

    def _refit_together(self, due: list[int], *, measure: bool) -> None:
        """To ``measure`` undoes what a wild value did to the moments, while all rows are held."""
        shares, pooled = self._shares(), cache(lambda *arms: self._pooled(np.array(arms)))
        if measure := measure and bool((shares > COMPLETE).all()):
            holding = pooled(*range(len(shares)))[0]
            bounds = Bounds.of(holding.x)
            self.envelope.set(bounds)
            self.featurizer.restart(
                bounds.clip(holding.x), holding.kept * bounds.tameness(holding.x)
            )
            write(self._last_look, self.rounds)
        # Least squares has its sums already, unless the rows are to be read in a new way.
        anew = measure or self.rewards.family.two_valued or self.exposure() is not None
        self._refit_regressions(
            lambda arms: pooled(*arms), shares, self._own_fitted, due, from_rows=anew
        )

    def _refit_regressions(
        self,
        pool: Pool,
        shares: NDArray[np.float64],
        start: Fitted,
        due: Iterable[int] = (),
        *,
        afresh: bool = False,
        from_rows: bool = True,
    ) -> None:
        """Refit the linear regression, the curves that are ``due``, and the surface."""
        population, units = self.featurizer.moments(), self.rewards.units(self.device)
        problem = Problem(self.rewards.family, population, units, len(shares))
        complete = shares > COMPLETE
        all_held, was_awake = complete.all(), self.surface.awake
        on_trial = was_awake or (self.rounds >= self._next_trial and self._has_room(shares))

        def grouped(arms: NDArray[np.bool_]) -> list[Group]:
            if not arms.any():
                return []
            holding, arm = pool(np.flatnonzero(arms))
            return list(problem.grouped(self._sample(holding, plain=True), arm, start))

        def refitted(
            regression: BlockRegression, design: Design | None, rows: list[Group]
        ) -> tuple[BlockFit, list[Group]]:
            """An arm that has let rows go keeps its sums, unless there is a new ``design``."""
            old = regression.fit()
            last = old.prior if old.prior.noise > 0 and not afresh else None
            return problem.fit(design or old.design, rows, None if design else old.gram, last)

        groups, others = grouped(complete & (from_rows or on_trial)), grouped(~complete & on_trial)
        anew = Design.linear(population.mean) if all_held and from_rows else None
        linear = refitted(self.linear, anew, groups if from_rows else [])[0]
        self.linear.restart(linear)
        self._refit_curves(due)
        costly = min(self.rounds, len(shares) * self.featurizer.n_features**2 / FEATURES_PER_ROW)
        gap = min(max(GROWTH * self.rounds, costly), self.aging.half_life)
        write(self._next_refit, self.rounds + math.ceil(gap))
        if not on_trial:
            return

        # A surface that wakes late never sees the rows that were let go, so its slopes start worse.
        unseen = 0.0 if was_awake else (1 - shares).sum()
        needed, gain = SURFACE_EVIDENCE + unseen * (self.featurizer.n_features + 1) / 2, -math.inf
        rows = [group._replace(offset=self._bends(group)) for group in groups + others]
        with suppress(torch.linalg.LinAlgError):
            design = Design.with_surface(population, _some_rows(rows))
            if was_awake or problem.surface_gain(design, rows, linear.prior) > 0:
                surface, moved = refitted(self.surface, design, rows)
                gain = problem.surface_gain(design, moved, linear.prior, surface.prior)
        patience = 1 + (self.rounds > self.held.capacity) + (not complete.any())
        retry = SURFACE_RETRIES[0 if gain >= 0 or self.aging.forgets else patience]
        write(self._next_trial, self.rounds + math.ceil(retry * min(self.rounds, gap / GROWTH)))
        if wanted := gain > needed:
            keeps_sums = was_awake and not all_held
            self.surface.restart(refitted(self.surface, None, groups)[0] if keeps_sums else surface)
        elif was_awake:
            self.surface.sleep()
        if wanted != was_awake:
            self.guard.start_again()

    def _has_room(self, shares: NDArray[np.float64]) -> bool:
        rows, d = float(self.schedule.masses() @ shares), self.featurizer.n_features
        numbers = len(shares) * (d + SURFACE_LANDMARKS) ** 2
        each = min(max(d, d**2 / FEATURES_PER_ROW), self.held.capacity / 2)
        enough = rows >= len(shares) * (SURFACE_ROWS + max(d, each))
        return bool(enough and numbers <= max(SURFACE_NUMBERS, rows * record_width(d)))

    def _bends(self, group: Group) -> Tensor:
        """What each arm's curve adds to its line, at its own rows."""
        arms, columns = group.arms, group.columns
        line = design_values(self.linear.design(), self.linear.coefficients(arms), columns)
        curve = self.head.curves(arms).at(self.head.kernel, columns).clamp(*self.rewards.limits())
        # A curve can separate 0/1 rewards by luck, so there it counts only as far as it is trusted.
        two_valued = self.rewards.family.two_valued
        share = self.guard.trust(arms) if two_valued else self.head.usable()[arms, None]
        return share[..., None] * (curve[:, None] - line)

    def _refit_curves(
        self,
        arms: Iterable[int],
        holding_of: Callable[[int], Holding] | None = None,
        start: Fitted | None = None,
    ) -> None:
        (rows, wins), pulls, masses = self.rewards.totals(), self.pulls, self.schedule.masses()
        rarer = np.minimum(wins, rows - wins) + 1e-6  # Rounding must not decide.
        too_few = self.rewards.family.two_valued & (rarer < FEWEST_OF_EACH_VALUE)
        problem, capacity = cache(self._curve_problem), self.held.capacity
        for arm in arms:
            moved, straight = math.inf, too_few[arm]
            if max(masses[arm], pulls[arm]) >= capacity or self.head.awake(arm) or not straight:
                holding = (holding_of or self._holding)(arm)
                letting_go = holding.mass >= capacity or not holding.complete
                # Once rows are let go, the head's sums are all that is left of them, and a slope
                # that is only noise would blind those. So a curve must first have beaten the line.
                straight = straight or (letting_go and self._is_unproved(arm))
                if letting_go or self.head.awake(arm) or not too_few[arm]:
                    # If a decomposition fails, the old anchor still serves.
                    with suppress(torch.linalg.LinAlgError):
                        sample, own = self._sample(holding), start or self._own_fitted
                        moved = self._refit_curve(problem(), arm, sample, own, straight)
            settled = moved < SETTLED_DEGREES and not (straight or self.aging.forgets)
            self.schedule.refreshed(arm, pulls.item(arm), settled)

    def _is_unproved(self, arm: int) -> bool:
        """Losing to a surface does not count against a curve."""
        return not self.surface.awake and bool(self.guard.trust(arm) < TRUSTED)

    def _refit_curve(
        self, problem: CurveProblem, arm: int, sample: Sample, start: Fitted, straight: bool
    ) -> float:
        """Returns the angle by which the anchor moved."""
        starts, fitted = [self.linear.directions(arm)], sample.weight
        if self.rewards.family.two_valued:  # Least squares needs no start.
            fitted = start(self._index_of(arm), sample.columns[None])[0]
        if self.featurizer.score is not None:
            x, y, weight = sample.columns[X].mT, sample.columns[Y], sample.full_weight
            starts.append((weight * (y - weight @ y / weight.sum())) @ self.featurizer(x).detach())
        new = problem.refit(self.head.fit_of(arm), sample, fitted, starts, straight=straight)
        self.head.restart(arm, new.anchor, problem.population.scale, new.gram, new.ridge, new.meat)
        # A guard that forgets never gathers enough to outweigh a doubt as large as the rewards.
        unit = (
            self.linear.noise().sqrt() if self.aging.forgets else self.rewards.units(self.device)[1]
        )
        self.guard.refresh(arm, unit)
        return new.degrees_moved

    def _curve_problem(self) -> CurveProblem:
        population, rows = self.featurizer.moments(), float(self.featurizer.count)
        bases, slope = self.head.bases(), self.linear.slope_variance()
        return CurveProblem.of(self.rewards.family, population, rows, bases, slope)


def _some_rows(groups: list[Group]) -> Tensor:
    """Rows ``[n, d]`` from all the arms in proportion, and enough of them to find landmarks in."""
    step = max(sum(group.weight.numel() for group in groups) // (2 * MOST_ROWS), 1)
    rows = torch.cat([group.columns[..., ::step].mT.flatten(0, 1) for group in groups])
    return rows[rows[:, ONE] > 0][:, X]

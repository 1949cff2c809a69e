"""How the default's components are refitted."""

import math
from contextlib import suppress
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import SURFACE_LANDMARKS, Design
from ksieb_torch.functional.hierarchy import BlockFit
from ksieb_torch.functional.holding import Holding
from ksieb_torch.functional.inputs import Feedback
from ksieb_torch.functional.layout import X, Y, record_width
from ksieb_torch.functional.sample import Sample
from ksieb_torch.models.parts import Parts
from ksieb_torch.models.refit_blocks import Group, Problem, in_groups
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
SURFACE_RETRY = 0.5
SURFACE_NUMBERS = 2**22
"""A surface's sums may have this many numbers, or as many as the held rows do."""


class Refits(Parts):
    def _record_rewards(self, batch: Feedback) -> bool:
        """Change family, if these rewards call for it. Returns whether their range has doubled."""
        if self.rewards.family_after(batch.reward) is self.rewards.family:
            return self.rewards.record(batch.arm, batch.reward)
        before, values, holdings = self.predictor(), self.rewards.range(), self._holdings()

        def expected(arm: int) -> Tensor:
            return before.of_arm(arm)(holdings[arm].x)[:, 0]

        holdings = [one.with_older_rows(expected(arm), values) for arm, one in enumerate(holdings)]
        self.rewards.record(batch.arm, batch.reward)
        scale = self.rewards.scale()
        fitted = [scale.family.fitted(scale.y(expected(arm))) for arm in range(len(holdings))]
        self.guard.rescore(self._flat_deviance())
        if self.rounds:
            self._refit_together(holdings, fitted, afresh=True)
            awake = {arm: one for arm, one in enumerate(holdings) if self.head.awake(arm)}
            self._refit_curves(awake, fitted)
            self._trust_what_agrees(awake, fitted)
        return True

    def _trust_what_agrees(self, holdings: dict[int, Holding], fitted: list[Tensor]) -> None:
        """A line in one family is a curve in another, so old predictions judge the new curves."""
        self.guard.start_again()
        plain = self.predictor()._replace(trust=0 * self.guard.trust())
        curved = plain._replace(trust=plain.trust + 1)
        for arm, holding in holdings.items():
            base, curve = (one.of_arm(arm).fitted(holding.x) for one in (plain, curved))
            weight = holding.kept * holding.copies * self.rewards.family.slope(fitted[arm])
            self.guard.observe(
                arm, weight.sqrt() * (fitted[arm] - base), weight.sqrt() * (curve - base)
            )

    def _fitted(self, holdings: list[Holding]) -> list[Tensor]:
        """The policy's own fitted values at the held rows, from which Newton's method starts."""
        if not self.rewards.family.two_valued:
            return [holding.kept for holding in holdings]  # Least squares needs no start.
        predictor = self.predictor()
        return [predictor.of_arm(arm).fitted(one.x)[0] for arm, one in enumerate(holdings)]

    def _measure_features(self, holdings: list[Holding]) -> None:
        """While every row is held, what an early wild value did to the moments can be undone."""
        x = torch.cat([holding.x for holding in holdings])
        bounds, kept = Bounds.of(x), torch.cat([holding.kept for holding in holdings])
        self.envelope.set(bounds)
        self.featurizer.restart(bounds.clip(x), kept * bounds.tameness(x))

    def _refit_together(
        self,
        holdings: list[Holding],
        fitted: list[Tensor] | None = None,
        *,
        due: list[int] | None = None,
        afresh: bool = False,
    ) -> None:
        """Refit the linear regression, the curves that are ``due``, and the surface."""
        fitted = self._fitted(holdings) if fitted is None else fitted
        population, units = self.featurizer.moments(), self.rewards.units(self.device)
        problem = Problem(self.rewards.family, population, units, len(holdings))
        samples = {arm: self._sample(one, plain=True) for arm, one in enumerate(holdings)}
        complete = {arm: sample for arm, sample in samples.items() if sample.complete}
        all_held, groups = len(complete) == len(samples), in_groups(complete, fitted)

        def refitted(
            regression: BlockRegression, design: Design | None, rows: list[Group]
        ) -> tuple[BlockFit, list[Group]]:
            """An arm that has let rows go keeps its sums, unless there is a new ``design``."""
            old = regression.fit()
            last = old.prior if old.prior.noise > 0 and not afresh else None
            return problem.fit(design or old.design, rows, None if design else old.gram, last)

        linear = refitted(
            self.linear, Design.linear(population.mean) if all_held else None, groups
        )[0]
        self.linear.restart(linear)
        self._refit_curves({arm: holdings[arm] for arm in due or ()})
        gap = min(GROWTH * self.rounds, self.aging.half_life)
        write(self._next_refit, self.rounds + math.ceil(gap))

        was_awake = self.surface.awake
        if not (was_awake or (self.rounds >= self._next_trial and self._has_room(holdings))):
            return
        write(self._next_trial, self.rounds + math.ceil(gap * SURFACE_RETRY / GROWTH))
        # A surface that wakes late never sees the rows that were let go, so its slopes start worse.
        unseen = 0.0 if was_awake else sum(1 - one.share for one in holdings)
        needed = SURFACE_EVIDENCE + unseen * (self.featurizer.n_features + 1) / 2
        rows = [sample.columns[X].mT for sample in samples.values()]
        try:
            design = Design.with_surface(population, torch.cat(rows))
            surface, moved = refitted(
                self.surface, design, in_groups(samples, fitted, self._bends(rows))
            )
            wanted = problem.surface_gain(surface, linear.prior, moved) > needed
        except torch.linalg.LinAlgError:
            wanted = False
        if wanted:
            keeps_sums = was_awake and not all_held
            self.surface.restart(refitted(self.surface, None, groups)[0] if keeps_sums else surface)
        else:
            self.surface.sleep()
        if wanted != was_awake:
            self.guard.start_again()

    def _has_room(self, holdings: list[Holding]) -> bool:
        rows, d = sum(one.mass * one.share for one in holdings), self.featurizer.n_features
        numbers = len(holdings) * (d + SURFACE_LANDMARKS) ** 2
        enough = rows >= len(holdings) * (SURFACE_ROWS + d)
        return enough and numbers <= max(SURFACE_NUMBERS, rows * record_width(d))

    def _bends(self, rows: list[Tensor]) -> list[Tensor]:
        """What each arm's curve adds to its line, at its own ``rows``."""
        curved = self.predictor()._replace(
            design=self.linear.design(), coefficients=self.linear.coefficients()
        )
        # A curve can separate 0/1 rewards by luck, so there it counts only as far as it is trusted.
        if not self.rewards.family.two_valued:
            curved = curved._replace(trust=self.head.usable()[:, None].to(curved.trust.dtype))
        straight = curved._replace(trust=0 * curved.trust)
        return [
            (curved.of_arm(arm).fitted(x) - straight.of_arm(arm).fitted(x))[0]
            for arm, x in enumerate(rows)
        ]

    def _refit_curves(
        self, holdings: dict[int, Holding], fitted: list[Tensor] | None = None
    ) -> None:
        (rows, wins), pulls = self.rewards.totals(), self.pulls
        rarer = np.minimum(wins, rows - wins) + 1e-6  # Rounding must not decide.
        too_few = self.rewards.family.two_valued & (rarer < FEWEST_OF_EACH_VALUE)
        problem, predictor = cache(self._curve_problem), cache(self.predictor)
        for arm, holding in holdings.items():
            letting_go = holding.mass >= self.held.capacity or not holding.complete
            # Once rows are let go, the head's sums are all that is left of them, and a slope that
            # is only noise would blind those sums. So a curve must first have beaten the line.
            straight = too_few[arm] or (letting_go and self._is_unproved(arm))
            moved = math.inf
            if letting_go or self.head.awake(arm) or not too_few[arm]:
                start = fitted[arm] if fitted else predictor().of_arm(arm).fitted(holding.x)[0]
                # If a decomposition fails, the old anchor still serves.
                with suppress(torch.linalg.LinAlgError):
                    moved = self._refit_curve(
                        problem(), arm, self._sample(holding), start, straight
                    )
            settled = moved < SETTLED_DEGREES and not (straight or self.aging.forgets)
            self.schedule.refreshed(arm, pulls.item(arm), settled)

    def _is_unproved(self, arm: int) -> bool:
        """Losing to a surface does not count against a curve."""
        return not self.surface.awake and bool(self.guard.trust(arm) < TRUSTED)

    def _refit_curve(
        self, problem: CurveProblem, arm: int, sample: Sample, start: Tensor, straight: bool
    ) -> float:
        """Returns the angle by which the anchor moved."""
        starts = [self.linear.directions(arm)]
        if self.featurizer.score is not None:
            x, y, weight = sample.columns[X].mT, sample.columns[Y], sample.full_weight
            starts.append((weight * (y - weight @ y / weight.sum())) @ self.featurizer(x).detach())
        new = problem.refit(self.head.fit_of(arm), sample, start, starts, straight=straight)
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

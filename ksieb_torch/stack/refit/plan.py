"""Which parts of the stack are refitted, on what, and in which order."""

from collections.abc import Iterable

import numpy as np
from torch import Tensor

from ksieb_torch.functional.moments import Moments, usual_step
from ksieb_torch.functional.tensors import require_finite, to_host
from ksieb_torch.history.history import History
from ksieb_torch.history.winsoriser import MOST_ROWS
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.held import CompletedReplay, HeldRows, Replay
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.refit.curves import CurveRefit
from ksieb_torch.stack.refit.groups import Groups
from ksieb_torch.stack.refit.regression import RegressionProblem
from ksieb_torch.stack.refit.source import Source
from ksieb_torch.stack.refit.surface import FIRST_LOOK_ROWS, SurfaceTrial
from ksieb_torch.stack.sample import COMPLETE
from ksieb_torch.stack.schedule import FEATURES_PER_ROW, GROWTH
from ksieb_torch.stack.snapshot import StackSnapshot
from ksieb_torch.stack.stack import Stack

FLAG_ROWS = 4096
SMALL_UPDATE = 16
"""After one of up to so many rows, a part of a long refit may be left to the next updates."""


class Refits:
    """Each public method is an occasion for a refit."""

    def __init__(
        self,
        stack: Stack,
        history: History,
        bias: PositionBias | None,
        operations: Operations,
        flags_keep_units: bool = False,
    ) -> None:
        self._flags_keep_units = flags_keep_units
        self._stack = stack
        self._history = history
        self._operations = operations
        self._replay = Replay(history)
        self._source = Source(history, self._replay, bias, self._fitted_now, operations)

    def when_due(self, due: list[int], range_doubled: bool, update_size: int) -> None:
        """``due`` are the arms whose curves are."""
        refit_round = self._stack.schedule.refit_round
        in_steps = update_size <= SMALL_UPDATE
        # Least squares has its sums already, unless the positions' factors have moved.
        is_exact = self._history.rewards.family.is_least_squares
        reread = not is_exact or self._source.position_bias is not None
        if range_doubled or self._history.rounds >= refit_round:
            # Bounds are drawn from so many rows, and are no better for being drawn again.
            is_early = refit_round <= 2 * MOST_ROWS
            measured = (range_doubled or is_early) and self._measure_features()
            self._together(self._source, due, reread=measured or reread, in_steps=in_steps)
            return
        if due:
            CurveRefit(self._stack, self._source).run(due)
        if self._stack.first_look.is_open:
            self._try_surface(self._problem(self._source), Groups(self._source), reread, in_steps)

    def after_drift(self) -> None:
        """Refit what was fitted when some feature varied far less than it does now."""
        scale = to_host(self._history.features.moments().scale)
        if (scale > self._stack.line.scale_limits()).any():
            self._together(self._source, [])
        if outgrown := self._stack.curves.outgrown(scale):
            CurveRefit(self._stack, self._source).run(outgrown)

    def in_new_family(self, before: StackSnapshot, held: list[HeldRows]) -> None:
        """Fit everything afresh to ``held``, starting from the predictions ``before``."""
        scale = self._history.rewards.scale()

        def start(arms: Tensor, columns: Tensor) -> Tensor:
            expected = before.scale.reward(before.of_arms(arms).predict(columns).fitted)
            return scale.family.fitted(scale.y(expected))

        source = self._source._replace(rows=CompletedReplay(held), start=start)
        self._together(source, [], afresh=True)
        awake = [arm for arm in range(len(held)) if self._stack.curves.awake(arm)]
        curves = CurveRefit(self._stack, source)
        curves.run(awake)
        curves.weigh_against_start(awake)

    def mend(self) -> None:
        """Earlier releases kept refits that were not finite. Fit those parts to the held rows."""
        stack = self._stack
        arms = range(len(self._history.pulls))
        is_sound = stack.line.is_finite() and stack.surface.is_finite()
        broken = [arm for arm in arms if not (is_sound and stack.arm_is_finite(arm))]
        if not broken:
            return
        device = self._history.features.featurizer.device
        stack.discard(broken, self._history.rewards.null_deviance(device))
        if is_sound:
            CurveRefit(stack, self._source).run(broken)
            return
        stack.line.reset(device)
        stack.surface.reset(device)
        stack.schedule.try_surface_after(self._history.rounds, 0)
        held = [self._replay.of_arm(arm) for arm in arms]
        alone = [one._replace(mass=one.mass * one.share, share=1.0) for one in held]
        self._together(self._source._replace(rows=CompletedReplay(alone)), broken, afresh=True)

    def _measure_features(self) -> bool:
        """It can do so only while all rows are held. Returns whether it did."""
        shares = self._replay.shares()
        if not (shares > COMPLETE).all():
            return False
        held = self._replay.of_arms(np.arange(len(shares)))
        self._history.features.measure_again(held.records.x, held.kept, self._history.rounds)
        return True

    def _together(
        self,
        source: Source,
        due: Iterable[int],
        *,
        reread: bool = True,
        afresh: bool = False,
        in_steps: bool = False,
    ) -> None:
        """The line, then the curves that are ``due``, and then the surface."""
        stack = self._stack
        problem = self._problem(source)._replace(afresh=afresh)
        groups = Groups(source)
        complete = groups.shares > COMPLETE
        design = Design.linear(problem.population.mean) if reread and complete.all() else None

        def refit_line() -> bool:
            line, _ = problem.refitted(stack.line.fit(), design, groups.of(complete & reread))
            stack.line.restart(line, source.operations.factorize)
            return require_finite(stack.line.is_finite())

        stack.attempt(refit_line)
        CurveRefit(stack, source).run(due)
        # What has brought this refit may have outdated a look that was under way.
        stack.first_look.close()
        self._try_surface(problem, groups, reread, in_steps)

    def _try_surface(
        self, problem: RegressionProblem, groups: Groups, reread: bool, in_steps: bool
    ) -> None:
        """If that is due. Then it sets the round of the next refit."""
        stack = self._stack
        history = self._history
        rounds = history.rounds
        costly = min(rounds, problem.n_arms * len(problem.population.mean) ** 2 / FEATURES_PER_ROW)
        gap = min(max(GROWTH * rounds, costly), history.forgetting.half_life)
        trial = SurfaceTrial(stack, history, problem, groups)
        if stack.first_look.is_open or trial.is_due():
            trial.run(gap, in_steps=in_steps)
        surface_is_young = stack.has_surface and rounds < FIRST_LOOK_ROWS
        if not (reread or surface_is_young or history.forgetting.is_on):
            # All that such a refit changes is the prior, which has settled by now.
            to_trial = stack.schedule.trial_round - rounds
            gap = min(rounds, to_trial) if to_trial > 0 else rounds
        stack.schedule.refit_after(rounds, gap)

    def _problem(self, source: Source) -> RegressionProblem:
        family = self._history.rewards.family
        n_arms = len(self._history.pulls)
        population = self._population()
        return RegressionProblem(source.operations, family, population, source.units(), n_arms)

    def _population(self) -> Moments:
        """The features' moments, in whose deviations the prior is stated.

        A flag that is seldom chosen has a tiny deviation, and so a vast prior: one bad row would
        bar it for good. It may keep the deviation that it would have were it set half the time.
        """
        population = self._history.features.moments()
        if not (self._flags_keep_units and self._history.rounds):
            return population
        latest = self._history.replay.latest_numbers(FLAG_ROWS)[:, : len(population.mean)]
        step = usual_step(self._history.features.bounds().clip(latest))
        least = (step / 2).where(step > 0, self._stack.line.feature_scale())
        return population._replace(scale=population.scale.maximum(least * (population.scale > 0)))

    def _fitted_now(self, arms: Tensor, columns: Tensor) -> Tensor:
        snapshot = self._stack.snapshot(self._history, arms)
        return self._operations.predict(snapshot, columns)[0]

"""When the surface wakes and sleeps."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.layout import ONE, X
from ksieb_torch.functional.tensors import all_finite, require_finite
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import record_width
from ksieb_torch.stack.design import MOST_ROWS, SURFACE_LANDMARKS, Design
from ksieb_torch.stack.hierarchy import HierarchicalFit, Prior
from ksieb_torch.stack.refit.groups import Group, Groups
from ksieb_torch.stack.refit.regression import RegressionProblem
from ksieb_torch.stack.sample import COMPLETE
from ksieb_torch.stack.schedule import FEATURES_PER_ROW, GROWTH
from ksieb_torch.stack.stack import Stack

SURFACE_ROWS = 32
"""A surface is tried once the arms have this many more rows than features, on average."""
SURFACE_EVIDENCE = 2.0
SURFACE_RETRIES = (0.5, 1.0, 2.0, 7.0)
"""By how much the rounds grow until the next trial. After one that showed no sign it is more, and
more again once the rounds are many, and once no trial can have more rows than that one had."""
SURFACE_NUMBERS = 2**22
"""A surface's sums may have this many numbers, or as many as the held rows do."""
FIRST_LOOK_ROWS = 8192
"""A trial begins with a look at so many rows, which often settles it."""
BINARY_LOOK_ROWS = 16384
"""A 0/1 reward tells less."""
ROWS_PER_STEP = 4096
"""A look at more is spread over several small updates, so that none of them takes long."""


class SurfaceTrial:
    """Whether a surface explains, better than a plane, what the curves leave over."""

    def __init__(
        self, stack: Stack, history: History, problem: RegressionProblem, groups: Groups
    ) -> None:
        shares = groups.shares
        self._stack = stack
        self._history = history
        self._problem = problem
        self._groups = groups
        self._shares = shares
        self._complete = shares > COMPLETE
        self._n_features = len(problem.population.mean)
        self._n_rows = float(history.mass @ shares)
        enough = BINARY_LOOK_ROWS if problem.family.known_noise else FIRST_LOOK_ROWS
        enough = max(enough, 2 * len(shares) * (self._n_features + SURFACE_LANDMARKS))
        self._step = max(self._n_rows / enough, 1.0)
        self._read: dict[float, list[Group]] = {}

    def is_due(self) -> bool:
        if self._stack.has_surface or self._history.rounds < self._stack.schedule.trial_round:
            return self._stack.has_surface
        d = self._n_features
        n_arms = len(self._shares)
        each = min(max(d, d**2 / FEATURES_PER_ROW), self._history.replay.capacity / 2)
        has_rows = self._n_rows >= n_arms * (SURFACE_ROWS + max(d, each))
        room = max(SURFACE_NUMBERS, self._n_rows * record_width(d))
        return has_rows and n_arms * (d + SURFACE_LANDMARKS) ** 2 <= room

    def run(self, gap: float, *, in_steps: bool) -> None:
        """``gap`` is the number of rounds between refits.

        If it may go ``in_steps``, it may leave the first look open, and is then to be run again.
        """
        stack = self._stack
        was_awake = stack.has_surface
        is_long = not was_awake and self._n_rows / self._step > ROWS_PER_STEP
        if in_steps and is_long and not stack.first_look.is_open:
            stack.first_look.open(len(self._shares))
        elif not stack.attempt(partial(self._wake_or_sleep, gap, in_steps)):
            # The line still serves.
            self._schedule_next(-math.inf, gap)
            stack.first_look.close()
            stack.surface.sleep()
        if stack.has_surface != was_awake:
            stack.stacking.clear()

    def _wake_or_sleep(self, gap: float, in_steps: bool) -> bool:
        stack = self._stack
        was_awake = stack.has_surface
        while stack.first_look.is_open and stack.first_look.arms_read < len(self._shares):
            self._look_at_next_arms()
            if in_steps:
                return True
        surface, gain = self._refitted() if was_awake else self._woken()
        self._schedule_next(gain, gap)
        if surface:
            stack.surface.restart(surface, self._problem.operations.factorize)
            return require_finite(stack.surface.is_finite())
        if was_awake:
            stack.surface.sleep()
        return require_finite(not math.isnan(gain))

    def _woken(self) -> tuple[HierarchicalFit | None, float]:
        """The surface, if it is to wake, and the log of its evidence over a plane."""
        problem = self._problem
        design, gram = self._first_look()
        gain = problem.surface_gain(design, gram, self._stack.line.prior())
        del gram
        if not gain > 0:
            return None, -math.inf
        surface = None
        if self._step > 1 or not problem.family.is_least_squares:
            surface, gain = self._on_all_rows(design)
        # A surface that wakes late never sees the evicted rows, so its slopes start worse.
        handicap = (1 - self._shares).sum() * (self._n_features + 1) / 2
        if not gain > SURFACE_EVIDENCE + handicap:
            return None, gain
        if not surface:
            surface = problem.refitted(self._stack.surface.fit(), design, self._rows(1.0))[0]
        return surface, gain

    def _first_look(self) -> tuple[Design, Tensor]:
        """The design that is tried, and the sums on it."""
        look = self._stack.first_look
        if look.is_open:
            gram = look.gram()
            look.close()
            return self._stack.surface.design(), gram
        rows = self._rows(self._step)
        design = Design.with_surface(self._problem.population, _some_rows(rows))
        return design, self._problem.sums_less_curves(design, rows)

    def _look_at_next_arms(self) -> None:
        """As many as have ``ROWS_PER_STEP`` rows in the look, or else one."""
        surface = self._stack.surface
        first = self._stack.first_look.arms_read
        if not first:
            every_arm = np.ones(len(self._shares), bool)
            few = self._groups.of(every_arm, max(self._n_rows / MOST_ROWS, 1.0))
            surface.try_design(Design.with_surface(self._problem.population, _some_rows(few)))
        rows = (self._history.mass * self._shares / self._step)[first:].cumsum()
        end = first + max((rows <= ROWS_PER_STEP).sum().item(), 1)
        marked = np.zeros(len(self._shares), bool)
        marked[first:end] = True
        groups = self._with_curves(self._groups.of(marked, self._step))
        gram = self._problem.sums_less_curves(surface.design(), groups)[first:end]
        require_finite(all_finite(gram, *surface.design()))
        self._stack.first_look.add(gram)

    def _refitted(self) -> tuple[HierarchicalFit | None, float]:
        """The same for a surface that is awake. It gets new landmarks while all rows are held."""
        problem = self._problem
        old = self._stack.surface.fit()
        rows = self._rows(self._step)
        design = Design.with_surface(problem.population, _some_rows(rows))
        surface = None
        gain = -math.inf
        if self._step > 1:
            gain = self._gain(design, rows, old.prior)
        if not gain > SURFACE_EVIDENCE:
            surface, gain = self._on_all_rows(design)
        if not gain > SURFACE_EVIDENCE:
            return None, gain
        if not self._complete.all():
            return problem.refitted(old, None, self._groups.of(self._complete))[0], gain
        return surface or problem.refitted(old, design, self._groups.of(self._complete))[0], gain

    def _on_all_rows(self, design: Design) -> tuple[HierarchicalFit, float]:
        surface, moved = self._problem.refitted(self._stack.surface.fit(), design, self._rows(1.0))
        return surface, self._gain(design, moved, surface.prior)

    def _gain(self, design: Design, groups: list[Group], fitted: Prior) -> float:
        problem = self._problem
        line = self._stack.line.prior()
        return problem.surface_gain(design, problem.sums_less_curves(design, groups), line, fitted)

    def _schedule_next(self, gain: float, gap: float) -> None:
        rounds = self._history.rounds
        patience = 1 + (rounds > self._history.replay.capacity) + (not self._complete.any())
        retry = SURFACE_RETRIES[0 if gain >= 0 or self._history.forgetting.is_on else patience]
        self._stack.schedule.try_surface_after(rounds, retry * min(rounds, gap / GROWTH))

    def _rows(self, step: float) -> list[Group]:
        """One in ``step`` of all arms' rows."""
        if step not in self._read:
            groups = self._groups.of(self._complete, step) + self._groups.of(~self._complete, step)
            self._read[step] = self._with_curves(groups)
        return self._read[step]

    def _with_curves(self, groups: list[Group]) -> list[Group]:
        return [group._replace(curved=self._curved(group)) for group in groups]

    def _curved(self, group: Group) -> Tensor:
        """What each arm's curve adds to its line, at its own rows."""
        stack = self._stack
        snapshot = stack.snapshot(self._history, group.arms)._replace(
            design=stack.line.design(), coefficients=stack.line.coefficients(group.arms)
        )
        # A curve can separate 0/1 rewards by luck, so there it counts only by its weight.
        if not self._problem.family.known_noise:
            in_full = stack.curves.usable()[group.arms, None].to(group.weight.dtype)
            snapshot = snapshot._replace(curve_weight=in_full)
        offset = group.offset[:, 0] if isinstance(group.offset, Tensor) else group.offset
        fitted, line = self._problem.operations.predict(snapshot, group.columns, offset)
        return (fitted - line)[:, None]


def _some_rows(groups: list[Group]) -> Tensor:
    """Rows ``[n, d]`` from all the arms in proportion, and enough of them to find landmarks in."""
    step = max(sum(group.weight.numel() for group in groups) // (2 * MOST_ROWS), 1)
    rows = torch.cat([group.columns[..., ::step].mT.flatten(0, 1) for group in groups])
    return rows[rows[:, ONE] > 0][:, X]

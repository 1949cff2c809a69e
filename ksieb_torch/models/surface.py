"""When the default's surface wakes and sleeps."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled.refits import design_values
from ksieb_torch.functional.design import MOST_ROWS, SURFACE_LANDMARKS, Design
from ksieb_torch.functional.layout import ONE, X, record_width
from ksieb_torch.functional.sample import COMPLETE
from ksieb_torch.models.parts import FEATURES_PER_ROW, Parts
from ksieb_torch.models.refit_blocks import Group, Problem
from ksieb_torch.nn.journal import write
from ksieb_torch.nn.schedule import GROWTH

SURFACE_ROWS = 32
"""A surface is tried once the arms have this many more rows than features, on average."""
SURFACE_EVIDENCE = 2.0
SURFACE_RETRIES = (0.5, 1.0, 2.0, 7.0)
"""By how much the rounds grow until the next trial. After one that showed no sign it is more, and
more again once the rounds are many, and once no trial can have more rows than that one had."""
SURFACE_NUMBERS = 2**22
"""A surface's sums may have this many numbers, or as many as the held rows do."""
FIRST_LOOK_ROWS = 8192
"""A sleeping surface is fitted only if about so many rows show a sign of it."""

Groups = Callable[[NDArray[np.bool_], int], list[Group]]
"""Gives the held rows of the arms that are marked: all of them, or one in so many."""


class SurfaceRefits(Parts):
    def _surface_is_due(self, shares: NDArray[np.float64]) -> bool:
        if self.surface.awake or self.rounds < self._next_trial:
            return self.surface.awake
        rows, d = float(self.schedule.masses() @ shares), self.featurizer.n_features
        numbers = len(shares) * (d + SURFACE_LANDMARKS) ** 2
        each = min(max(d, d**2 / FEATURES_PER_ROW), self.held.capacity / 2)
        enough = rows >= len(shares) * (SURFACE_ROWS + max(d, each))
        return bool(enough and numbers <= max(SURFACE_NUMBERS, rows * record_width(d)))

    def _refit_surface(
        self, problem: Problem, groups: Groups, shares: NDArray[np.float64], gap: float
    ) -> None:
        """``gap`` is the number of rounds between refits."""
        complete, was_awake, d = shares > COMPLETE, self.surface.awake, self.featurizer.n_features
        line, gain = self.linear.fit().prior, -math.inf
        enough = max(FIRST_LOOK_ROWS, 2 * len(shares) * (d + SURFACE_LANDMARKS))
        step = 1 if was_awake else max(int(self.schedule.masses() @ shares // enough), 1)

        @cache
        def left_by_curves(step: int) -> list[Group]:
            rows = groups(complete, step) + groups(~complete, step)
            return [group._replace(offset=self._bends(group)) for group in rows]

        with suppress(torch.linalg.LinAlgError):
            design = Design.with_surface(problem.population, _some_rows(left_by_curves(step)))
            if was_awake or problem.surface_gain(design, left_by_curves(step), line) > 0:
                surface, moved = problem.refitted(self.surface.fit(), design, left_by_curves(1))
                gain = problem.surface_gain(design, moved, line, surface.prior)

        patience = 1 + (self.rounds > self.held.capacity) + (not complete.any())
        retry = SURFACE_RETRIES[0 if gain >= 0 or self.aging.forgets else patience]
        write(self._next_trial, self.rounds + math.ceil(retry * min(self.rounds, gap / GROWTH)))
        # A surface that wakes late never sees the rows that were let go, so its slopes start worse.
        unseen = 0.0 if was_awake else (1 - shares).sum()
        if wanted := gain > SURFACE_EVIDENCE + unseen * (d + 1) / 2:
            if was_awake and not complete.all():
                surface = problem.refitted(self.surface.fit(), None, groups(complete, 1))[0]
            self.surface.restart(surface)
        elif was_awake:
            self.surface.sleep()
        if wanted != was_awake:
            self.guard.start_again()

    def _bends(self, group: Group) -> Tensor:
        """What each arm's curve adds to its line, at its own rows."""
        arms, columns = group.arms, group.columns
        line = design_values(self.linear.design(), self.linear.coefficients(arms), columns)
        curve = self.head.curves(arms).at(self.head.kernel, columns).clamp(*self.rewards.limits())
        # A curve can separate 0/1 rewards by luck, so there it counts only as far as it is trusted.
        two_valued = self.rewards.family.two_valued
        share = self.guard.trust(arms) if two_valued else self.head.usable()[arms, None]
        return share[..., None] * (curve[:, None] - line)


def _some_rows(groups: list[Group]) -> Tensor:
    """Rows ``[n, d]`` from all the arms in proportion, and enough of them to find landmarks in."""
    step = max(sum(group.weight.numel() for group in groups) // (2 * MOST_ROWS), 1)
    rows = torch.cat([group.columns[..., ::step].mT.flatten(0, 1) for group in groups])
    return rows[rows[:, ONE] > 0][:, X]

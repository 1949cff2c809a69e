"""The questions that a policy can be asked about what it has learned."""

import torch
from torch import Tensor

from ksieb_torch.functional.inputs import (
    Values,
    as_points,
    as_rows,
    check_context,
    check_position,
)
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.diagnostics import ArmDiagnostics
from ksieb_torch.inference.estimates import Estimates, difference, pointwise
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.results import IndexRegion, Interval, Region
from ksieb_torch.policy.base import Bandit


class Intervals(Bandit):
    """These read a snapshot, so none of them changes a later decision or holds up another call.

    A set holds at its ``level`` for one look. With ``anytime=True`` it is wider, and holds at all
    rounds together, so it may be watched until it shows something.
    """

    def index_interval(
        self, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> IndexRegion:
        """Each arm's direction: in ``x``'s own units, or per standard deviation of each feature."""
        return self._fit().index_region(Confidence.checked(level, anytime), standardized)

    def reward_interval(self, x: Values, level: float = 0.95, *, anytime: bool = False) -> Interval:
        """The mean reward of each choice at each row of ``x``, one interval at a time."""
        (contexts, single), fit = self._checked_contexts(x), self._fit()
        levels = fit.levels(Confidence.checked(level, anytime))
        bands = [
            vars(pointwise(fit.estimates(rows, fit.arms), levels))
            for rows in self._reader().pieces(contexts)
        ]
        whole = (torch.cat([band[name] for band in bands]) for name in bands[0])
        shaped = (self._space.by_choice(values, contexts) for values in whole)
        return Interval(*(values[0] if single else values for values in shaped))

    def link_interval(
        self, u: Values, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> Interval:
        """Each arm's mean reward ``[G, L]`` along its index, at ``u [G]`` or ``u [G, L]``.

        ``u`` is ``x @ index_interval().estimate[arm]``; if ``standardized``, both ``x`` and the
        estimate are. The reward is that of the average context with this index.
        """
        fit, confidence = self._fit(), Confidence.checked(level, anytime)
        return pointwise(self._along_index(fit, u, standardized), fit.levels(confidence))

    def reward_region(self, x: Values, level: float = 0.95, *, anytime: bool = False) -> Region:
        """For each arm, a set that holds its mean rewards at all the rows ``x [G, d]`` at once."""
        names, fit = self._reader().feature_names, self._fit()
        rows = as_rows("x", x, self.n_features, self.device, names)[0].detach()
        check_context(rows)
        return _joint(fit, "x", fit.estimates(rows, fit.arms), Confidence.checked(level, anytime))

    def link_region(
        self, u: Values, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> Region:
        """For each arm, a set that holds its link at all the points ``u`` at once."""
        fit, confidence = self._fit(), Confidence.checked(level, anytime)
        return _joint(fit, "u", self._along_index(fit, u, standardized), confidence)

    def difference_interval(
        self,
        x: Values,
        first: int | str,
        second: int | str,
        level: float = 0.95,
        *,
        anytime: bool = False,
    ) -> Interval:
        """How much more the ``first`` choice pays than the ``second``, at each row of ``x``."""
        contexts, single = self._checked_contexts(x)
        n_choices = self._reader().n_choices(contexts)
        (one, one_x), (other, other_x) = (
            self._space.of_choice(self._choice_number(name, choice, n_choices), contexts)
            for name, choice in (("first", first), ("second", second))
        )
        fit, confidence = self._fit(), Confidence.checked(level, anytime)
        pair = *fit.estimates(one_x, [one]), *fit.estimates(other_x, [other])
        surer = max(fit.level(confidence, one), fit.level(confidence, other))
        gap = difference(pair[0], pair[1], surer, same_fit=one == other)
        return Interval(*(values[0] if single else values for values in vars(gap).values()))

    def diagnostics(self) -> list[ArmDiagnostics]:
        """What each arm's intervals rest on, with warnings in plain words."""
        with self._lock:
            fit, names = self._fit(), list(self._settings.arm_names)
            inverse_floors, prints = (
                self._inverse_floors.item(),
                self._fingerprints.taken(self.rounds),
            )
        return fit.diagnostics(names, inverse_floors, prints)

    def held_rows(self, arm: int, standardized: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The ``x``, rewards and weights of the latest rows that an arm has learned, for plots."""
        fit = self._fit()
        x, reward, weight = fit.history(check_position("arm", arm, len(fit.arms)))
        return fit.standardised(x) if standardized else x, reward, weight

    def least_eigenvalues(self) -> Tensor:
        """Each arm's ``min_eigenvalue``, at a fraction of the cost of :meth:`diagnostics`."""
        return self._fit().least_eigenvalues()

    def _choice_number(self, argument: str, choice: int | str, n_choices: int) -> int:
        return check_position(argument, choice, n_choices)

    def _checked_contexts(self, x: Values) -> tuple[Tensor, bool]:
        contexts, single = self._reader().contexts(x)
        check_context(contexts)
        return contexts.detach(), single

    def _along_index(self, fit: Fit, u: Values, standardized: bool) -> list[Estimates]:
        points = as_points(u, len(fit.arms), self.device).detach()
        check_context(points, name="u")
        return [fit.along_index(arm, points[:, arm], standardized) for arm in fit.arms]


def _joint(fit: Fit, argument: str, arms: list[Estimates], confidence: Confidence) -> Region:
    if not len(arms[0].value):
        raise ValueError(f"{argument} must hold at least one point")
    return fit.joint_region(arms, confidence)

"""The questions that a policy can be asked about what it has learned."""

from torch import Tensor

from ksieb_torch.functional.inputs import (
    Values,
    as_points,
    as_rows,
    check_context,
    check_level,
    check_position,
)
from ksieb_torch.inference.diagnostics import ArmDiagnostics
from ksieb_torch.inference.estimates import Estimates, difference, pointwise
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.results import IndexRegion, Interval, Region
from ksieb_torch.policy.base import Bandit


class Intervals(Bandit):
    """These read a snapshot, so none of them changes a later decision or holds up another call."""

    def index_interval(self, level: float = 0.95, standardized: bool = False) -> IndexRegion:
        """Each arm's direction: in ``x``'s own units, or per standard deviation of each feature."""
        return self._fit().index_region(check_level(level), standardized)

    def reward_interval(self, x: Values, level: float = 0.95) -> Interval:
        """The mean reward of each choice at each row of ``x``, one interval at a time."""
        (contexts, single), fit = self._checked_contexts(x), self._fit()
        arms = [fit.estimates(arm, contexts.flatten(0, -2)) for arm in fit.arms]
        band = pointwise(arms, check_level(level))
        shaped = (self._space.by_choice(values, contexts) for values in vars(band).values())
        return Interval(*(values[0] if single else values for values in shaped))

    def link_interval(self, u: Values, level: float = 0.95, standardized: bool = False) -> Interval:
        """Each arm's mean reward ``[G, L]`` along its index, at ``u [G]`` or ``u [G, L]``.

        ``u`` is ``x @ index_interval().estimate[arm]``; if ``standardized``, both ``x`` and the
        estimate are. The reward is that of the average context with this index.
        """
        return pointwise(self._along_index(self._fit(), u, standardized), check_level(level))

    def reward_region(self, x: Values, level: float = 0.95) -> Region:
        """For each arm, a set that holds its mean rewards at all the rows ``x [G, d]`` at once."""
        rows, fit = as_rows("x", x, self.n_features, self.device)[0].detach(), self._fit()
        check_context(rows)
        return _joint(fit, "x", [fit.estimates(arm, rows) for arm in fit.arms], level)

    def link_region(self, u: Values, level: float = 0.95, standardized: bool = False) -> Region:
        """For each arm, a set that holds its link at all the points ``u`` at once."""
        fit = self._fit()
        return _joint(fit, "u", self._along_index(fit, u, standardized), level)

    def difference_interval(
        self, x: Values, first: int | str, second: int | str, level: float = 0.95
    ) -> Interval:
        """How much more the ``first`` choice pays than the ``second``, at each row of ``x``."""
        contexts, single = self._checked_contexts(x)
        n_choices = self._space.n_choices(contexts, len(self._active))
        (one, one_x), (other, other_x) = (
            self._space.of_choice(self._choice_number(name, choice, n_choices), contexts)
            for name, choice in (("first", first), ("second", second))
        )
        fit = self._fit()
        pair = fit.estimates(one, one_x), fit.estimates(other, other_x)
        gap = difference(*pair, check_level(level), same_fit=one == other)
        return Interval(*(values[0] if single else values for values in vars(gap).values()))

    def diagnostics(self) -> list[ArmDiagnostics]:
        """What each arm's intervals rest on, with warnings in plain words."""
        with self._lock:
            fit, names = self._fit(), list(self._settings.arm_names)
            inverse_floors = self._inverse_floors.item()
        return fit.diagnostics(names, inverse_floors)

    def held_rows(self, arm: int, standardized: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The ``x``, rewards and weights of the latest rows that an arm has learned, for plots."""
        fit = self._fit()
        x, reward, weight = fit.history(check_position("arm", arm, len(fit.arms)))
        return fit.standardised(x) if standardized else x, reward, weight

    def least_eigenvalues(self) -> Tensor:
        """Each arm's ``min_eigenvalue``, at a fraction of the cost of :meth:`diagnostics`."""
        return self._fit().totals.features_by_arm.least_eigenvalue()

    def _choice_number(self, argument: str, choice: int | str, n_choices: int) -> int:
        return check_position(argument, choice, n_choices)

    def _checked_contexts(self, x: Values) -> tuple[Tensor, bool]:
        contexts, single = self._contexts(x)
        check_context(contexts)
        return contexts.detach(), single

    def _along_index(self, fit: Fit, u: Values, standardized: bool) -> list[Estimates]:
        points = as_points(u, len(fit.arms), self.device).detach()
        check_context(points, name="u")
        return [fit.along_index(arm, points[:, arm], standardized) for arm in fit.arms]


def _joint(fit: Fit, argument: str, arms: list[Estimates], level: float) -> Region:
    if not len(arms[0].value):
        raise ValueError(f"{argument} must hold at least one point")
    return fit.joint_region(arms, check_level(level))

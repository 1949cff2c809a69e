"""The questions that a policy can be asked about what it has learned."""

from abc import abstractmethod

import torch
from torch import Tensor

from ksieb_torch.functional.inputs import (
    Values,
    as_points,
    as_rows,
    check_context,
    check_level,
    check_position,
)
from ksieb_torch.functional.moments import reciprocal_or_zero
from ksieb_torch.functional.sphere import unit
from ksieb_torch.inference.diagnostics import ArmDiagnostics, ridge_in_window, with_warnings
from ksieb_torch.inference.estimates import Estimates, difference, pointwise
from ksieb_torch.inference.results import IndexRegion, Interval, Region
from ksieb_torch.policy.base import Bandit


class Intervals(Bandit):
    """None of these methods changes a later decision."""

    def index_interval(self, level: float = 0.95, standardized: bool = False) -> IndexRegion:
        """Each arm's direction: in ``x``'s own units, or per standard deviation of each feature."""
        with self._lock:
            return self._model.index_region(check_level(level), standardized)

    def reward_interval(self, x: Values, level: float = 0.95) -> Interval:
        """The mean reward of each choice at each row of ``x``, one interval at a time."""
        contexts, single = self._checked_contexts(x)
        band = pointwise(self._estimates(contexts.flatten(0, -2)), check_level(level))
        shaped = (self._by_choice(values, contexts) for values in vars(band).values())
        return Interval(*(values[0] if single else values for values in shaped))

    def link_interval(self, u: Values, level: float = 0.95, standardized: bool = False) -> Interval:
        """Each arm's mean reward ``[G, L]`` along its index, at ``u [G]`` or ``u [G, L]``.

        ``u`` is ``x @ index_interval().estimate[arm]``; if ``standardized``, both ``x`` and the
        estimate are. The reward is that of the average context with this index.
        """
        return pointwise(self._along_index(u, standardized), check_level(level))

    def reward_region(self, x: Values, level: float = 0.95) -> Region:
        """For each arm, a set that holds its mean rewards at all the rows ``x [G, d]`` at once."""
        rows = as_rows("x", x, self.n_features, self.device)[0].detach()
        check_context(rows)
        return self._joint("x", self._estimates(rows), level)

    def link_region(self, u: Values, level: float = 0.95, standardized: bool = False) -> Region:
        """For each arm, a set that holds its link at all the points ``u`` at once."""
        return self._joint("u", self._along_index(u, standardized), level)

    def difference_interval(
        self, x: Values, first: int | str, second: int | str, level: float = 0.95
    ) -> Interval:
        """How much more the ``first`` choice pays than the ``second``, at each row of ``x``."""
        contexts, single = self._checked_contexts(x)
        with self._lock:
            (one, one_x), (other, other_x) = (
                self._choice(name, choice, contexts)
                for name, choice in (("first", first), ("second", second))
            )
            pair = self._model.estimates(one, one_x), self._model.estimates(other, other_x)
        gap = difference(*pair, check_level(level), same_fit=one == other)
        return Interval(*(values[0] if single else values for values in vars(gap).values()))

    def diagnostics(self) -> list[ArmDiagnostics]:
        """What each arm's intervals rest on, with warnings in plain words."""
        with self._lock:
            model, squared_rounds = self._model, max(self.rounds, 1) ** 2
            identified = self.index_interval().identified.tolist()
            eigenvalues = model.gram.least_eigenvalue().tolist()
            arms = []
            for arm, name in enumerate(self._settings.arm_names):
                weights, squares, inverse_squares = model.ledger.sums[arm].tolist()
                fit, r_tilde = model.report(arm), inverse_squares / squared_rounds
                found = ArmDiagnostics(
                    name=name,
                    pulls=model.pulls.item(arm),
                    effective_sample_size=weights**2 / squares if squares else 0.0,
                    max_weight=model.ledger.largest_weight.item(arm),
                    min_eigenvalue=eigenvalues[arm],
                    r_t=self.inverse_floors.item() / squared_rounds,
                    r_tilde_t=r_tilde,
                    ridge=fit.ridge,
                    ridge_in_window=ridge_in_window(fit.ridge, r_tilde, self.rounds),
                    misfit=fit.misfit,
                    identified=identified[arm],
                    warnings=fit.warnings,
                )
                arms.append(with_warnings(found, self.n_features))
        return arms

    def held_rows(self, arm: int, standardized: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The ``x``, rewards and weights of the latest rows that an arm has learned, for plots."""
        with self._lock:
            x, reward, weight = self._model.history(check_position("arm", arm, len(self.active)))
            if standardized:
                featurizer = self._model.featurizer
                x = (x - featurizer.mean) * reciprocal_or_zero(featurizer._moments().scale)
        return x, reward, weight

    def _checked_contexts(self, x: Values) -> tuple[Tensor, bool]:
        contexts, single = self._contexts(x)
        check_context(contexts)
        return contexts.detach(), single

    @abstractmethod
    def _choice(self, argument: str, choice: int | str, contexts: Tensor) -> tuple[int, Tensor]:
        """The model's arm and the rows ``[B, d]`` that stand for one choice."""

    def _estimates(self, rows: Tensor) -> list[Estimates]:
        with self._lock:
            return [self._model.estimates(arm, rows) for arm in range(len(self.active))]

    def _joint(self, argument: str, arms: list[Estimates], level: float) -> Region:
        if not len(arms[0].value):
            raise ValueError(f"{argument} must hold at least one point")
        return self._model.joint_region(arms, check_level(level))

    def _along_index(self, u: Values, standardized: bool) -> list[Estimates]:
        with self._lock:
            model, n_arms = self._model, len(self.active)
            points = as_points(u, n_arms, self.device).detach()
            check_context(points, name="u")
            mean, moments = model.featurizer.mean, model.featurizer._moments()
            arms = []
            for arm in range(n_arms):
                direction = model.direction(arm)
                if standardized:
                    direction = unit(direction * moments.scale) * reciprocal_or_zero(moments.scale)
                offset = points[:, arm] if standardized else points[:, arm] - mean @ direction
                drift = moments.covariance @ direction
                x = mean + torch.outer(offset, drift * reciprocal_or_zero(drift @ direction))
                arms.append(model.estimates(arm, x))
            return arms

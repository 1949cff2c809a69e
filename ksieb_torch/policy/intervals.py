"""The questions that a policy can be asked about what it has learned."""

import torch
from torch import Tensor

from ksieb_torch.data.inputs import (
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
from ksieb_torch.policy.eager import eager


class Intervals(Bandit):
    """These read a snapshot, so none of them changes a later decision or holds up another call.

    A set holds at its ``level`` for one look. With ``anytime=True`` it is wider, and holds at all
    rounds together, so it may be watched until it shows something.
    """

    @eager
    def index_interval(
        self, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> IndexRegion:
        """Which features drive each arm: its direction ``[L, d]``, as a row of length 1.

        Args:
            level: The chance that each set holds the truth, between 0 and 1.
            standardized: Whether it is per standard deviation of each feature, or in ``x``'s units.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``level`` is out of range.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.index_interval().estimate.tolist()
        [[-1.0], [1.0]]
        """
        return self._fit().index_region(Confidence.checked(level, anytime), standardized)

    @eager
    def reward_interval(self, x: Values, level: float = 0.95, *, anytime: bool = False) -> Interval:
        """The mean reward ``[B, L]`` of each choice at each row, one interval at a time.

        Args:
            x: As for :meth:`act`.
            level: The chance that each interval holds the truth, between 0 and 1.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``level`` is out of range, or as :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.reward_interval([1.0]).lower.round(decimals=1).tolist()
        [-1.0, 1.0]
        """
        (contexts, single), fit = self._checked_contexts(x), self._fit()
        levels = fit.levels(Confidence.checked(level, anytime))
        bands = [
            vars(pointwise(fit.estimates(rows, fit.arms), levels))
            for rows in self._reader().pieces(contexts)
        ]
        whole = (torch.cat([band[name] for band in bands]) for name in bands[0])
        shaped = (self._space.by_choice(values, contexts) for values in whole)
        return Interval(*(values[0] if single else values for values in shaped))

    @eager
    def link_interval(
        self, u: Values, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> Interval:
        """Each arm's mean reward ``[G, L]`` along its index, for the average context there.

        Args:
            u: ``[G]`` or ``[G, L]``: values of ``x @ index_interval().estimate[arm]``.
            level: The chance that each interval holds the truth, between 0 and 1.
            standardized: Whether both ``x`` and the estimate are, in that product.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``u`` has another shape or is not finite, or ``level`` is out of range.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.link_interval([0.5]).upper.round(decimals=1).tolist()
        [[0.5, 0.5]]
        """
        fit, confidence = self._fit(), Confidence.checked(level, anytime)
        return pointwise(self._along_index(fit, u, standardized), fit.levels(confidence))

    @eager
    def reward_region(self, x: Values, level: float = 0.95, *, anytime: bool = False) -> Region:
        """For each arm, a set ``[G, L]`` that holds its mean rewards at all the rows at once.

        Args:
            x: ``[G, d]``, in any form that :meth:`act` takes.
            level: The chance that each arm's set holds the truth, between 0 and 1.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``x`` is empty, or as :meth:`reward_interval` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.reward_region([[0.0], [1.0]]).contains([[0, 0], [9, 9]]).tolist()
        [False, False]
        """
        names, fit = self._reader().feature_names, self._fit()
        rows = as_rows("x", x, self.n_features, self.device, names)[0].detach()
        check_context(rows)
        return _joint(fit, "x", fit.estimates(rows, fit.arms), Confidence.checked(level, anytime))

    @eager
    def link_region(
        self, u: Values, level: float = 0.95, standardized: bool = False, *, anytime: bool = False
    ) -> Region:
        """For each arm, a set ``[G, L]`` that holds its link at all the points at once.

        Args:
            u: As for :meth:`link_interval`.
            level: The chance that each arm's set holds the truth, between 0 and 1.
            standardized: As for :meth:`link_interval`.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If ``u`` is empty, or as :meth:`link_interval` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.link_region([-1.0, 0.0, 1.0]).covariance.shape
        torch.Size([2, 3, 3])
        """
        fit, confidence = self._fit(), Confidence.checked(level, anytime)
        return _joint(fit, "u", self._along_index(fit, u, standardized), confidence)

    @eager
    def difference_interval(
        self,
        x: Values,
        first: int | str,
        second: int | str,
        level: float = 0.95,
        *,
        anytime: bool = False,
    ) -> Interval:
        """How much more one choice pays than another, ``[B]``, at each row.

        Args:
            x: As for :meth:`act`.
            first: A choice's number, or an arm's name.
            second: The one to subtract.
            level: The chance that each interval holds the truth, between 0 and 1.
            anytime: Whether it is to hold at all rounds together.

        Raises:
            ValueError: If a choice is unknown, or as :meth:`reward_interval` does.

        >>> from ksieb_torch import KSiege
        >>> policy, arm = KSiege(n_features=1, n_arms=2), torch.arange(400) % 2
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> policy.update(x, arm, x[:, 0] * (2 * arm - 1))  # arm 0 pays -x, and arm 1 pays x
        >>> policy.difference_interval([1.0], "arm1", "arm0").lower.round(decimals=1).item()
        2.0
        """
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

    @eager
    def diagnostics(self) -> list[ArmDiagnostics]:
        """What each arm's intervals rest on, with warnings in plain words.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).diagnostics()[0].warnings
        ('It has never been pulled, so nothing is known about it.',)
        """
        with self._lock:
            fit, names = self._fit(), list(self._settings.arm_names)
            inverse_floors, prints = (
                self._inverse_floors.item(),
                self._fingerprints.taken(self.rounds),
            )
        return fit.diagnostics(names, inverse_floors, prints)

    def held_rows(self, arm: int, standardized: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The ``x [n, d]``, rewards ``[n]`` and weights ``[n]`` of an arm's latest rows, for plots.

        Args:
            arm: Its number. A ranker has only 0.
            standardized: Whether to standardise ``x``.

        Raises:
            ValueError: If there is no such arm.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(n_features=1, n_arms=2)
        >>> policy.update([[5.0], [6.0]], [0, 1], [0.5, 1.5], propensity=0.25)
        >>> [part.tolist() for part in policy.held_rows(1)]
        [[[6.0]], [1.5], [2.0]]
        """
        fit = self._fit()
        x, reward, weight = fit.history(check_position("arm", arm, len(fit.arms)))
        return fit.standardised(x) if standardized else x, reward, weight

    def least_eigenvalues(self) -> Tensor:
        """Each arm's ``min_eigenvalue``, ``[L]``, at a fraction of the cost of :meth:`diagnostics`.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).least_eigenvalues().tolist()
        [0.0, 0.0]
        """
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

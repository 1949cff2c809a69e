"""The bandit with one model for each arm."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace as with_fields
from typing import Any, Self

import numpy as np

from ksieb_torch.data.columns import Kinds
from ksieb_torch.data.inputs import Score, check_count
from ksieb_torch.data.spaces import Arms
from ksieb_torch.exploration.schedule import Epsilon
from ksieb_torch.nn.journal import all_or_nothing, replace
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.limits import check_fits
from ksieb_torch.policy.options import (
    MAX_IDS,
    default_options,
    features_of,
    paper_options,
    shared_options,
)
from ksieb_torch.policy.settings import Settings, checked_names
from ksieb_torch.policy.threads import on_one_thread


class KSiege(Bandit):
    """A contextual bandit in which arm ``i`` pays ``f_i(x·β_i)`` plus noise.

    Args:
        n_features: The width of ``x``. Features need no scaling.
        n_arms: At least 2.
        context: Named columns with one value for each request, in place of ``n_features``. Each
            is an ``"id"``, a ``"number"``, an ``"offset"`` (an existing model's score), or the
            length of a vector.
        candidates: Likewise, with one value for each arm.
        max_ids: How many ids each column may hold. Beyond that, the least known are let go.
        seed: Fixes every draw. By default it is taken from torch's global generator.
        reward: ``"binary"`` for rewards with two values, which are fitted as chances; ``"real"``
            for any numbers; or ``"auto"``, which is binary until a third value comes.
        explorer: ``"auto"`` explores near-ties, and keeps arms that are alike in play.
            ``"squarecb"`` explores more widely, and ``"epsilon_greedy"`` at random.
        epsilon: The chance of exploring at random: a number, an :class:`EpsilonSchedule`, or a
            function of the round. To give one turns ``"auto"`` into ``"epsilon_greedy"``.
        kernel: The link's kernel: ``"rbf"``, ``"matern32"`` or ``"matern52"``.
        weight_power: A row weighs ``max(propensity, min_propensity) ** -weight_power``.
        min_propensity: See ``weight_power``.
        optimism: The bonus for uncertainty. At 0 the greedy choice is the best prediction.
        half_life: The number of rounds after which a row counts half. By default, never.
        held_rows: How many rows each arm holds for refits: 4,096, or ``8 * n_features`` if more.
        score: ``-∇ log p(x)``, if you know it. It adds a starting point to each refit.
        arm_names: Names that are saved with the policy, and shown in its reports.
        feature_names: Likewise. A data frame's columns are then matched by name.
        distributed: Whether ``update`` shares rows between the ranks of a process group.
        keep_on_cpu: Whether the state ignores ``.to()``. Results then go to the input's device.

    Raises:
        ValueError: If an option is out of range, or the state could not fit in memory.

    >>> import torch
    >>> policy = KSiege(n_features=3, n_arms=2, seed=0)
    >>> x = torch.randn(400, 3, generator=torch.Generator().manual_seed(0))
    >>> decision = policy.act(x)
    >>> reward = torch.tanh(x[torch.arange(400), decision.arm])  # arm i likes feature i
    >>> policy.update(x, decision.arm, reward, decision.propensity)
    >>> policy.index_interval().estimate.round(decimals=2).abs().tolist()
    [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]]
    """

    _space = Arms()

    def __init__(
        self,
        n_features: int | None = None,
        n_arms: int | None = None,
        *,
        context: Kinds | None = None,
        candidates: Kinds | None = None,
        max_ids: int = MAX_IDS,
        seed: int | None = None,
        reward: str = "auto",
        explorer: str = "auto",
        epsilon: Epsilon | None = None,
        kernel: str = "rbf",
        weight_power: float = 0.5,
        min_propensity: float = 0.1,
        optimism: float = 0.5,
        half_life: float | None = None,
        held_rows: int | None = None,
        score: Score | None = None,
        arm_names: Sequence[str] | None = None,
        feature_names: Sequence[str] | None = None,
        distributed: bool = True,
        keep_on_cpu: bool = False,
    ) -> None:
        n_arms = check_count("n_arms", n_arms, 2)
        features, columns = features_of(
            n_features, feature_names, context, candidates, max_ids, n_arms
        )
        arms = _arm_names(arm_names, n_arms)
        options = shared_options(epsilon, explorer, kernel, weight_power, min_propensity)
        options |= {"score": score}
        options |= default_options(len(features), reward, optimism, held_rows, half_life)
        named = feature_names is not None or bool(columns)
        settings = Settings("default", options | columns, arms, features, named)
        super().__init__(settings, seed, distributed, keep_on_cpu)

    @classmethod
    def paper(
        cls,
        n_features: int,
        n_arms: int,
        *,
        seed: int | None = None,
        warm_start: int = 50,
        explorer: str = "epsilon_greedy",
        epsilon: Epsilon | None = None,
        kernel: str = "rbf",
        weight_power: float = 1.0,
        min_propensity: float = 0.01,
        index_ridge: float = 2e-3,
        ridge_power: float = 0.05,
        scale_ridge: bool = True,
        square_weights: bool = False,
        refresh: int | Callable[[int], int] = 1,
        score: Score | None = None,
        arm_names: Sequence[str] | None = None,
        feature_names: Sequence[str] | None = None,
        distributed: bool = True,
        keep_on_cpu: bool = False,
    ) -> Self:
        """The paper's Algorithms 1 to 3, as printed. It keeps every row, and wants standardised x.

        Args:
            warm_start: For this many rounds the arms are pulled in turn.
            index_ridge: The ridge of the score regression, ``λ_β``.
            ridge_power: The link's ridge is ``λ_t = t ** -ridge_power``.
            scale_ridge: Whether that ridge stands beside sums as ``t·λ_t``, as printed, or ``λ_t``.
            square_weights: Whether the link's variance has ``w²``, or ``w`` as printed.
            refresh: An arm is refitted after this many pulls. A function takes the arm's pulls at
                one refit to its pulls at the next.
            score: ``-∇ log p(x)``, in place of the Gaussian score with estimated moments.

        The other arguments are those of :class:`KSiege`.

        Raises:
            ValueError: As :class:`KSiege` does.

        >>> KSiege.paper(n_features=2, n_arms=3).act([[0.0, 1.0]] * 4).arm.tolist()
        [0, 1, 2, 0]
        """
        names = _names(n_features, n_arms, arm_names, feature_names)
        options = shared_options(epsilon, explorer, kernel, weight_power, min_propensity) | {
            "score": score
        }
        options |= paper_options(
            warm_start, index_ridge, ridge_power, scale_ridge, square_weights, refresh
        )
        settings = Settings("paper", options, *names, named=feature_names is not None)
        policy = cls.__new__(cls)
        super(KSiege, policy).__init__(settings, seed, distributed, keep_on_cpu)
        return policy

    @property
    def n_arms(self) -> int:
        """The number of arms, retired ones included."""
        return len(self._active)

    @property
    def arm_names(self) -> list[str]:
        """Those that were given, or ``arm0``, ``arm1`` and so on."""
        return list(self._settings.arm_names)

    @on_one_thread
    def add_arm(self, name: str | None = None) -> int:
        """Add an arm, and return its number. The others keep their state and their numbers.

        Args:
            name: By default, ``arm`` and its number.

        Raises:
            ValueError: If the name is taken.

        >>> KSiege(n_features=1, n_arms=2).add_arm("film")
        2
        """
        with self._lock:
            number, settings = self.n_arms, self._settings
            names = [*self.arm_names, f"arm{number}" if name is None else name]
            names = _names(self.n_features, number + 1, names, None)[0]
            settings = with_fields(settings, arm_names=names, added_arms=settings.added_arms + 1)

            def grow() -> None:
                replace(self, "_settings", settings)
                self.append_arm()

            all_or_nothing(grow)
        return number

    def retire_arm(self, arm: int | str) -> None:
        """Never choose this arm again. It keeps its number and state, and takes late rewards.

        Args:
            arm: Its number or its name.

        Raises:
            ValueError: If it is unknown, or the last one in use.

        >>> policy = KSiege(n_features=1, n_arms=3)
        >>> policy.retire_arm(1)
        >>> policy.probs([0.0]).tolist()
        [0.5, 0.0, 0.5]
        """
        with self._lock:
            number = self._reader().choice_number("arm", arm, self.n_arms)
            if self._active.sum() == self._active[number]:
                raise ValueError(f"arm {arm!r} is the last one in use, and cannot be retired")
            replace(self, "_active", self._active * (np.arange(self.n_arms) != number))

    @classmethod
    def _blank(cls, settings: Settings, options: dict[str, Any]) -> Self:
        if settings.kind not in ("default", "paper"):
            raise ValueError(f"the file holds a {settings.kind}: open it with KSiegeRanker.load")
        build: Callable[..., Self] = cls.paper if settings.kind == "paper" else cls
        n_features = None if settings.columns else len(settings.feature_names)
        return build(n_features, len(settings.arm_names), **options)


def _names(
    n_features: int,
    n_arms: int,
    arm_names: Sequence[str] | None,
    feature_names: Sequence[str] | None,
) -> tuple[list[str], list[str]]:
    check_fits(check_count("n_features", n_features, 1), check_count("n_arms", n_arms, 2))
    return (
        _arm_names(arm_names, n_arms),
        checked_names("feature_names", feature_names, n_features, "x"),
    )


def _arm_names(given: Sequence[str] | None, n_arms: int) -> list[str]:
    names = checked_names("arm_names", given, n_arms, "arm")
    for position, name in enumerate(() if given is None else given):
        if str(name).isdecimal() and not isinstance(name, str) and str(name) != str(position):
            warnings.warn(
                f"the arm named {name} is at position {position}. A number given as an arm is a "
                f"position; to give its name, pass text such as '{name}'",
                stacklevel=3,
            )
            break
    return names

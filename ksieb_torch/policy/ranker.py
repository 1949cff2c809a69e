"""The bandit for catalogues: one model, shared by all candidates."""

from collections.abc import Sequence
from typing import Any, Self

from ksieb_torch.data.columns import Kinds
from ksieb_torch.data.spaces import Candidates
from ksieb_torch.exploration.schedule import Epsilon
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.options import MAX_IDS, default_options, features_of, shared_options
from ksieb_torch.policy.settings import Settings


class KSiegeRanker(Bandit):
    """Picks one of ``K`` candidates, each of which pays ``f(x·β)`` of its own features.

    Name its ``context`` and ``candidates`` columns, and each id gets an effect too. Or give
    ``n_features``, and ``x`` is ``[B, K, d]``, or ``[K, d]`` for one request. ``K`` may change from
    call to call, and from row to row by a mask. An ``arm`` is a candidate's position, and items may
    be new. The options and methods are those of :class:`KSiege`; where that has one result for
    each arm's model, this has one in all.

    Args:
        n_features: The width of one candidate's features. They need no scaling.
        context: Named columns with one value for each request, in place of ``n_features``. Each
            is an ``"id"``, a ``"number"``, an ``"offset"`` (an existing model's score), or the
            length of a vector.
        candidates: Likewise, with one value for each candidate.
        max_ids: How many ids each column may hold. Beyond that, the least known are let go.
        seed: Fixes every draw.
        reward: ``"auto"``, ``"binary"`` or ``"real"``.
        explorer: ``"auto"``, ``"epsilon_greedy"`` or ``"squarecb"``.
        epsilon: The chance of exploring at random: a number or a schedule. It means ε-greedy.
        kernel: The link's kernel.
        weight_power: A row weighs ``max(propensity, min_propensity) ** -weight_power``.
        min_propensity: See ``weight_power``.
        optimism: The size of the bonus for uncertainty.
        half_life: The number of rows after which a row counts half. By default, never.
        held_rows: How many rows it holds for refits.
        feature_names: With these, a data frame's columns are matched by name.
        distributed: Whether ``update`` shares rows between the ranks of a process group.
        keep_on_cpu: Whether the state ignores ``.to()``. Results then go to the input's device.

    Raises:
        ValueError: If an option is out of range, or the state could not fit in memory.

    >>> import torch
    >>> ranker = KSiegeRanker(n_features=2, seed=0)
    >>> x = torch.randn(200, 50, 2, generator=torch.Generator().manual_seed(0))
    >>> decision = ranker.act(x)
    >>> reward = x[torch.arange(200), decision.arm, 0].sigmoid()
    >>> ranker.update(x, decision.arm, reward, decision.propensity)
    >>> ranker([[-1.0, 0.0], [2.0, 0.0]]).round(decimals=1).tolist()
    [0.3, 0.9]
    """

    _space = Candidates()

    def __init__(
        self,
        n_features: int | None = None,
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
        feature_names: Sequence[str] | None = None,
        distributed: bool = True,
        keep_on_cpu: bool = False,
    ) -> None:
        names, columns = features_of(n_features, feature_names, context, candidates, max_ids, 1)
        options = shared_options(epsilon, explorer, kernel, weight_power, min_propensity)
        options |= default_options(len(names), reward, optimism, held_rows, half_life)
        named = feature_names is not None or bool(columns)
        settings = Settings("ranker", options | columns, ["shared"], names, named)
        super().__init__(settings, seed, distributed, keep_on_cpu)

    @classmethod
    def _blank(cls, settings: Settings, options: dict[str, Any]) -> Self:
        if settings.kind != "ranker":
            raise ValueError("the file holds a policy with arms: open it with KSiege.load")
        return cls(None if settings.columns else len(settings.feature_names), **options)

"""What the rewards have been so far, and so which family they are fitted in."""

import math

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.families import FAMILIES, MANY, Family, RewardScale
from ksieb_torch.functional.moments import deviation
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write

RANGE_GROWTH = 1.999
"""Just under double, so that rounding does not decide for rewards such as 0, 1 and 2."""


class RewardStatistics(Component):
    """``declared`` is a family's name, or ``"auto"``: binary while there are just two values.

    Until a second value shows which of the two the first is, the family is real.
    """

    _origin: NDArray[np.float64]
    _sums: NDArray[np.float64]
    """For each arm: ``Σ 1``, ``Σ r`` and ``Σ r²``, with ``r`` the reward less the first of all."""
    _range: NDArray[np.float64]
    _values: NDArray[np.float64]
    """How many different rewards there have been, up to ``MANY``."""
    _family: NDArray[np.float64]

    def __init__(self, n_arms: int, declared: str) -> None:
        super().__init__()
        self.declared = declared
        self._keep_per_arm("sums", np.zeros(3), n_arms, decay=1)
        self._keep("range", np.zeros(2))
        for name in ("origin", "values", "family"):
            self._keep(name, np.zeros(()))

    @property
    def family(self) -> Family:
        return list(FAMILIES.values())[int(self._family.item())]

    @property
    def family_is_outdated(self) -> bool:
        """As in a state from a release that had no other, until the next update."""
        return FAMILIES[self._family_name(int(self._values.item()))] is not self.family

    @property
    def have_many_values(self) -> bool:
        return bool(self._values >= MANY)

    def check(self, reward: NDArray[np.float64]) -> None:
        """Refuse a third value, if the reward was declared to have two."""
        if self.declared != "auto" and FAMILIES[self.declared].n_values < MANY:
            known = self._range.tolist() if self._values else []
            values = list(dict.fromkeys([*known, *reward.tolist()]))
            if len(values) >= MANY:
                row = np.flatnonzero(reward == values[2])[0]
                raise ValueError(
                    f"reward must be {values[0]:g} or {values[1]:g}, because the policy has "
                    f'reward="{self.declared}"; row {row} is {values[2]:.17g}'
                )

    def family_after(self, reward: NDArray[np.float64]) -> Family:
        return FAMILIES[self._family_name(self._values_after(reward))]

    def record(self, arm: NDArray[np.int64], reward: NDArray[np.float64]) -> bool:
        """Add the rewards; return whether their range has just more than doubled."""
        values = self._values_after(reward)
        if not self._values:
            write(self._origin, reward[0])
            write(self._range, reward[0])
        (low, high) = self.range()
        doubles = self.would_double_range(reward)
        centred = reward - self._origin
        terms = np.ones(len(arm)), centred, centred**2
        add(self._sums, np.array([np.bincount(arm, term, len(self._sums)) for term in terms]).T)
        write(self._range, (reward.min(initial=low), reward.max(initial=high)))
        write(self._values, values)
        write(self._family, list(FAMILIES).index(self._family_name(values)))
        return doubles

    def would_double_range(self, reward: NDArray[np.float64]) -> bool:
        low, high = self.range()
        return bool(
            reward.max(initial=high) - reward.min(initial=low) > RANGE_GROWTH * (high - low)
        )

    def range(self) -> tuple[float, float]:
        return self._range.item(0), self._range.item(1)

    def scale(self) -> RewardScale:
        family = self.family
        (low, high) = self.range()
        if family.n_values == 2:
            return RewardScale(family, low, high - low, low, high)
        if self.family_is_outdated:
            bounds = low, high
        elif self.declared == "binary" and low in (0, 1):
            bounds = 0.0, 1.0
        else:
            bounds = -math.inf, math.inf
        return RewardScale(family, self._origin.item(), 1.0, *bounds)

    def limits(self) -> tuple[float, float]:
        """The range of fitted values beyond which a curve is not believed."""
        return self.family.limits(*(self._range - self._origin).tolist())

    def totals(self) -> NDArray[np.float64]:
        """``[2, L]``: each arm's ``Σ 1`` and ``Σ y``."""
        (rows, total, _) = self._sums.T
        scale = self.scale()
        return np.array([rows, (total + rows * (self._origin - scale.origin)) / scale.span])

    def spread(self) -> float:
        """The standard deviation of all arms' rewards."""
        return deviation(*self._sums.sum(0).tolist())

    def units(self, device: torch.device) -> Tensor:
        """The centre and the size of a fitted value: a logit's are 0 and 1."""
        rows, total, _ = self._sums.sum(0).tolist()
        mean = total / rows if rows else 0.0
        return from_host(np.array(self.family.units(mean, self.spread())), device)

    def typical_precision(self) -> float:
        """Of a working response at the mean of all rewards."""
        rows, total = self.totals().sum(1)
        mean = torch.tensor(total / rows if rows else 0.0, dtype=torch.float64, device="cpu")
        return float(self.family.slope(self.family.fitted(mean)))

    def support_a_curve(self) -> NDArray[np.bool_]:
        """For each arm. Rare clicks begin as rewards that never vary."""
        return self.family.supports_a_curve(self.totals()) & bool(self.spread())

    def null_deviance(self, device: torch.device) -> Tensor:
        """Each arm's deviance, had its own mean been predicted for every 0/1 reward."""
        rows, wins = from_host(self.totals(), device)
        outcomes = torch.stack([wins, rows - wins]).clamp(min=0)
        return -2 * torch.xlogy(outcomes, outcomes / rows).nan_to_num(0.0).sum(0)

    def _invariants(self) -> Invariants:
        low, high = self.range()
        yield "the rewards' range is in order", low <= high
        yield "counts and sums of squares are at least 0", self._sums[:, ::2] >= 0
        yield "the number of values is a count", self._values.item() in range(MANY + 1)
        yield "the family is known", self._family.item() in range(len(FAMILIES))
        yield "a family of two values has seen two", self.family.n_values != 2 or low < high

    def _values_after(self, reward: NDArray[np.float64]) -> int:
        if (values := self._values.item()) >= MANY:
            return MANY
        known = self._range.tolist() if values else []
        return min(len({*known, *reward.tolist()}), MANY)

    def _family_name(self, values: int) -> str:
        name = "binary" if self.declared == "auto" else self.declared
        return name if values == FAMILIES[name].n_values else "real"

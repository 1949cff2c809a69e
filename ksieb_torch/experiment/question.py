"""What the user asks of a log, and what is told back about how it was read."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.means import for_all
from ksieb_torch.tables import TableError
from ksieb_torch.tables.messages import quoted

NONE = "none"
DROP = "drop"


@dataclass(frozen=True)
class Question:
    """Each field is the argument of ``compare_arms``, and the flag, of the same name."""

    arm: str = "arm"
    reward: str = "reward"
    propensity: str | float | None = None
    control: str | None = None
    unit: str | None = None
    time: str | None = None
    count: str | None = None
    keep: tuple[str, ...] = ()
    guardrails: tuple[str, ...] = ()
    missing_reward: str | float | None = None
    cap: float | None = None
    minimize: bool = False
    anytime: bool = False
    level: float = 0.95

    def __post_init__(self) -> None:
        if self.cap is not None and not (isinstance(self.cap, Real) and 0.5 <= self.cap <= 1):
            raise TableError(f"--cap takes a quantile from 0.5 to 1, such as 0.999; got {self.cap}")
        if self.blank_value is not None and not math.isfinite(self.blank_value):
            given = quoted(self.missing_reward)
            raise TableError(f"--missing-reward takes a number such as 0, or '{DROP}'; got {given}")

    @property
    def blank_value(self) -> float | None:
        """What a blank reward stands for, unless its row is left out."""
        if self.missing_reward is None or str(self.missing_reward).lower() == DROP:
            return None
        try:
            return float(self.missing_reward)
        except (TypeError, ValueError):
            return math.nan

    @property
    def sign(self) -> int:
        """Times a reward, it gives something of which more is better."""
        return -1 if self.minimize else 1


class Coverage(NamedTuple):
    """How sure the intervals from so many ``units`` must be."""

    level: float
    anytime: bool
    units: int

    def of(self, count: int = 1) -> float:
        """The level for each of ``count`` intervals that must hold together."""
        return Confidence(for_all(self.level, count), self.anytime).of_one_look(self.units)


@dataclass
class Remarks:
    """A note tells a decision. A warning's first sentence is the doubt, and the rest its remedy."""

    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    withheld: bool = False

    def withhold(self, warning: str) -> None:
        """Warn of something that leaves no comparison safe until the user settles it."""
        self.warnings.append(warning)
        self.withheld = True

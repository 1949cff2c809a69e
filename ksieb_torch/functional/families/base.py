"""What a reward family is."""

from typing import NamedTuple, Protocol

from torch import Tensor


class Doubt(NamedTuple):
    """What tells how well each arm is known as a whole."""

    noise: Tensor
    apart: Tensor
    """The variance by which the prior lets an arm's fitted value differ from the others'."""
    totals: Tensor
    """``[2, L]``: each arm's ``Σ 1`` and ``Σ y``."""


class Family(Protocol):
    """How a reward varies about its mean, and the scale on which that mean is *fitted*.

    Every fit is weighted least squares. A family takes part by turning a reward ``y`` into a
    *working response* and its *precision*, which stand for the likelihood near a fitted value.
    """

    two_valued: bool
    """Whether ``y`` is 0 or 1. Its noise then follows from its mean, and is not estimated."""
    guess: tuple[float, float, float]
    """How much arms may differ by their levels, slopes and surfaces, as fitted variances."""

    def mean(self, fitted: Tensor) -> Tensor: ...

    def slope(self, fitted: Tensor) -> Tensor:
        """The derivative of :meth:`mean`."""

    def fitted(self, mean: Tensor) -> Tensor:
        """A finite value from which Newton's method can start towards this mean."""

    def linearise(self, fitted: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The precision and the working response."""

    def information(self, fitted: Tensor, factor: Tensor) -> Tensor:
        """What a row is worth, beside one shown first, at a position with this ``factor``."""

    def mode(self, fitted: Tensor, variance: Tensor, y: Tensor) -> Tensor:
        """Where to linearise a new row, whose ``fitted`` value has this ``variance``."""

    def deviance(self, fitted: Tensor, y: Tensor) -> Tensor: ...

    def hope(self, fitted: Tensor, variance: Tensor, doubt: Doubt, optimism: float) -> Tensor:
        """``fitted [L, B]`` plus a bonus for doubt."""


class RewardScale(NamedTuple):
    """Between users' rewards and a family's ``y``: ``reward = offset + span·y``."""

    family: Family
    offset: float
    span: float
    low: float
    high: float
    """With ``low``, the range in which a mean reward must lie. It may be infinite."""

    def y(self, reward: Tensor) -> Tensor:
        return (reward - self.offset) / self.span

    def reward(self, fitted: Tensor) -> Tensor:
        return (self.offset + self.span * self.family.mean(fitted)).clamp(self.low, self.high)

    def slope(self, fitted: Tensor) -> Tensor:
        return self.span * self.family.slope(fitted)

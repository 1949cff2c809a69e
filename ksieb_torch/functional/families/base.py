"""What a reward family is."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor


class ArmEvidence(NamedTuple):
    """What tells how well each arm is known as a whole."""

    noise: Tensor
    between_arms: Tensor
    """The variance by which the prior lets an arm's fitted value differ from the others'."""
    totals: Tensor
    """``[2, L]``: each arm's ``Σ 1`` and ``Σ y``."""


class Family(Protocol):
    """How a reward varies about its mean, and the scale on which that mean is *fitted*.

    Every fit is weighted least squares. A family takes part by turning a reward ``y`` into a
    *working response* and its *precision*, which stand for the likelihood near a fitted value.
    """

    n_values: float
    """How many different rewards it allows."""
    known_noise: bool
    """Whether the noise follows from the mean, and so is not estimated."""
    is_least_squares: bool
    """Whether the working response is the same at any fitted value, so that one step is exact."""
    guess: tuple[float, float, float]
    """How much arms may differ by their intercepts, slopes and surfaces, as fitted variances."""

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

    def ucb(self, fitted: Tensor, variance: Tensor, arms: ArmEvidence, optimism: float) -> Tensor:
        """The upper confidence bound on ``fitted [L, B]``."""

    def limits(self, least: float, most: float) -> tuple[float, float]:
        """The fitted values that can be believed, if ``y`` has been seen in this range."""

    def units(self, mean: float, spread: float) -> tuple[float, float]:
        """The centre and the size of a fitted value, if ``y`` has this mean and spread."""

    def telling_rows(self, totals: NDArray[np.float64]) -> NDArray[np.float64]:
        """For each arm, from its ``Σ 1`` and ``Σ y``: how many rows tell it from another."""

    def supports_a_curve(self, totals: NDArray[np.float64]) -> NDArray[np.bool_]:
        """For each arm, from its ``Σ 1`` and ``Σ y``."""


class Working(NamedTuple):
    """Rows as weighted least squares learns them."""

    response: Tensor
    precision: Tensor


def working_response(
    family: Family,
    y: Tensor,
    fitted: Tensor,
    offset: Tensor | float = 0.0,
    position_factor: Tensor | None = None,
    variance: Tensor | None = None,
) -> Working:
    """``η + (y - mean(η))/mean′(η) - offset``, with the precision ``mean′(η)``.

    ``η`` is ``fitted + offset`` or, given its ``variance``, its posterior mode after the row.
    """
    total = fitted + offset
    seen = None if position_factor is None else family.information(total, position_factor)
    if variance is not None:
        total = family.mode(total, variance if seen is None else variance * seen, y)
    precision, response = family.linearise(total, y)
    return Working(response - offset, precision if seen is None else precision * seen)


class RewardScale(NamedTuple):
    """Between users' rewards and a family's ``y``: ``reward = origin + span·y``."""

    family: Family
    origin: float
    span: float
    low: float
    high: float
    """With ``low``, the range in which a mean reward must lie. It may be infinite."""

    def y(self, reward: Tensor) -> Tensor:
        return (reward - self.origin) / self.span

    def reward(self, fitted: Tensor) -> Tensor:
        return (self.origin + self.span * self.family.mean(fitted)).clamp(self.low, self.high)

    def slope(self, fitted: Tensor) -> Tensor:
        return self.span * self.family.slope(fitted)

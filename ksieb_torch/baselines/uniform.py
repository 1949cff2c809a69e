"""Choosing at random."""

from torch import Tensor

from ksieb_torch.baselines.base import Baseline, BaselineModel
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.epsilon_greedy import EpsilonGreedy
from ksieb_torch.nn.component import zeros


class Indifference(BaselineModel):
    _scores: Tensor

    def __init__(self, n_features: int, n_arms: int) -> None:
        super().__init__(n_features, n_arms)
        self._keep_per_arm("scores", zeros(), n_arms)

    def scores(self, x: Tensor) -> Scores:
        return Scores.certain(self._scores[..., None, :].expand(*x.shape[:-1], -1))


class Uniform(Baseline):
    """Gives every allowed arm the same chance, and learns nothing. Its propensities are exact.

    Args:
        n_features: The width of ``x``.
        n_arms: At least 2.
        seed: Fixes every draw. By default it is taken from torch's global generator.

    Raises:
        ValueError: If a number is out of range.

    >>> Uniform(n_features=1, n_arms=4).act([0.0]).propensity.item()
    0.25
    """

    def __init__(self, n_features: int, n_arms: int, *, seed: int | None = None) -> None:
        super().__init__(Indifference(n_features, n_arms), EpsilonGreedy(), 0.0, seed)

"""Generated problems with a known truth, for the regret and coverage benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit


def _alternating(u: np.ndarray) -> np.ndarray:
    return (-1.0) ** np.arange(u.shape[-1])


# Each takes the arms' standardised indices [n, L] to their mean rewards.
LINKS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "paper": lambda u: 0.5 + _alternating(u) * (0.1 + 0.4 * np.tanh(u)),
    "common": lambda u: 0.6 + 0.4 * np.tanh(u),
    "even": lambda u: np.exp(-(u**2)),
    "wave": lambda u: 0.5 * np.sin(2 * u),
    "square": lambda u: 0.25 * u**2,
    "kink": lambda u: 0.5 * np.maximum(u, 0),
    "steep": lambda u: 0.5 * np.tanh(4 * u),
    "logistic": lambda u: expit(1.5 * u),
    "clicks 12%": lambda u: expit(-2.5 + 1.2 * u),
    "clicks 2%": lambda u: expit(-4.1 + 0.7 * u),
    "clicks 1%": lambda u: expit(-4.85 + 0.7 * u),
    "flat": lambda u: 0 * u,
}


class Problem(NamedTuple):
    x: np.ndarray
    means: np.ndarray
    rewards: np.ndarray
    directions: np.ndarray


@dataclass(frozen=True)
class Design:
    n_features: int = 5
    noise: float = 0.1
    link: str = "paper"
    features: str = "normal"
    errors: str = "normal"
    n_arms: int = 2
    batch_size: int = 1

    def draw(self, n_rows: int, seed: int) -> Problem:
        """Rows, and each arm's reward at each, with directions drawn from the seed."""
        generator = np.random.default_rng([seed, 1])
        directions = generator.standard_normal((self.n_arms, self.n_features))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        white = self._white_features(generator, n_rows)
        mixing, offset = np.eye(self.n_features), 0.0
        if self.features == "correlated":
            lags = np.abs(np.subtract.outer(*2 * [np.arange(self.n_features)]))
            mixing = np.linalg.cholesky(0.7**lags).T
        elif self.features == "shifted":
            mixing, offset = np.diag(np.geomspace(0.5, 2, self.n_features)), 100.0
        loadings = mixing @ directions.T
        means = LINKS[self.link](white @ (loadings / np.linalg.norm(loadings, axis=0)))
        rewards = self._rewards(generator, means, white)
        return Problem(white @ mixing + offset, means, rewards, directions)

    def _white_features(self, generator: np.random.Generator, n_rows: int) -> np.ndarray:
        shape = n_rows, self.n_features
        if self.features == "uniform":
            return generator.uniform(-(3**0.5), 3**0.5, shape)
        if self.features == "skewed":
            return generator.exponential(size=shape) - 1
        return generator.standard_normal(shape)

    def _rewards(
        self, generator: np.random.Generator, means: np.ndarray, white: np.ndarray
    ) -> np.ndarray:
        shape = len(means), 1
        if self.errors == "binary":
            return (generator.random(shape) < means).astype(float)
        if self.errors == "heavy":
            return means + self.noise * generator.standard_t(3, shape) / 3**0.5
        spread = 0.25 + np.abs(white[:, :1]) if self.errors == "varying" else 1.0
        return means + self.noise * spread * generator.standard_normal(shape)


def play(policy, problem: Problem, start: int, stop: int, batch_size: int) -> np.ndarray:
    """The arms that ``policy`` pulls in these rounds, learning as it goes."""
    pulled = []
    for first in range(start, stop, batch_size):
        rows = np.arange(first, min(first + batch_size, stop))
        arm, propensity, *_ = policy.act(problem.x[rows])
        arm = np.asarray(arm)
        policy.update(problem.x[rows], arm, problem.rewards[rows, arm], propensity)
        pulled.append(arm)
    return np.concatenate(pulled)


def regret(policy, problem: Problem, batch_size: int, start: int = 0) -> float:
    """What ``policy`` loses to the best arm of each round, from ``start`` to the end."""
    means, arms = problem.means[start:], play(policy, problem, start, len(problem.x), batch_size)
    return float((means.max(1) - means[np.arange(len(arms)), arms]).sum())

"""The tables and simulations on which regret is measured."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from designs import Design, Problem
from real_tables import labelled
from scipy.special import expit

TABLES = ("rice", "eeg", "magic04", "shuttle", "pendigits", "occupancy")
OTHERS = ("banknote", "wine", "adult", "mushroom", "digits")
OTHERS += ("18 in eeg", "20 in digits", "24 in magic04", "26 in pendigits")
EMBEDDINGS = ("clinc", "26 in clinc")


def table(folder: Path, name: str, rounds: int, seed: int) -> Problem:
    x, labels = labelled(folder, name)
    rows = np.random.default_rng(seed).permutation(len(x))[:rounds]
    paid = np.eye(labels.max() + 1)[labels[rows]]
    return Problem(x[rows], paid, paid, np.empty(0))


def clicks(
    n_features: int, n_arms: int, sizes: tuple[float, ...], rounds: int, seed: int
) -> Problem:
    """``sizes``: the logit's mean, and its spread by a shared index, an own one, and levels."""
    generator, (mean, shared, own, level) = np.random.default_rng(seed), sizes
    x, _, _, directions = Design(n_features, n_arms=n_arms + 1).draw(rounds, seed)
    indices, levels = x @ directions.T, generator.normal(size=n_arms)
    rates = expit(mean + shared * indices[:, :1] + own * indices[:, 1:] + level * levels)
    return Problem(x, rates, 1.0 * (generator.random(rates.shape) < rates), directions[1:])


def sum_and_product(x: np.ndarray) -> np.ndarray:
    a, b, c, d, _ = x.T
    return np.c_[np.tanh(a) + 0.5 * np.sin(2 * b), np.tanh(c) * np.tanh(d + 0.5)]


def ring(x: np.ndarray) -> np.ndarray:
    a, b, c, d, e = x.T
    return np.c_[np.exp(-(a**2 + b**2) / 2), 0.3 + 0.2 * c + 0.1 * d * e]


def two_directions(truth: Callable[[np.ndarray], np.ndarray], seed: int) -> Problem:
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(3000, 5))
    return Problem(x, truth(x), truth(x) + 0.2 * generator.normal(size=(3000, 2)), np.empty(0))


def along_indices(
    link: Callable[[np.ndarray], np.ndarray], size: tuple[int, int, int], noise: float, seed: int
) -> Problem:
    """``size``: the rounds, the features and the arms."""
    rounds, n_features, n_arms = size
    x, _, _, directions = Design(n_features, n_arms=n_arms).draw(rounds, seed)
    means = link(x @ directions.T)
    errors = np.random.default_rng(seed).normal(size=means.shape)
    return Problem(x, means, means + noise * errors, directions)


def straight(u: np.ndarray) -> np.ndarray:
    return u / 2


def nearly_straight(u: np.ndarray) -> np.ndarray:
    return np.tanh(0.3 * u) / 0.6


# Each takes a seed to a problem; then come the batch size and the number of seeds.
SIMULATIONS = {
    "paper, d = 5, σ = 0.05": (partial(Design(5, 0.05).draw, 1000), 1, 30),
    "paper, d = 2, σ = 0.05": (partial(Design(2, 0.05).draw, 1000), 1, 30),
    "paper, d = 5, σ = 0.2": (partial(Design(5, 0.2).draw, 1000), 1, 30),
    "even link, d = 5, σ = 0.1": (partial(Design(5, 0.1, "even").draw, 1000), 1, 30),
    "long run": (partial(along_indices, np.tanh, (100_000, 8, 5), 0.2), 50, 6),
    "straight, σ = 0.1": (partial(along_indices, straight, (2000, 5, 3), 0.1), 1, 16),
    "straight, σ = 1": (partial(along_indices, straight, (10_000, 16, 8), 1.0), 20, 12),
    "nearly straight": (partial(along_indices, nearly_straight, (20_000, 8, 4), 0.2), 50, 12),
    "clicks, 4 arms": (partial(clicks, 16, 4, (-4.2, 0, 0.8, 0), 40_000), 50, 24),
    "clicks, 40 similar arms": (partial(clicks, 12, 40, (-3.8, 1, 0.3, 0.4), 60_000), 200, 24),
    "clicks, 500 arms": (partial(clicks, 5, 500, (-2, 0, 1, 1), 20_000), 500, 24),
    "two directions: sum and product": (partial(two_directions, sum_and_product), 20, 8),
    "two directions: ring": (partial(two_directions, ring), 20, 8),
}

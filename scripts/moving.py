"""Equal arms and idle features, where the world moves and users return."""

import numpy as np
from claims import covered
from scipy.special import expit

from ksieb_torch import KSiege

DIRECTION = np.array([0.8, 0.6, 0.0, 0.0])
STEPS, BATCH = 40, 100
# Each has the mean reward at an index and a time from 0 to 1, and the kind of noise.
WORLDS = {
    "still": (lambda u, time: np.tanh(u), "normal"),
    "still, with counts": (lambda u, time: np.exp(0.6 * u - 0.5), "counts"),
    "still, with clicks": (lambda u, time: expit(u - 1), "clicks"),
    "a trend of 2σ": (lambda u, time: np.tanh(u) + time, "normal"),
    "a jump of σ": (lambda u, time: np.tanh(u) + 0.5 * (time > 0.5), "normal"),
    "four days and nights": (lambda u, time: np.tanh(u) + 0.4 * np.sin(25 * time), "normal"),
    "clicks, a trend of 2 logits": (lambda u, time: expit(u - 2 + 2 * time), "clicks"),
}


def paid(mean: np.ndarray, noise: str, generator: np.random.Generator) -> np.ndarray:
    if noise == "clicks":
        return generator.random(len(mean)) < mean
    if noise == "counts":
        return generator.poisson(mean * generator.exponential(size=len(mean)))
    return mean + 0.5 * generator.normal(size=len(mean))


def played(world: str, seed: int, growth: float = 0.0) -> KSiege:
    """Two equal arms. The first idle feature grows by ``growth`` deviations in all."""
    mean, noise = WORLDS[world]
    generator = np.random.default_rng(seed)
    policy = KSiege(4, 2, seed=seed)
    for time in np.linspace(0, 1, STEPS):
        x = generator.normal(size=(BATCH, 4))
        x[:, 2] += growth * time
        arm, propensity, _ = policy.act(x)
        policy.update(x, arm, paid(mean(x @ DIRECTION, time), noise, generator), propensity)
    return policy


def equal_arms(world: str, seed: int) -> list[float]:
    """The coverage of their difference, and of their rewards now; and whether the level woke."""
    policy = played(world, seed)
    x = np.random.default_rng([seed, 1]).normal(size=(50, 4))
    now = WORLDS[world][0](x @ DIRECTION, 1.0)[:, None]
    difference = covered(policy.difference_interval(x, 0, 1), np.zeros(len(x)))
    return [difference, covered(policy.reward_interval(x), now), policy.health().level != 0]


def named(policy: KSiege) -> np.ndarray:
    """For each feature, the share of the arms that name it as a driver."""
    region = policy.index_interval()
    return ((region.lower > 0) | (region.upper < 0)).double().mean(0).numpy()


def growing_feature(seed: int) -> list[float]:
    """The shares named: of the feature that grows with time, and of the true drivers."""
    shares = named(played("a jump of σ", seed, growth=3.0))
    return [shares[2], shares[:2].mean()]


def returning_users(seed: int) -> list[float]:
    """The same, where 400 users with habits of their own each come ten times."""
    generator = np.random.default_rng(seed)
    policy = KSiege(context={"user": "id", "x": 4}, n_arms=2, seed=seed)
    features = generator.normal(size=(400, 4))
    means = np.tanh(features @ DIRECTION) + 0.5 * generator.normal(size=400)
    for _ in range(STEPS):
        user = generator.integers(400, size=BATCH)
        x = {"user": user, "x": features[user]}
        arm, propensity, _ = policy.act(x)
        policy.update(x, arm, paid(means[user], "normal", generator), propensity)
    shares = named(policy)
    return [shares[2:].mean(), shares[:2].mean()]

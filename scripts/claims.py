"""One run of each check on clicks, real tables and messy logs, for the coverage benchmark."""

from pathlib import Path

import numpy as np
import pandas as pd
from designs import Design, Problem, play, regret
from real_tables import indicators, labelled
from scipy.special import expit

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.baselines import LinUCB

NOISE_KINDS = ("normal", "skewed", "counts", "rare flags")
LOGS = {"hillstrom": ("hillstrom.csv", "segment", "visit", "spend conversion")}
# Each takes a standardised index to a click rate.
CLICK_LINKS = {
    "a floor and a ceiling": lambda u: 0.03 + 0.3 * expit(3 * u),
    "a bump": lambda u: 0.05 + 0.3 * np.exp(-(u**2)),
    "a hinge": lambda u: (0.04 + 0.15 * np.maximum(u, 0)).clip(max=0.9),
}


def starred(policy, **options) -> np.ndarray:
    region = policy.index_interval(**options)
    return ((region.lower > 0) | (region.upper < 0)).numpy()


def covered(band, truth: np.ndarray) -> float:
    return float(((band.lower.numpy() <= truth) & (truth <= band.upper.numpy())).mean())


def planted_noise(folder: Path, name: str, seed: int) -> np.ndarray:
    """For each arm that shows a direction: which noise is starred, and what share of the rest."""
    generator = np.random.default_rng(seed)

    def with_noise(x: np.ndarray) -> np.ndarray:
        n = len(x)
        kinds = generator.normal(size=n), generator.lognormal(size=n), generator.poisson(2, n)
        return np.column_stack([x, *kinds, generator.random(n) < 0.03])

    if name in LOGS:
        file, arm, reward, outcomes = LOGS[name]
        log = pd.read_csv(folder / file).sample(20_000, random_state=seed)
        arms, rewards = pd.factorize(log.pop(arm))[0], log.pop(reward).to_numpy()
        x = with_noise(indicators(log.drop(columns=outcomes.split())))
        policy = KSiege(x.shape[1], arms.max() + 1, seed=seed)
        policy.update(x, arms, rewards, np.full(len(x), 1 / policy.n_arms))
    else:
        x, labels = labelled(folder, name)
        rows = generator.permutation(len(x))[:3000]
        x, paid = with_noise(x[rows]), np.eye(labels.max() + 1)[labels[rows]]
        policy = KSiege(x.shape[1], paid.shape[1], seed=seed)
        play(policy, Problem(x, paid, paid, np.empty(0)), 0, len(x), 30)
    stars = starred(policy)[policy.index_interval().identified.numpy()]
    real, noise = np.split(stars, [-len(NOISE_KINDS)], 1)
    return np.column_stack([noise, real.mean(1)])


def true_drivers(link: str, seed: int) -> list[float]:
    """Of 6 features, 3 drive each arm. The shares of those and the others starred, and coverage."""
    generator, drivers = (
        np.random.default_rng(seed),
        np.array([[1, 1, 1, 0, 0, 0], [0, 0, 1, 1, 1, 0]]),
    )
    directions = drivers * generator.choice([-1, 1], drivers.shape) / 3**0.5
    x = generator.normal(size=(12_500, 6))
    rates, policy = CLICK_LINKS[link](x @ directions.T), KSiege(6, 2, seed=seed)
    play(
        policy, Problem(x, rates, generator.random(rates.shape) < rates, directions), 0, 12_000, 100
    )
    stars, coverage = starred(policy), covered(policy.reward_interval(x[12_000:]), rates[12_000:])
    return [stars[drivers > 0].mean(), stars[drivers == 0].mean(), coverage]


def wide_ranker(seed: int) -> float:
    """Coverage at all 20 candidates, after 24,000 requests with 128 features."""
    generator, ranker = np.random.default_rng(seed), KSiegeRanker(128, seed=seed)
    taste = generator.normal(size=128)
    for _ in range(150):
        x = generator.standard_normal((160, 20, 128), np.float32)
        rate, decision = expit(0.9 * x @ taste / np.linalg.norm(taste) - 5), ranker.act(x)
        click = generator.random(160) < rate[np.arange(160), decision.arm.numpy()]
        ranker.update(x, decision.arm, click, decision.propensity)
    return covered(ranker.reward_interval(x), rate)


def sorted_log(key: str, seed: int) -> float:
    """Coverage after one update of 60,000 clicks, sorted by ``key``."""
    problem = Design(link="clicks 12%", errors="binary", n_arms=3).draw(62_000, seed)
    x, arm = problem.x[:60_000], np.random.default_rng(seed).integers(3, size=60_000)
    click = problem.rewards[np.arange(60_000), arm]
    order = np.argsort({"reward": click, "arm": arm, "a feature": x[:, 0]}[key], kind="stable")
    policy = KSiege(5, 3, seed=seed)
    policy.update(x[order], arm[order], click[order], np.full(60_000, 1 / 3))
    return covered(policy.reward_interval(problem.x[60_000:]), problem.means[60_000:])


def watched(clicks: bool, seed: int) -> list[float]:
    """Two equal arms, at 40 looks. Three figures for loadings, then three for differences.

    How often the plain and the anytime intervals ever exclude a true zero, and their widths' ratio.
    """
    generator, policy = np.random.default_rng(seed), KSiege(4, 2, seed=seed, epsilon=0.2)
    x, probes = generator.normal(size=(4000, 4)), generator.normal(size=(10, 4))
    means = np.repeat(expit(x[:, :1] + x[:, 1:2] - 1), 2, 1)
    noisy = means + 0.15 * generator.normal(size=means.shape)
    problem = Problem(x, means, generator.random(means.shape) < means if clicks else noisy, probes)
    questions = policy.index_interval, lambda **how: policy.difference_interval(probes, 0, 1, **how)
    ever = [[False, False], [False, False]]
    for look in range(1, 41):
        play(policy, problem, policy.rounds, 100 * look, 50)
        answers = [[ask(anytime=anytime) for anytime in (False, True)] for ask in questions]
        for seen, pair in zip(ever, answers, strict=True):
            for kind, answer in enumerate(pair):
                seen[kind] = seen[kind] | ((answer.lower > 0) | (answer.upper < 0)).numpy()
    ever[0] = [stars[:, 2:] for stars in ever[0]]
    ratios = [
        ((wide.upper - wide.lower) / (one.upper - one.lower)).median() for one, wide in answers
    ]
    return [*np.mean(ever[0], (1, 2)), float(ratios[0]), *np.mean(ever[1], 1), float(ratios[1])]


def late_feature(clicks: bool, seed: int) -> list[float]:
    """Our regret and LinUCB's over 20,000 rounds, once a flag starts to vary at round 100,000."""
    generator, old = np.random.default_rng(seed), 100_000
    x, _, _, directions = Design(n_arms=3).draw(old + 20_000, seed)
    flag = (generator.random(len(x)) < 0.3) * (np.arange(len(x)) >= old)
    means = expit(2 * (x @ directions.T + np.outer(flag, [1.5, 0, -1.5])) - 1)
    noisy = means + 0.1 * generator.normal(size=means.shape)
    rewards = 1.0 * (generator.random(means.shape) < means) if clicks else noisy
    problem, regrets = Problem(np.c_[x, flag], means, rewards, directions), []
    for player in (
        KSiege(6, 3, seed=seed),
        LinUCB(6, 3, 0.25, seed=seed),
    ):
        play(player, problem, 0, old, 500)
        regrets.append(regret(player, problem, 100, old))
    return regrets


def wild_rows(clicks: bool, seed: int) -> list[float]:
    """Regret with 99999 in three columns of one row in 500, and without."""
    design = Design(6, 0.1, "logistic", errors="binary" if clicks else "normal", n_arms=3)
    clean = design.draw(6000, seed)
    wild = clean._replace(x=clean.x.copy())
    wild.x[np.random.default_rng(seed).random(6000) < 0.002, :3] = 99999
    return [regret(KSiege(6, 3, seed=seed), problem, 20) for problem in (wild, clean)]

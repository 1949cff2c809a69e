"""Measure the reward intervals of policies that learn from long slates.

    python scripts/benchmark_slates.py --positions 2 5 30 48 100 --seeds 8 --data ../shared/data

For each number of positions and kind of reward, it prints how often the 95% intervals hold the true
reward when shown first, at the choices that a fresh slate shows. That is given over all designs and
for each. Then come the median run's estimate over the truth, relative error and width.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
from real_tables import labelled, standardised
from scipy.special import expit

from ksieb_torch import KSiege, KSiegeRanker

D = 8
BATCH = 50
KINDS = ("real", "0/1", "revenue")
DESIGNS = ("feed", "grid", "unordered", "ceiling", "arms", "embeddings")


def factors(design: str, k: int, random: np.random.Generator) -> np.ndarray:
    position = np.arange(k)
    if design == "unordered":
        return np.r_[1.0, random.uniform(0.1, 1.2, k - 1)]
    if design == "grid":
        row, column = np.divmod(position, 6)
        return 0.85**row * np.array([1.0, 1.2, 0.9, 0.5, 0.4, 0.7])[column]
    return (1 + position) ** (-1.0 if design == "embeddings" else -0.5)


def paid(kind: str, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    if kind == "real":
        return mean + random.normal(0, 0.2, mean.shape)
    clicks = random.random(mean.shape) < mean
    return clicks * random.gamma(4, 1 / 4, mean.shape) if kind == "revenue" else clicks


def run(design: str, k: int, kind: str, slates: int, seed: int, data: Path) -> list[float]:
    random = np.random.default_rng([seed, k, KINDS.index(kind), DESIGNS.index(design)])
    seen = factors(design, k, random)
    n_choices = max(3 * k, 10) if design != "arms" else k + 5
    taste = random.normal(size=(D, n_choices if design == "arms" else 1))
    taste = (taste + 2 * taste[:, :1]) / np.linalg.norm(taste + 2 * taste[:, :1], axis=0)
    items = standardised(labelled(data, "clinc")[0][:, :D]) if design == "embeddings" else None
    policy = KSiege(D, n_choices, seed=seed) if design == "arms" else KSiegeRanker(D, seed=seed)
    for _ in range(slates // BATCH + 1):
        if design == "arms":
            x = random.normal(size=(BATCH, D))
        elif items is None:
            x = random.normal(size=(BATCH, n_choices, D))
        else:
            x = items[random.integers(len(items), size=(BATCH, n_choices))]
        arm, propensity = policy.slate(x, k)
        index = (x @ taste).reshape(BATCH, n_choices)
        rate = 0.03 + 0.3 * expit(3 * index - 3) if design == "ceiling" else expit(index - 2.5)
        truth = np.take_along_axis(rate, arm.numpy(), 1)
        if policy.rounds < slates * k:
            policy.update(x, arm, paid(kind, seen * truth, random), propensity)
    band = policy.reward_interval(x)
    estimate, lower, upper = (one.gather(1, arm).numpy() for one in vars(band).values())
    return [
        np.mean((lower <= truth) & (truth <= upper)),
        estimate.mean() / truth.mean(),
        np.abs(estimate - truth).mean() / truth.mean(),
        np.median(upper - lower),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--positions", type=int, nargs="+", default=[2, 5, 30, 48, 100])
    parser.add_argument("--designs", nargs="+", default=DESIGNS, choices=DESIGNS)
    parser.add_argument("--rewards", nargs="+", default=KINDS, choices=KINDS)
    parser.add_argument("--slates", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--data", type=Path, help="the folder of the real tables")
    options = parser.parse_args()
    designs = [one for one in options.designs if options.data or one != "embeddings"]
    print("| k | Rewards | Coverage |", " | ".join(designs), "| Estimate / truth | Error | Width |")
    for k, kind in product(options.positions, options.rewards):
        jobs = product(designs, range(options.seeds))
        runs = [run(design, k, kind, options.slates, seed, options.data) for design, seed in jobs]
        table = np.reshape(runs, (len(designs), options.seeds, -1)).mean(1)
        figures = table[:, 0].mean(), *table[:, 0], *np.median(runs, 0)[1:]
        cells = k, kind, *(f"{figure:.3f}" for figure in figures)
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()

"""Mistakes on real tables and regret in simulations, beside LinUCB and Vowpal Wabbit.

python scripts/benchmark_regret.py DATA_FOLDER [tables] [others] [embeddings] [simulations]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from claims import covered
from designs import Design, Problem, regret
from parallel import run_all
from peers import VowpalSquareCB
from real_tables import labelled, standardised
from scipy.special import expit

from ksieb_torch import EpsilonSchedule, KSiege
from ksieb_torch.baselines import LinUCB

ALPHAS = (0.1, 0.25, 1.0)
FRESH = 300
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


# Each takes a seed to a problem; then come the batch size and the number of seeds.
SIMULATIONS = {
    "paper, d = 5, σ = 0.05": (partial(Design(5, 0.05).draw, 1000), 1, 30),
    "paper, d = 2, σ = 0.05": (partial(Design(2, 0.05).draw, 1000), 1, 30),
    "paper, d = 5, σ = 0.2": (partial(Design(5, 0.2).draw, 1000), 1, 30),
    "even link, d = 5, σ = 0.1": (partial(Design(5, 0.1, "even").draw, 1000), 1, 30),
    "clicks, 4 arms": (partial(clicks, 16, 4, (-4.2, 0, 0.8, 0), 40_000), 50, 24),
    "clicks, 40 similar arms": (partial(clicks, 12, 40, (-3.8, 1, 0.3, 0.4), 60_000), 200, 24),
    "clicks, 500 arms": (partial(clicks, 5, 500, (-2, 0, 1, 1), 20_000), 500, 96),
    "two directions: sum and product": (partial(two_directions, sum_and_product), 20, 8),
    "two directions: ring": (partial(two_directions, ring), 20, 8),
}


def regrets(draw: Callable[[int], Problem], batch_size: int, seed: int, squarecb: bool) -> list:
    """Ours on the raw features, then the peers' on standardised ones."""
    problem = draw(seed)
    size, scaled = (problem.x.shape[1], problem.means.shape[1]), standardised(problem.x)
    if squarecb:
        policy, peers = (
            KSiege(*size, seed=seed, explorer="squarecb"),
            [VowpalSquareCB(size[1], seed)],
        )
    else:
        policy = KSiege(*size, seed=seed)
        peers = [LinUCB(*size, alpha, epsilon=EpsilonSchedule(), seed=seed) for alpha in ALPHAS]
    ours, coverage = regret(policy, problem, batch_size), np.nan
    if len(np.unique(problem.means)) > 2:
        x, means, *_ = draw(seed + 1000) if not len(problem.directions) else problem
        coverage = covered(policy.reward_interval(x[-FRESH:]), means[-FRESH:])
    return [
        coverage,
        ours,
        *(regret(peer, problem._replace(x=scaled), batch_size) for peer in peers),
    ]


def report(name: str, work: tuple, arguments: argparse.Namespace) -> float:
    draw, batch_size, seeds = work
    batch_size = max(batch_size, arguments.least_batch)
    first, count = arguments.first_seed, min(seeds, arguments.most_seeds)
    jobs = [(draw, batch_size, first + seed, arguments.squarecb) for seed in range(count)]
    results = np.array(run_all(regrets, jobs, arguments.workers, name))
    coverage, ours, *peers = results.mean(0)
    error = results[:, 1].std(ddof=1) / count**0.5
    cells = f"{ours:.1f} ± {error:.1f} | {min(peers):.1f} | {ours / min(peers):.2f}"
    print(f"| {name} | {cells} | {'' if np.isnan(coverage) else f'{coverage:.2f}'} |", flush=True)
    return ours / min(peers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "parts", nargs="*", default=["tables", "others", "embeddings", "simulations"]
    )
    parser.add_argument("--squarecb", action="store_true", help="our SquareCB beside VW's")
    parser.add_argument("--least-batch", type=int, default=1, help="larger batches run sooner")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--most-seeds", type=int, default=100)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()

    # The names, the rounds, the batch size and the number of seeds.
    groups = {
        "tables": (TABLES, 3000, 1, 4),
        "others": (OTHERS, 2000, 10, 4),
        "embeddings": (EMBEDDINGS, 3000, 20, 2),
    }
    peer = "VW" if arguments.squarecb else "LinUCB"
    print(f"| Work | KSiege | {peer} | Ratio | Reward coverage |\n|---|---|---|---|---|")
    for part in arguments.parts:
        if part == "simulations":
            for name, work in SIMULATIONS.items():
                report(name, work, arguments)
            continue
        names, rounds, *rest = groups[part]
        works = {name: (partial(table, arguments.data, name, rounds), *rest) for name in names}
        ratios = [report(name, work, arguments) for name, work in works.items()]
        print(f"| geometric mean | | | {np.exp(np.log(ratios).mean()):.2f} | |")


if __name__ == "__main__":
    main()

"""Mistakes on real tables and regret in simulations, beside LinUCB.

python scripts/benchmark_regret.py DATA_FOLDER
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from designs import Design, Problem, play
from parallel import run_all
from scipy.io import arff

from ksieb_torch import EpsilonSchedule, KSiege

TABLES = {
    "rice": "rice.arff",
    "eeg": "eeg.arff",
    "magic04": "magic04.data",
    "shuttle": "shuttle.csv",
    "pendigits": "pendigits.tra",
    "occupancy": "occupancy.txt",
}
# The design, its rounds and its seeds.
SIMULATIONS = {
    "paper, d = 5, σ = 0.05": (Design(5, 0.05), 1000, 30),
    "paper, d = 2, σ = 0.05": (Design(2, 0.05), 1000, 30),
    "paper, d = 5, σ = 0.2": (Design(5, 0.2), 1000, 30),
    "even link, d = 5, σ = 0.1": (Design(5, 0.1, "even"), 1000, 30),
    "2% clicks, d = 16, 4 arms": (
        Design(16, link="clicks 2%", errors="binary", n_arms=4, batch_size=50),
        40_000,
        8,
    ),
}


class LinUCB:
    """Disjoint LinUCB with an intercept and a ridge of 1, under the paper's ε schedule."""

    def __init__(self, n_features: int, n_arms: int, alpha: float, seed: int) -> None:
        self.inverse = np.tile(np.eye(n_features + 1), (n_arms, 1, 1))
        self.target = np.zeros((n_arms, n_features + 1))
        self.alpha, self.rounds, self.generator = alpha, 0, np.random.default_rng([seed, 2])

    def act(self, x: np.ndarray) -> tuple[np.ndarray, None]:
        rows, n_arms = np.insert(x, 0, 1.0, axis=1), len(self.target)
        solved = rows @ self.inverse
        scores = (solved * self.target[:, None]).sum(-1) + self.alpha * (solved * rows).sum(
            -1
        ) ** 0.5
        best = (scores + 1e-12 * self.generator.random(scores.shape)).argmax(0)
        other = (best + self.generator.integers(1, n_arms, len(x))) % n_arms
        explores = self.generator.random(len(x)) < EpsilonSchedule()(self.rounds + 1)
        return np.where(explores, other, best), None

    def update(self, x: np.ndarray, arm: np.ndarray, reward: np.ndarray, _: None) -> None:
        for row, a, y in zip(np.insert(x, 0, 1.0, axis=1), arm, reward, strict=True):
            solved = self.inverse[a] @ row
            self.inverse[a] -= np.outer(solved, solved) / (1 + row @ solved)
            self.target[a] += y * row
        self.rounds += len(x)


def regrets(problem: Problem, batch_size: int, seed: int, alphas: tuple[float, ...]) -> list[float]:
    """Ours on the raw features, then LinUCB's on standardised ones for each alpha."""
    (n_rows, n_features), n_arms = problem.x.shape, problem.means.shape[1]
    spread = problem.x.std(0)
    scaled = problem._replace(x=(problem.x - problem.x.mean(0)) / np.where(spread > 0, spread, 1))
    runs = [(KSiege(n_features, n_arms, seed=seed), problem)]
    runs += [(LinUCB(n_features, n_arms, alpha, seed), scaled) for alpha in alphas]
    gaps = problem.means.max(1, keepdims=True) - problem.means
    return [gaps[np.arange(n_rows), play(*run, 0, n_rows, batch_size)].sum() for run in runs]


def raw_table(path: Path) -> pd.DataFrame:
    """The file as it is: the package's own reader would clip its outliers."""
    if path.suffix == ".arff":
        return pd.DataFrame(arff.loadarff(path)[0])
    header = 0 if path.suffix == ".txt" else None
    return pd.read_csv(path, sep=r"\s+" if path.stem == "shuttle" else ",", header=header)


def on_table(path: Path, seed: int, rounds: int = 3000) -> list[float]:
    table = raw_table(path)
    labels = pd.get_dummies(table.iloc[:, -1]).to_numpy(float)
    x = table.iloc[:, :-1].select_dtypes("number").to_numpy(float)
    rows = np.random.default_rng(seed).permutation(len(x))[:rounds]
    return regrets(Problem(x[rows], labels[rows], labels[rows], np.empty(0)), 1, seed, (0.25, 1.0))


def in_simulation(design: Design, rounds: int, seed: int) -> list[float]:
    return regrets(design.draw(rounds, seed), design.batch_size, seed, (0.25,))


def report(name: str, results: list[list[float]]) -> float:
    ours, *baselines = np.mean(results, axis=0)
    ratio = ours / min(baselines)
    print(f"| {name} | {ours:.1f} | {min(baselines):.1f} | {ratio:.2f} |", flush=True)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, nargs="?", help="without it, only the simulations run")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    first, workers = arguments.first_seed, arguments.workers

    print("| Work | KSiege | LinUCB | Ratio |\n|---|---|---|---|")
    if arguments.data:
        ratios = []
        for name, file in TABLES.items():
            jobs = [(arguments.data / file, first + seed) for seed in range(4)]
            ratios.append(report(name, run_all(on_table, jobs, workers, name)))
        print(f"| geometric mean | | | {np.exp(np.log(ratios).mean()):.2f} |")
    for name, (design, rounds, seeds) in SIMULATIONS.items():
        jobs = [(design, rounds, first + seed) for seed in range(seeds)]
        report(name, run_all(in_simulation, jobs, workers, name))


if __name__ == "__main__":
    main()

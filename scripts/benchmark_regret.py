"""Mistakes on real tables and regret in simulations, beside LinUCB as people run it.

python scripts/benchmark_regret.py DATA_FOLDER [tables] [others] [embeddings] [simulations]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from designs import Problem
from peers import VowpalSquareCB
from real_tables import standardised
from tasks import EMBEDDINGS, OTHERS, SIMULATIONS, TABLES, table

from ksieb_torch import KSiege
from ksieb_torch.baselines import LinUCB
from ksieb_torch.stream import compare_policies

LINUCBS = {f"α = {alpha}": partial(LinUCB, alpha=alpha) for alpha in (0.1, 0.25, 1.0)}
# The names, the rounds, the batch size and the number of seeds.
GROUPS = {
    "tables": (TABLES, 3000, 1, 4),
    "others": (OTHERS, 2000, 10, 4),
    "embeddings": (EMBEDDINGS, 3000, 20, 2),
}


class World:
    """A problem, with standardised features: the peers need them, and KSiege decides the same."""

    def __init__(self, draw: Callable[[int], Problem], seed: int) -> None:
        self._problem = draw(seed)
        self._x = standardised(self._problem.x)
        self.n_features = self._x.shape[1]
        self.n_arms = self._problem.means.shape[1]

    def __len__(self) -> int:
        return len(self._x)

    def contexts(self, rounds: slice) -> np.ndarray:
        return self._x[rounds]

    def rewards(self, rounds: slice, arm) -> np.ndarray:
        return self._problem.rewards[rounds][np.arange(len(arm)), np.asarray(arm)]

    def expected_rewards(self, rounds: slice) -> np.ndarray:
        return self._problem.means[rounds]


def report(name: str, work: tuple, arguments: argparse.Namespace) -> float:
    draw, batch_size, seeds = work
    first = arguments.first_seed
    result = compare_policies(
        {"KSiege": KSiege, **LINUCBS} | ({"VW": VowpalSquareCB} if arguments.vw else {}),
        partial(World, draw),
        rounds=len(draw(first).x),
        seeds=range(first, first + min(seeds, arguments.most_seeds)),
        batch_size=batch_size,
        workers=arguments.workers,
        progress=False,
    )
    rows = {row.name: row for row in result.table()}
    ours = rows["KSiege"]
    linucb = min(rows[name].mean for name in LINUCBS)
    cells = f"{ours.mean:.1f} ± {ours.standard_error:.1f} | {linucb:.1f} | {ours.mean / linucb:.2f}"
    vw = f" {rows['VW'].mean:.1f} |" if arguments.vw else ""
    print(f"| {name} | {cells} |{vw}", flush=True)
    return ours.mean / linucb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=[*GROUPS, "simulations"])
    parser.add_argument("--vw", action="store_true", help="also Vowpal Wabbit's SquareCB")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--most-seeds", type=int, default=100)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()

    columns = ["Work", "KSiege", "LinUCB", "Ratio", *["Vowpal Wabbit"] * arguments.vw]
    print(f"| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for part in arguments.parts:
        if part == "simulations":
            for name, work in SIMULATIONS.items():
                report(name, work, arguments)
            continue
        names, rounds, *rest = GROUPS[part]
        works = {name: (partial(table, arguments.data, name, rounds), *rest) for name in names}
        ratios = [report(name, work, arguments) for name, work in works.items()]
        print(f"| geometric mean | | | {np.exp(np.log(ratios).mean()):.2f} |")


if __name__ == "__main__":
    main()

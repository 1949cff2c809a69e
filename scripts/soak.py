"""Play long streams of real, nearly collinear features under every option.

    python scripts/soak.py ../shared/data --runs 50

Each run draws its options at random. It prints them, with how many refits were thrown away, and
whether the policy stayed whole: finite predictions after every update, intervals without NaN, and a
state that loads again.
"""

import argparse
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from real_tables import labelled
from scipy.sparse import coo_array
from scipy.sparse.linalg import svds

from ksieb_torch import KSiege, KSiegeRanker

SOURCES = ("movielens", "clinc", "movielens", "eeg", "rice")
OPTIONS: dict[str, list[Any]] = {
    "half_life": [None, 300, 1000, 2000, 2000],
    "held_rows": [None, 200, 1000],
    "reward": ["auto", "auto", "real"],
    "explorer": ["auto", "auto", "epsilon_greedy", "squarecb"],
    "kernel": ["rbf", "rbf", "matern32", "matern52"],
    "weight_power": [0.0, 0.5, 1.0],
    "min_propensity": [0.01, 0.1],
    "optimism": [0.0, 0.5, 2.0],
    "epsilon": [None, None, 0.01, 0.1],
}
CANDIDATES = 10
BATCH = 200


@cache
def table(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Features, and which of two classes each row is in."""
    if name == "movielens":
        ratings = pd.read_csv(folder / "ml-latest-small" / "ratings.csv")
        user, film = (pd.factorize(ratings[column])[0] for column in ("userId", "movieId"))
        matrix = coo_array((ratings.rating - 3.0, (user, film)))
        users, sizes, films = svds(matrix, 16, random_state=0)
        item = (films.T * sizes)[film]
        return np.c_[item, users[user] * item], 1 * (ratings.rating >= 4).to_numpy()
    x, labels = labelled(folder, name)
    if name == "clinc":
        # Half of the columns are the others' mixtures, but for rounding to half precision.
        mixed = x[:, :12] @ np.random.default_rng(0).normal(size=(12, 12))
        return np.c_[x[:, :12], mixed.astype(np.float16)], labels % 2
    return x, labels


def soak(folder: Path, seed: int, n_rows: int) -> tuple[dict[str, Any], Any, bool]:
    random = np.random.default_rng(seed)
    source = SOURCES[seed % len(SOURCES)]
    features, labels = table(folder, source)
    options = {name: values[random.integers(len(values))] for name, values in OPTIONS.items()}
    ranks = source == "movielens" or random.random() < 0.5
    k = int(random.choice([1, 1, 3 if ranks else 2]))
    d = features.shape[1]
    if ranks:
        policy = KSiegeRanker(d, seed=seed, **options)
    else:
        score = torch.clone if random.random() < 0.3 else None
        policy = KSiege(d, 2, seed=seed, score=score, **options)
    run = {"source": source, "ranks": ranks, "k": k} | options

    while policy.rounds < n_rows:
        rows = random.integers(len(labels), size=(BATCH, CANDIDATES) if ranks else BATCH)
        x = features[rows]
        paid = labels[rows] if ranks else np.eye(2)[labels[rows]]
        arm, propensity = policy.slate(x, k) if k > 1 else policy.act(x)[:2]
        reward = np.take_along_axis(paid, arm.numpy().reshape(BATCH, k), 1)
        reward = reward * (random.random(reward.shape) < 0.7 ** np.arange(k))
        policy.update(x, arm, reward.reshape(arm.shape), propensity)
        if not policy(x[:5]).isfinite().all():
            return run, policy, False

    state = policy.state_dict()
    band = policy.reward_interval(x)
    answers = band.lower, band.upper, policy.index_interval().lower, *state.values()
    policy.diagnostics()
    policy.load_state_dict(state)
    return run, policy, not any(one.isnan().any() for one in answers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder of the real tables")
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--rows", type=int, default=30_000)
    options = parser.parse_args()
    broken = failures = 0
    for seed in range(options.runs):
        run, policy, is_whole = soak(options.data, seed, options.rows)
        failed = policy._model.stack.failed_refits
        broken += not is_whole
        failures += failed
        print(seed, *run.values(), f"| {failed} thrown away", "" if is_whole else "| NOT FINITE")
    print(f"{broken} of {options.runs} runs were not finite; {failures} refits were thrown away")


if __name__ == "__main__":
    main()

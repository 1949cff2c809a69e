"""How soon ``health()`` warns of an accident, and how often it warns of none.

python scripts/benchmark_health.py [--seeds 5]
"""

import argparse
import copy
import os
from pathlib import Path

import numpy as np
import torch
from catalogues import Market
from scipy.special import expit

from ksieb_torch import KSiege, KSiegeRanker

DATA = Path(os.environ.get("KSIEB_DATA", Path(__file__).parents[2] / "shared" / "data"))
BATCH = 100
STILL_ROWS = 10_000
MOST_ROWS = 3000


class Simulated:
    """Eight features. A ranker has 20 candidates; otherwise each of 8 arms likes one feature."""

    def __init__(self, ranks, pays, k=0):
        self.ranks, self.pays, self.k = ranks, pays, k

    def policy(self, seed):
        return KSiegeRanker(8, seed=seed) if self.ranks else KSiege(8, 8, seed=seed)

    def draw(self, random, count):
        x = random.normal(size=(count, 20, 8) if self.ranks else (count, 8))
        return x, self.pays(x[..., 0] if self.ranks else x, random)

    def swapped(self, x):
        return x[..., ::-1].copy()


class Queries:
    """Real sentence embeddings, cut to 48 columns. An arm pays if it is the query's domain."""

    k = 0

    def __init__(self):
        data = np.load(DATA / "clinc-minilm.npz")
        self.x, self.label = data["x"][:, :48].astype(float), data["label"]
        self.label = np.unique(self.label, return_inverse=True)[1]

    def policy(self, seed):
        return KSiege(48, 10, seed=seed)

    def draw(self, random, count):
        rows = random.integers(len(self.x), size=count)
        return self.x[rows], 1.0 * (self.label[rows, None] == np.arange(10))

    swapped = Simulated.swapped


class Ids:
    k = 0

    def __init__(self):
        self.market = Market()

    def policy(self, seed):
        return KSiegeRanker(**self.market.columns, seed=seed)

    def draw(self, random, count):
        requests, shows = zip(*self.market.requests(random, count), strict=True)
        x = {name: np.array([one[name] for one in requests]) for name in requests[0]}
        return x, np.array([1.0 * show(slice(None)) for show in shows])

    def swapped(self, x):
        return x | {"price": 100 * x["price"]}


def clicks(level):
    return lambda index, random: 1.0 * (random.random(index.shape) < expit(level + index))


def orders(index, random):
    return clicks(-2)(index, random) * random.lognormal(3, 1, index.shape)


def sales(index, random):
    return 2 + np.tanh(index) + 0.5 * random.normal(size=index.shape)


def warns(world, policy, random, accident=None):
    """After one more batch."""
    x, rewards = world.draw(random, BATCH // (world.k or 1))
    x = world.swapped(x) if accident == "encoder" else x
    decision = policy.slate(x, world.k) if world.k else policy.act(x)
    paid = np.take_along_axis(rewards, decision.arm.numpy().reshape(len(rewards), -1), 1)
    paid = paid * (random.random(paid.shape) < 1 / np.arange(1, paid.shape[1] + 1))
    paid = paid * (accident != "tracking")
    policy.update(x, decision.arm, paid if world.k else paid[:, 0], decision.propensity)
    return bool(policy.health().warnings)


def rows_until_warned(world, policy, random, accident):
    policy = copy.deepcopy(policy)
    looks = range(BATCH, MOST_ROWS + 1, BATCH)
    return next((rows for rows in looks if warns(world, policy, random, accident)), np.inf)


def main(seeds):
    worlds = {
        "Ranker, 45% clicks": Simulated(True, clicks(-2)),
        "Ranker, 5% clicks": Simulated(True, clicks(-5)),
        "Ranker, slates of 4": Simulated(True, clicks(-3), k=4),
        "Arms, real rewards": Simulated(False, sales),
        "Arms, rare large orders": Simulated(False, orders),
        "Arms, real embeddings": Queries(),
        "Ranker with ids": Ids(),
    }
    print("| Stream | False alarms | Encoder: median, worst | Tracking: median, worst |")
    for name, world in worlds.items():
        alarms, delays = [], []
        for seed in range(seeds):
            random, policy = np.random.default_rng(seed), world.policy(seed)
            alarms += [warns(world, policy, random) for _ in range(STILL_ROWS // BATCH)]
            accidents = ("encoder", "tracking")
            delays.append([rows_until_warned(world, policy, random, one) for one in accidents])
        cells = [f"{np.median(one):.0f}, {one.max():.0f}" for one in np.array(delays).T]
        print(f"| {name} | {np.mean(alarms):.1%} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    torch.set_num_threads(1)
    main(parser.parse_args().seeds)

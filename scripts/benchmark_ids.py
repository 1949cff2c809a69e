"""The ranker on ids and categories, beside Vowpal Wabbit. It needs ``scripts/setup peers``.

python scripts/benchmark_ids.py likes offset coverage speed scale
"""

import argparse
import itertools
import os
import time
from pathlib import Path

import numpy as np
import torch
import vowpalwabbit
from catalogues import CANDIDATES, Market, MovieLens, share_liked
from scipy.special import expit

from ksieb_torch import KSiegeRanker

DATA = Path(os.environ.get("KSIEB_DATA", Path(__file__).parents[2] / "shared" / "data"))
PEER_SETTINGS = [
    f"{pairs} {explorer} -l {rate}"
    for pairs, explorer, rate in itertools.product(
        ("-q UI", "-q UI -q UJ"),
        ("--epsilon 0.02", "--squarecb --gamma_scale 100"),
        (0.02, 0.1, 0.5),
    )
]


def peer(settings):
    return vowpalwabbit.Workspace(f"--cb_explore_adf --quiet -b 22 {settings}")


def peer_lines(columns, x, usual):
    """``U`` has the context, ``J`` the item's id, and ``I`` its numbers, standardised."""
    shared = " ".join(f"{name}={x[name]}" for name in columns["context"])
    lines = [f"shared |U {shared}"]
    for k in range(len(x["item"])):
        features = []
        for name, kind in columns["candidates"].items():
            if kind == "number":
                features.append(f"{name}:{(x[name][k] - usual[name][0]) / usual[name][1]:.3f}")
            elif kind != "id":
                features += [f"{name}{j}" for j in np.flatnonzero(x[name][k])]
        lines.append(f"|J item={x['item'][k]} |I {' '.join(features)}")
    return lines


def usual_numbers(world):
    sample = [x for x, _ in world.requests(0, 500)]
    names = [name for name, kind in world.columns["candidates"].items() if kind == "number"]
    values = {name: np.concatenate([x[name] for x in sample]) for name in names}
    return {name: (one.mean(), one.std()) for name, one in values.items()}


def peer_round(model, lines, show, uniform):
    probs = model.predict(lines)
    k = min(int(np.searchsorted(np.cumsum(probs), uniform)), len(probs) - 1)
    liked = float(show(k))
    model.learn([*lines[: k + 1], f"0:{-liked}:{probs[k]} {lines[k + 1]}", *lines[k + 2 :]])
    return liked


def peer_share_liked(settings, world, seed, count):
    model = peer(settings)
    usual = usual_numbers(world)
    random = np.random.default_rng(seed)
    rounds = (
        peer_round(model, peer_lines(world.columns, x, usual), show, random.random())
        for x, show in world.requests(seed, count)
    )
    return float(np.mean(list(rounds)))


def mean_and_error(values):
    return f"{np.mean(values):.4f} ± {np.std(values, ddof=1) / len(values) ** 0.5:.4f}"


def likes(seeds, count=30_000):
    """The peer's setting is chosen for each world, on a seed of its own. Ours is the default."""
    for world in (MovieLens(DATA), Market()):
        best = max(PEER_SETTINGS, key=lambda one: peer_share_liked(one, world, 100, count))
        theirs = [peer_share_liked(best, world, seed, count) for seed in seeds]
        ours = [
            share_liked(KSiegeRanker(**world.columns, seed=seed), world.requests(seed, count))
            for seed in seeds
        ]
        print(f"{type(world).__name__}: {mean_and_error(ours)}")
        print(f"    peer, with {best}: {mean_and_error(theirs)}")


def offset(seeds, count=4000):
    """Likes over those of the older model alone, whatever form its score has."""
    world = Market()
    columns = world.columns | {"candidates": world.columns["candidates"] | {"base": "offset"}}
    seeds = range(4 * len(seeds))
    alone = [
        np.mean([show(world.older_model(x).argmax()) for x, show in world.requests(seed, count)])
        for seed in seeds
    ]
    noise = np.random.default_rng(0)
    forms = {
        "a logit": lambda logit: logit,
        "a probability": expit,
        "a score in thousands": lambda logit: 5000 + 1000 * logit,
        "noise": lambda logit: noise.normal(size=CANDIDATES),
    }
    for name, form in forms.items():
        shares = []
        for seed in seeds:
            requests = world.requests(seed, count)
            scored = ((x | {"base": form(world.older_model(x))}, show) for x, show in requests)
            shares.append(share_liked(KSiegeRanker(**columns, seed=seed), scored))
        print(f"{name}: {mean_and_error(np.array(shares) / np.mean(alone))}")


def item_coverage(seed, n_items, n_users, level, is_binary, ranker_chooses, rows=30_000, batch=500):
    """With the intervals' median width. Users have effects of their own."""
    random = np.random.default_rng(seed)
    effect, keenness = random.normal(0, 0.6, n_items), random.normal(0, 0.6, n_users)
    ranker = KSiegeRanker(context={"user": "id"}, candidates={"item": "id"}, seed=seed)
    for _ in range(rows // batch):
        x = {"user": random.integers(n_users, size=batch)}
        x["item"] = random.integers(n_items, size=(batch, 5 if ranker_chooses else 1))
        decision = ranker.act(x)
        fitted = level + keenness[x["user"]] + effect[x["item"][range(batch), decision.arm]]
        reward = random.random(batch) < expit(fitted) if is_binary else random.normal(fitted)
        ranker.update(x, decision.arm, reward, decision.propensity)
    band = ranker.effect_interval("item", np.arange(n_items))
    truth = torch.tensor(effect - effect.mean())
    holds = (band.lower <= truth) & (truth <= band.upper)
    return float(holds.double().mean()), float((band.upper - band.lower).median())


def coverage(seeds):
    sizes = (10, 1000), (400, 1000), (400, 4), (5000, 5000)
    rewards = ("likes", -0.5, True), ("rare clicks", -3.5, True), ("real", 0.0, False)
    for (n_items, n_users), (name, *reward), chooses in itertools.product(sizes, rewards, (0, 1)):
        runs = range(len(seeds) * (4 if n_items < 100 else 1))
        found = [item_coverage(seed, n_items, n_users, *reward, chooses) for seed in runs]
        covered, width = np.mean(found, 0)
        how = "chosen" if chooses else "random"
        print(f"{n_items} items, {n_users} users, {name}, {how}: {covered:.3f}, width {width:.2f}")


def take_turns(players, count, turn=1000):
    """Each one's processor time for a request, in µs. A player takes a request's number."""
    times = np.zeros(len(players))
    for start in range(0, count, turn):
        for number, play in enumerate(players):
            began = time.process_time()
            for request in range(start, start + turn):
                play(request)
            times[number] += time.process_time() - began
    return 1e6 * times / count


def player(ranker, requests, liked):
    def play(request):
        decision = ranker.act(requests[request])
        reward = liked[request][decision.arm.item()]
        ranker.update(requests[request], decision.arm, reward, decision.propensity)

    return play


def speed(seeds, count=30_000):
    """The peer's lines are written beforehand."""
    world = MovieLens(DATA)
    share_liked(KSiegeRanker(**world.columns), world.requests(0, 300))
    requests = [x for x, _ in world.requests(0, count)]
    random = np.random.default_rng(0)
    liked = [
        (random.random(CANDIDATES) < expit(x["genres"][:, 8] - 0.5)).tolist() for x in requests
    ]
    usual = usual_numbers(world)
    lines = [peer_lines(world.columns, x, usual) for x in requests]
    uniforms = random.random(count)
    model = peer("-q UI --epsilon 0.02")
    ours, theirs = take_turns(
        [
            player(KSiegeRanker(**world.columns, seed=0), requests, liked),
            lambda n: peer_round(model, lines[n], liked[n].__getitem__, uniforms[n]),
        ],
        count,
    )
    print(f"A request: {ours:.0f} µs; peer {theirs:.0f} µs; ratio {ours / theirs:.2f}")


def scale(seeds, rows=2_000_000, count=20_000):
    """Single requests, after as many rows over few ids and over many."""
    random = np.random.default_rng(0)
    players = []
    for n_users, n_items in ((1000, 1000), (1_000_000, 100_000)):
        candidates = {"item": "id", "price": "number"}
        ranker = KSiegeRanker(context={"user": "id"}, candidates=candidates, seed=0)
        for start in range(0, rows, 5000):
            x = {
                "user": (start + np.arange(5000)) % n_users,
                "price": random.normal(size=(5000, 1)),
            }
            x["item"] = random.integers(n_items, size=(5000, 1))
            ranker.update(x, np.zeros(5000, int), random.random(5000) < expit(-x["price"][:, 0]))
        requests = [
            {"user": user, "item": item, "price": random.normal(size=CANDIDATES)}
            for user, item in zip(
                random.integers(n_users, size=count).tolist(),
                random.integers(n_items, size=(count, CANDIDATES)),
                strict=True,
            )
        ]
        liked = [(random.random(CANDIDATES) < expit(-x["price"])).tolist() for x in requests]
        players.append(player(ranker, requests, liked))
    few, many = take_turns(players, count)
    print(f"A request: {few:.0f} µs with few ids, {many:.0f} µs with many; ratio {many / few:.2f}")
    actor = ranker.actor().state_dict()
    weights = len(actor["effects_keys"])
    for name, state in (("State", ranker.state_dict()), ("Actor", actor)):
        size = sum(tensor.nbytes for tensor in state.values())
        print(f"{name}: {size / weights:.1f} bytes for each of {weights:,} weights")


PARTS = {part.__name__: part for part in (likes, offset, coverage, speed, scale)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=PARTS)
    parser.add_argument("--seeds", type=int, default=4)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for name in arguments.parts:
        PARTS[name](range(1, arguments.seeds + 1))

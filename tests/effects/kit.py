"""A small shop with every kind of column."""

import numpy as np
from scipy.special import expit

from ksieb_torch import KSiege, KSiegeRanker

K = 4
CONTEXT = {"user": "id", "age": "number"}
CANDIDATES = {"item": "id", "price": "number", "tags": 3, "base": "offset"}


def build(kind="ranker", seed=0, **options):
    if kind == "ranker":
        return KSiegeRanker(context=CONTEXT, candidates=CANDIDATES, seed=seed, **options)
    candidates = CANDIDATES if kind == "arms with columns" else None
    return KSiege(context=CONTEXT, candidates=candidates, n_arms=K, seed=seed, **options)


def shop(count, seed=0, binary=True, n_users=20):
    """Requests, each choice's mean reward, and a draw of it."""
    world, random = np.random.default_rng(99), np.random.default_rng(seed)
    keenness, quality = world.normal(0, 0.7, n_users), world.normal(0, 1, 12)
    user, item = random.integers(n_users, size=count), random.integers(12, size=(count, K))
    x = {"user": user, "age": 20.0 + user % 7, "item": item}
    x["price"], x["base"] = random.normal(size=(2, count, K))
    x["tags"] = 1.0 * (random.random((count, K, 3)) < 0.3)
    fitted = keenness[user, None] + quality[item] - 0.5 * x["price"] + 0.5 * x["base"] - 0.5
    if binary:
        return x, expit(fitted), 1.0 * (random.random(fitted.shape) < expit(fitted))
    return x, fitted, fitted + 0.5 * random.normal(size=fitted.shape)


def part(x, rows):
    return {name: values[rows] for name, values in x.items()}


def play(policy, x, rewards, sizes=(50,), k=0):
    """In batches of these sizes, in turn. Size 0 stands for one request with no batch axis."""
    decisions, start = [], 0
    while start < len(rewards):
        size = sizes[len(decisions) % len(sizes)]
        rows = slice(start, start + size) if size else start
        requests = part(x, rows)
        decision = policy.slate(requests, k) if k else policy.act(requests)
        arm = decision.arm.numpy(force=True)
        paid = np.take_along_axis(rewards[rows], arm if k else arm[..., None], -1)
        policy.update(requests, decision.arm, paid if k else paid[..., 0], decision.propensity)
        decisions.append(decision)
        start += max(size, 1)
    return decisions


def trained(kind="ranker", count=300, binary=True, **options):
    policy = build(kind, **options)
    x, _, rewards = shop(count, binary=binary)
    play(policy, x, rewards, (150,))
    return policy

"""Policies, problems and loops that the tests share."""

import torch

from ksieb_torch import KSiege, KSiegeRanker

D, L = 3, 3
KINDS = ("default", "preset", "ranker")
_STATES = {}


def build(kind, seed=0, n_features=D, **options):
    if kind == "ranker":
        return KSiegeRanker(n_features, seed=seed, **options)
    if kind == "preset":
        return KSiege.paper(n_features, L, seed=seed, **{"warm_start": 9} | options)
    return KSiege(n_features, L, seed=seed, **options)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def clicks(rates, seed=0):
    return rates.bernoulli(generator=torch.Generator().manual_seed(seed + 3000))


def holds(interval, truth):
    return (interval.lower <= truth) & (truth <= interval.upper)


def problem(kind, n_rows, seed=0, n_features=D, noise=0.1):
    """Contexts, and each choice's reward ``[n, L]``: choice ``i`` likes one feature."""
    if kind == "ranker":
        x = normal(n_rows, L, n_features, seed=seed)
        index = x[..., 0]
    else:
        x = normal(n_rows, n_features, seed=seed)
        index = x[:, torch.arange(L) % n_features]
    return x, index.tanh() + noise * normal(n_rows, 1, seed=seed + 1000)


def play(policy, x, rewards, batch_size=1):
    """Play every row, and return the arms and propensities."""
    arms, propensities = [], []
    for rows, paid in zip(x.split(batch_size), rewards.split(batch_size), strict=True):
        arm, propensity, _ = policy.act(rows)
        policy.update(rows, arm, paid.to(arm.device).gather(1, arm[:, None])[:, 0], propensity)
        arms.append(arm)
        propensities.append(propensity)
    return torch.cat(arms), torch.cat(propensities)


def trained(kind, n_rows=240, seed=0, **options):
    """A policy that has played ``problem``. Each is played once, and then loaded from its state."""
    policy, key = build(kind, seed, **options), repr((kind, n_rows, seed, options))
    if key in _STATES and "function" not in key:
        policy.load_state_dict(_STATES[key])
    else:
        play(policy, *problem(kind, n_rows, seed), batch_size=12)
        _STATES[key] = policy.state_dict()
    return policy


def log_uniformly(policy, x, rewards, batch_size=None, seed=0):
    """Teach ``policy`` the log of one that picks uniformly, and return the logged arms."""
    n_rows, n_arms = rewards.shape
    arm = torch.randint(n_arms, (n_rows,), generator=torch.Generator().manual_seed(seed + 7000))
    log = x, arm, rewards.gather(1, arm[:, None])[:, 0], torch.full((n_rows,), 1 / n_arms)
    for batch in zip(*(column.split(batch_size or n_rows) for column in log), strict=True):
        policy.update(*batch)
    return arm


def assert_same_state(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def ask_everything(policy, x):
    """Every question that a policy answers, as a flat list of tensors."""
    rows = x.flatten(0, -2)
    results = [
        policy.index_interval(),
        policy.index_interval(standardized=True),
        policy.reward_interval(x),
        policy.link_interval([-1.0, 0.0, 1.0]),
        policy.link_region([-1.0, 1.0], standardized=True),
        policy.reward_region(rows[:3]),
        policy.difference_interval(x, 0, 1),
    ]
    bounds = [getattr(r, name) for r in results for name in ("estimate", "lower", "upper")]
    numbers = [
        value
        for arm in policy.diagnostics()
        for value in vars(arm).values()
        if isinstance(value, float)
    ]
    return [*bounds, results[0].covariance, policy(x), x.new_tensor(numbers)]

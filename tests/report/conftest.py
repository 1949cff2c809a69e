import numpy as np

from ksieb_torch import KSiege
from ksieb_torch.report.history import History
from ksieb_torch.report.summary import describe, finite


def logged(means, rows, n_features, n_arms=2, shares=None, **names):
    """A policy, its summary and its history, from a random log with ``means(x) [rows, arms]``."""
    random = np.random.default_rng(0)
    x, arm = random.normal(size=(rows, n_features)), random.choice(n_arms, rows, p=shares)
    expected = means(x)
    reward = expected[range(rows), arm] + 0.1 * random.normal(size=rows)
    policy = KSiege(n_features, n_arms, seed=0, **names)
    policy.update(x, arm, reward, np.full(rows, 1 / n_arms) if shares is None else shares[arm])
    facts = {
        "version": "0",
        "command": "run",
        "source": "<i>table</i>.csv",
        "label": "y",
        "notes": ["Read <script>alert(1)</script>."],
        "settings": {"seed": 0, "paper": False},
        "interrupted": False,
        "rounds": rows,
        "mean_reward": reward.mean(),
        "recent_mean_reward": reward.mean(),
        "best_arm": {"name": policy.arm_names[0], "estimate": expected[:, 0].mean()},
    }
    history = History.of(arm, n_arms, earned=reward, best_arm=expected[:, 0])
    return policy, finite(facts | describe(policy)), history

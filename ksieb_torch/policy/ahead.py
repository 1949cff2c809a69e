"""Compiling before the first request."""

from pathlib import Path

import numpy as np
import torch

from ksieb_torch.backend import backend_for
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.policy.ranker import KSiegeRanker


def compile_ahead() -> Path:
    """Call every kernel once, and return the folder that then holds their code."""
    generator = np.random.default_rng(0)
    x = generator.standard_normal((200, 3, 2))
    with torch.device("cpu"):
        ranker = KSiegeRanker(2, seed=0, distributed=False)
        policy = KSiege(2, 2, seed=0, distributed=False)
    for row in x[0]:
        policy.act(row)
    for rows in np.split(x, 10):
        arm, propensity, _ = ranker.act(rows)
        ranker.update(rows, arm, generator.random(len(rows)) < 0.5, propensity)
    ranker.slate(x, 2)
    if (folder := backend_for(ranker.device).cache_folder()) is None:
        raise ValueError("nothing can be compiled, because Numba cannot be used here")
    return folder

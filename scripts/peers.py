"""Vowpal Wabbit, which the benchmarks compare with, behind ``act`` and ``update``."""

import numpy as np


class VowpalSquareCB:
    """Vowpal Wabbit's SquareCB at its defaults, with a linear model for each arm."""

    def __init__(self, n_features: int, n_arms: int, seed: int) -> None:
        from vowpalwabbit import Workspace

        self.model = Workspace("--cb_explore_adf --squarecb -q sa -b 22 --quiet")
        self.actions = [f"|a arm{arm}" for arm in range(n_arms)]
        self.generator = np.random.default_rng([seed, 2])

    def act(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probs = np.array(
            [self.model.predict([_shared(row), *self.actions]) for row in np.asarray(x)]
        )
        probs /= probs.sum(1, keepdims=True)
        arm = np.array([self.generator.choice(len(law), p=law) for law in probs])
        return arm, probs[np.arange(len(x)), arm]

    def update(
        self, x: np.ndarray, arm: np.ndarray, reward: np.ndarray, chance: np.ndarray
    ) -> None:
        for row, a, y, p in zip(*map(np.asarray, (x, arm, reward, chance)), strict=True):
            actions = list(self.actions)
            actions[a] = f"0:{-float(y)}:{p} {actions[a]}"
            self.model.learn([_shared(row), *actions])


def _shared(row: np.ndarray) -> str:
    return "shared |s " + " ".join(f"x{i}:{value:.5g}" for i, value in enumerate(row))

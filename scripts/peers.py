"""The bandits that the benchmarks compare with, behind ``act`` and ``update``."""

import numpy as np

from ksieb_torch import EpsilonSchedule


class LinUCB:
    """Disjoint LinUCB with an intercept and a ridge of 1, under the paper's ε schedule."""

    def __init__(self, n_features: int, n_arms: int, alpha: float, seed: int) -> None:
        self.inverse = np.tile(np.eye(n_features + 1), (n_arms, 1, 1))
        self.target = np.zeros((n_arms, n_features + 1))
        self.alpha, self.rounds, self.generator = alpha, 0, np.random.default_rng([seed, 2])

    def act(self, x: np.ndarray) -> tuple[np.ndarray, None]:
        rows, n_arms = np.insert(x, 0, 1.0, axis=1), len(self.target)
        solved = rows @ self.inverse
        width = (solved * rows).sum(-1) ** 0.5
        scores = (solved * self.target[:, None]).sum(-1) + self.alpha * width
        best = (scores + 1e-12 * self.generator.random(scores.shape)).argmax(0)
        other = (best + self.generator.integers(1, n_arms, len(x))) % n_arms
        explores = self.generator.random(len(x)) < EpsilonSchedule()(self.rounds + 1)
        return np.where(explores, other, best), None

    def update(self, x: np.ndarray, arm: np.ndarray, reward: np.ndarray, _: None) -> None:
        rows = np.insert(x, 0, 1.0, axis=1)
        for a in np.unique(arm):
            for own in np.array_split(rows[arm == a], 1 + np.sum(arm == a) // 32):
                solved = own @ self.inverse[a]
                self.inverse[a] -= solved.T @ np.linalg.solve(
                    np.eye(len(own)) + solved @ own.T, solved
                )
            self.target[a] += reward[arm == a] @ rows[arm == a]
        self.rounds += len(x)


class VowpalSquareCB:
    """Vowpal Wabbit's SquareCB at its defaults, with a linear model for each arm."""

    def __init__(self, n_arms: int, seed: int) -> None:
        from vowpalwabbit import Workspace

        self.model = Workspace("--cb_explore_adf --squarecb -q sa -b 22 --quiet")
        self.actions = [f"|a arm{arm}" for arm in range(n_arms)]
        self.generator = np.random.default_rng([seed, 2])

    def act(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        probs = np.array([self.model.predict([_shared(row), *self.actions]) for row in x])
        probs /= probs.sum(1, keepdims=True)
        arm = np.array([self.generator.choice(len(law), p=law) for law in probs])
        return arm, probs[np.arange(len(x)), arm]

    def update(
        self, x: np.ndarray, arm: np.ndarray, reward: np.ndarray, chance: np.ndarray
    ) -> None:
        for row, a, y, p in zip(x, arm, reward, chance, strict=True):
            actions = list(self.actions)
            actions[a] = f"0:{-float(y)}:{p} {actions[a]}"
            self.model.learn([_shared(row), *actions])


def _shared(row: np.ndarray) -> str:
    return "shared |s " + " ".join(f"x{i}:{value:.5g}" for i, value in enumerate(row))

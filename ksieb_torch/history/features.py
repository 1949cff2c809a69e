"""The features' moments, within bounds that keep wild values out of them."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.inputs import Score
from ksieb_torch.functional.moments import Moments
from ksieb_torch.history.winsoriser import Bounds, Winsoriser
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.featurizer import ScoreFeaturizer
from ksieb_torch.nn.journal import write

ROUNDS_BETWEEN_CHECKS = 500
"""Refits grow rare, so this often a model checks whether a feature has drifted."""


class FeatureStatistics(Component):
    _last_check: NDArray[np.int64]

    def __init__(self, n_features: int, score: Score | None) -> None:
        super().__init__()
        self.winsoriser = Winsoriser(n_features)
        self.featurizer = ScoreFeaturizer(n_features, score)
        self._keep("last_check", np.zeros((), np.int64))

    @property
    def last_check(self) -> int:
        return self._last_check.item()

    def bounds(self) -> Bounds:
        return self.winsoriser.bounds()

    def moments(self) -> Moments:
        return self.featurizer.moments()

    def learn(self, x: Tensor) -> None:
        bounds = self.bounds()
        self.featurizer.learn(bounds.clip(x), bounds.robustness(x))
        self.winsoriser.count_wild(x)

    def check_is_due(self, rounds: int) -> bool:
        return rounds - self._last_check.item() >= ROUNDS_BETWEEN_CHECKS

    def too_many_were_wild(self, rounds: int) -> bool:
        """Since the last check. The next one counts from here."""
        rows = rounds - self._last_check.item()
        write(self._last_check, rounds)
        return self.winsoriser.too_many_were_wild(rows)

    def widen_bounds(self, *latest: Tensor) -> None:
        self.winsoriser.set(self.bounds().widened(Bounds.of(torch.cat(latest))))

    def measure_again(self, x: Tensor, weight: Tensor, rounds: int) -> None:
        """From all the rows so far, which undoes what a wild value did before there were bounds."""
        bounds = Bounds.of(x)
        self.winsoriser.set(bounds)
        self.featurizer.restart(bounds.clip(x), weight * bounds.robustness(x))
        write(self._last_check, rounds)

"""The default's components, and the views of them that both rounds and refits take."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.design import SURFACE_LANDMARKS
from ksieb_torch.functional.holding import Holding
from ksieb_torch.functional.inputs import Score
from ksieb_torch.functional.layout import ROUND, WEIGHT, record_width
from ksieb_torch.functional.prediction import Predictor
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.models.base import Model
from ksieb_torch.nn import ScoreFeaturizer
from ksieb_torch.nn.aging import Aging
from ksieb_torch.nn.envelope import Envelope
from ksieb_torch.nn.guard import Guard
from ksieb_torch.nn.held import HeldRows
from ksieb_torch.nn.index_head import SingleIndexHead
from ksieb_torch.nn.ledger import Ledger
from ksieb_torch.nn.regression import BlockRegression
from ksieb_torch.nn.rewards import RewardRecord
from ksieb_torch.nn.schedule import RefreshSchedule


class Parts(Model):
    _next_refit: NDArray[np.int64]
    _next_trial: NDArray[np.int64]
    _last_look: NDArray[np.int64]

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        *,
        held_rows: int,
        reward: str = "auto",
        kernel: str = "rbf",
        weight_power: float = 0.0,
        min_propensity: float = 0.0,
        optimism: float = 0.0,
        half_life: float | None = None,
        score: Score | None = None,
    ) -> None:
        super().__init__()
        self.optimism = optimism
        self.envelope = Envelope(n_features)
        self.featurizer = ScoreFeaturizer(n_features, score)
        self.linear = BlockRegression(n_features, n_arms)
        self.surface = BlockRegression(n_features, n_arms, SURFACE_LANDMARKS)
        self.head = SingleIndexHead(n_features, n_arms, kernel)
        self.guard = Guard(n_arms)
        self.held = HeldRows(n_arms, record_width(n_features), held_rows)
        self.schedule = RefreshSchedule(n_arms, max(2 * n_features, 6), held_rows)
        self.ledger = Ledger(n_arms, weight_power, min_propensity)
        self.rewards = RewardRecord(n_arms, reward)
        self.aging = Aging(half_life)
        for name in ("next_refit", "next_trial", "last_look"):
            self._keep(name, np.zeros((), np.int64))

    @property
    def rounds(self) -> int:
        return int(self.pulls.sum())

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self.held.counts()

    @property
    def device(self) -> torch.device:
        return self.featurizer.device

    @property
    def _base(self) -> BlockRegression:
        """The regression that the curves have to beat."""
        return self.surface if self.surface.awake else self.linear

    def predictor(self) -> Predictor:
        scale, limits, base = self.rewards.scale(), self.rewards.limits(), self._base
        fits = base.design(), base.coefficients(), self.head.curves(), self.guard.trust()
        return Predictor(self.head.kernel, scale, limits, self.envelope.bounds(), *fits)

    def _holding(self, arm: int) -> Holding:
        records, mass = self.held.of(arm), self.schedule.mass_of(arm)
        kept = self.aging.kept(records[:, ROUND])
        held = float(kept.sum()) if self.aging.forgets else len(kept)
        return Holding(records, kept, torch.ones_like(kept), mass, held / mass if mass > 0 else 1.0)

    def _holdings(self) -> list[Holding]:
        return [self._holding(arm) for arm in range(len(self.pulls))]

    def _flat_deviance(self) -> Tensor:
        """Each arm's deviance, had its own mean been predicted for every 0/1 reward."""
        rows, wins = from_host(self.rewards.totals(), self.device)
        outcomes = torch.stack([wins, rows - wins]).clamp(min=0)
        return -2 * torch.xlogy(outcomes, outcomes / rows).nan_to_num(0.0).sum(0)

    def _sample(self, holding: Holding, *, plain: bool = False) -> Sample:
        """If ``plain``, with no weights for propensities."""
        sample = holding.sample(self.envelope.bounds(), self.rewards.scale())
        return (
            sample._replace(weight=sample.weight / holding.records[:, WEIGHT]) if plain else sample
        )

"""The default's components, and the views of them that both rounds and refits take."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled import state as compiled
from ksieb_torch.data.inputs import Score
from ksieb_torch.functional.design import SURFACE_LANDMARKS
from ksieb_torch.functional.exposure import Exposure
from ksieb_torch.functional.families.base import Doubt
from ksieb_torch.functional.holding import Holding
from ksieb_torch.functional.layout import ROUND, record_width
from ksieb_torch.functional.outlook import Outlook
from ksieb_torch.functional.prediction import Predictor
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.models.base import Model
from ksieb_torch.nn import ScoreFeaturizer
from ksieb_torch.nn.aging import Aging
from ksieb_torch.nn.component import EVERY_ARM, Arms
from ksieb_torch.nn.envelope import Envelope
from ksieb_torch.nn.guard import Guard
from ksieb_torch.nn.held import HeldRows
from ksieb_torch.nn.index_head import SingleIndexHead
from ksieb_torch.nn.ledger import Ledger
from ksieb_torch.nn.positions import Positions
from ksieb_torch.nn.regression import BlockRegression
from ksieb_torch.nn.rewards import RewardRecord
from ksieb_torch.nn.schedule import RefreshSchedule

FEATURES_PER_ROW = 32
"""A refit costs d² a row, so past 64 features it waits for d²/32 new rows an arm, not 2d."""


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
        first = max(2 * n_features, n_features**2 // FEATURES_PER_ROW, 6)
        gap = max(first, n_features**2 // 4)
        self.schedule = RefreshSchedule(n_arms, min(first, held_rows), gap, held_rows)
        self.positions = Positions(n_features)
        self.ledger = Ledger(n_arms, weight_power, min_propensity)
        self.rewards = RewardRecord(n_arms, reward)
        self.aging = Aging(half_life)
        for name in ("next_refit", "next_trial", "last_look"):
            self._keep(name, np.zeros((), np.int64))

    @property
    def rounds(self) -> int:
        return self.held.total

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

    def predictor(self, arms: Arms = EVERY_ARM) -> Predictor:
        scale, limits, base = self.rewards.scale(), self.rewards.limits(), self._base
        fits = base.coefficients(arms), self.head.curves(arms), self.guard.trust(arms)
        bounds = self.envelope.bounds()
        return Predictor(self.head.kernel, scale, limits, bounds, base.design(), *fits)

    def outlook(self) -> Outlook:
        return self._outlook().recentred(self.featurizer.moments().scale)

    def _outlook(self) -> Outlook:
        base, totals = self._base, from_host(self.rewards.totals(), self.device)
        doubt, solver = Doubt(base.noise(), base.apart(), totals), base.solver.matrices()
        return Outlook(self.predictor(), solver, doubt, self.optimism, self.rewards.spread())

    def exposure(self) -> Exposure | None:
        return self.positions.exposure()

    @property
    def rules(self) -> compiled.Rules:
        kernel = compiled.KERNELS.index(self.head.kernel)
        return compiled.Rules(kernel, self.rewards.family.two_valued, float(self.optimism))

    def _own_fitted(self, arms: Tensor, columns: Tensor) -> Tensor:
        return self.predictor(arms).fitted_at(columns)

    def _holding(self, arm: int) -> Holding:
        return self._pooled(np.array([arm]))[0]

    def _pooled(self, arms: NDArray[np.int64]) -> tuple[Holding, NDArray[np.int64]]:
        """The rows of these arms as one holding, and whose each is."""
        records, arm = self.held.of(arms)
        return self._as_holding(records, self.schedule.masses()[arms].sum().item()), arm

    def _reader_of(
        self, arms: NDArray[np.int64]
    ) -> tuple[Callable[[Tensor], Holding], NDArray[np.int64]]:
        """As :meth:`_pooled`, but it copies only the rows that are asked for by number."""
        slots, arm = self.held.slots_of(arms)
        return lambda rows: self._as_holding(self.held.at(slots[rows]), len(rows)), arm

    def _as_holding(self, records: Tensor, mass: float) -> Holding:
        kept = self.aging.kept(records[:, ROUND])
        held = float(kept.sum()) if self.aging.forgets else len(kept)
        share = held / mass if mass > 0 else 1.0
        return Holding(records, kept, torch.ones_like(kept), mass, share, self.exposure())

    def _shares(self) -> NDArray[np.float64]:
        """``[L]``: the part of each arm's mass that it holds."""
        pulls, mass = self.pulls, self.schedule.masses()
        shares = np.where(pulls > self.held.capacity, self.held.capacity / mass.clip(1e-300), 1.0)
        for arm in (
            np.flatnonzero(pulls > self.held.capacity).tolist() if self.aging.forgets else ()
        ):
            shares[arm] = self._holding(arm).share
        return shares

    def _flat_deviance(self) -> Tensor:
        """Each arm's deviance, had its own mean been predicted for every 0/1 reward."""
        rows, wins = from_host(self.rewards.totals(), self.device)
        outcomes = torch.stack([wins, rows - wins]).clamp(min=0)
        return -2 * torch.xlogy(outcomes, outcomes / rows).nan_to_num(0.0).sum(0)

    def _sample(self, holding: Holding, *, plain: bool = False) -> Sample:
        return holding.sample(self.envelope.bounds(), self.rewards.scale(), plain=plain)

"""All that the default keeps of its stream, apart from its fits."""

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.tensors import to_host
from ksieb_torch.history.features import FeatureStatistics
from ksieb_torch.history.forgetting import Forgetting
from ksieb_torch.history.recent import RecentRewards
from ksieb_torch.history.replay import Records, ReplayBuffer
from ksieb_torch.history.rewards import RewardStatistics
from ksieb_torch.history.weights import WeightStatistics
from ksieb_torch.history.winsoriser import MOST_ROWS
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write


class History(Component):
    _mass: NDArray[np.float64]

    def __init__(
        self,
        features: FeatureStatistics,
        rewards: RewardStatistics,
        weights: WeightStatistics,
        replay: ReplayBuffer,
        forgetting: Forgetting,
    ) -> None:
        super().__init__()
        self.features = features
        self.rewards = rewards
        self.weights = weights
        self.replay = replay
        self.forgetting = forgetting
        self.recent = RecentRewards()
        self._keep_per_arm("mass", np.zeros(()), len(replay.counts()), decay=1)

    @property
    def rounds(self) -> int:
        return self.replay.total

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self.replay.counts()

    @property
    def mass(self) -> NDArray[np.float64]:
        """Each arm's number of rows, with each discounted by its age."""
        return self._mass.copy()

    def _invariants(self) -> Invariants:
        yield (
            "each arm's mass is from 0 to its pulls",
            (self._mass >= 0) & (self._mass <= self.pulls * (1 + 1e-9)),
        )
        yield "forgetting has kept up with the rounds", self.forgetting.is_at(self.rounds)
        yield "the features were last checked in the past", self.features.last_check <= self.rounds

    def record(self, batch: Batch, rounds: NDArray[np.int64], offset: Tensor) -> Records:
        """Weigh the rows, count them and hold them."""
        records = Records.of(batch, self.weights.record(batch), rounds, offset)
        self.replay.append(records, batch.arm, batch.ids, batch.extra)
        add(self._mass, np.bincount(batch.arm, minlength=len(self._mass)))
        return records

    def held_since(self, first_round: int) -> Batch:
        """To be learned again. A propensity is known only as far as it shows in the weight."""
        records, ids, extra = self.replay.since(first_round)
        power = self.weights.weight_power
        for_propensity = to_host(records.weight / records.sample_weight)
        propensity = for_propensity ** (-1 / power if power else 0.0)
        return records.as_batch(ids, extra, propensity.clip(max=1.0))

    def erase(self, place: int, ids: Tensor) -> None:
        """The held rows that have any of these ids at this place."""
        erased = self.replay.erase(place, ids)
        kept = self.forgetting.kept(erased.round)
        mass = np.bincount(to_host(erased.arm.long()), to_host(kept), len(self._mass))
        write(self._mass, (self._mass - mass).clip(0))

    def check_for_drift(self, x: Tensor) -> bool:
        """Widen the bounds, if ``x`` and the rows before call for it. Returns whether it looked."""
        rounds = self.rounds + len(x)
        if not (self.rounds and self.features.check_is_due(rounds)):
            return False
        if self.features.too_many_were_wild(rounds):
            held = self.replay.of(np.arange(len(self._mass)))
            latest = held.round.argsort()[-MOST_ROWS // 4 :]
            self.features.widen_bounds(held.x[latest], x)
        return True

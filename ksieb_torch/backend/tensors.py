"""The reference back end, which serves any device."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.effects.effects import Effects
from ksieb_torch.effects.index import Index, SortedIndex
from ksieb_torch.history.fingerprints import Fingerprints
from ksieb_torch.models.base import Model, ModelOperations
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.journal import Placement


class Learner(NamedTuple):
    """All of a policy that an update changes."""

    model: Model
    fingerprints: Fingerprints
    inverse_floors: NDArray[np.float64]
    placement: Placement


class BeforeRefit(NamedTuple):
    """Checked rows, which the fast path can learn if the refits that they bring follow."""

    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    learn: Callable[[], bool]
    """It tells the journal what it will change, and may still decline."""


class FastPath(Protocol):
    """Each method learns all the rows and returns true, or else changes nothing."""

    def learn(self, batch: Batch, inverse_floor: float) -> bool | BeforeRefit: ...

    def learn_unchecked(
        self, x: Values, arm: Values, reward: Values, propensity: Values, epsilon: float
    ) -> bool | BeforeRefit: ...


class Backend:
    index_kind: type[Index] = SortedIndex

    def adopt(self, effects: Effects) -> None:
        """Have them find their weights in this back end's way."""
        effects.table.index_kind = self.index_kind

    def operations(self, learner: Learner) -> ModelOperations:
        return ModelOperations()

    def serve_snapshot(self, snapshot: Snapshot, setup: Setup) -> Acting:
        return Acting(setup, lambda: snapshot)

    def serve_learner(self, learner: Learner, setup: Setup) -> tuple[Acting, FastPath | None]:
        """Both hold until the state moves, or is changed by anything but the fast path."""
        return Acting(setup, learner.model.scorer), None

    def cache_folder(self) -> Path | None:
        """Where its machine code is kept, if it has any."""
        return None


def inverse_floor(epsilon: float, n_choices: int) -> float:
    """One over the least probability that ε-greedy gives."""
    return (n_choices - 1 or 1) / epsilon if epsilon else np.inf

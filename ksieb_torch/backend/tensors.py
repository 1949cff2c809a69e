"""The reference back end, which serves any device."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.effects.effects import Effects
from ksieb_torch.effects.index import Index, SortedIndex
from ksieb_torch.exploration.schedule import Clock
from ksieb_torch.history.fingerprints import Fingerprints
from ksieb_torch.models.base import Model, ModelOperations
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.journal import Placement


class DrawsAhead(NamedTuple):
    """A policy's next uniform numbers. Whoever takes one moves the ``position`` on."""

    position: NDArray[np.int64]
    start: NDArray[np.int64]
    """The position of the first of the ``numbers``."""
    numbers: NDArray[np.float64]


class Learner(NamedTuple):
    """All of a policy that a round changes."""

    model: Model
    fingerprints: Fingerprints
    inverse_floors: NDArray[np.float64]
    placement: Placement
    clock: Clock
    draws: DrawsAhead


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
        self, x: Values, arm: Values, reward: Values, propensity: Values
    ) -> bool | BeforeRefit: ...

    def catch_up(self) -> None:
        """With refits of the stack, which have moved no state. The acting catches up too."""


class SingleRows(Protocol):
    """The commonest calls, by the shortest way. What they decline takes the usual one."""

    def act(self, x: Values) -> tuple[Tensor, ...] | None: ...

    def learn(self, x: Values, arm: Values, reward: Values, propensity: Values) -> bool: ...


class Served(NamedTuple):
    """These hold until the state moves, or is changed by anything but the fast path."""

    acting: Acting
    fast_path: FastPath | None = None
    single_rows: SingleRows | None = None


class Backend:
    index_kind: type[Index] = SortedIndex

    def adopt(self, effects: Effects) -> None:
        """Have them find their weights in this back end's way."""
        effects.table.index_kind = self.index_kind

    def operations(self, learner: Learner) -> ModelOperations:
        return ModelOperations()

    def serve_snapshot(self, snapshot: Snapshot, setup: Setup) -> Acting:
        return Acting(setup, lambda: snapshot)

    def serve_learner(self, learner: Learner, setup: Setup) -> Served:
        return Served(Acting(setup, learner.model.scorer))

    def cache_folder(self) -> Path | None:
        """Where its machine code is kept, if it has any."""
        return None


def inverse_floor(epsilon: float, n_choices: int) -> float:
    """One over the least probability that ε-greedy gives."""
    return (n_choices - 1 or 1) / epsilon if epsilon else np.inf

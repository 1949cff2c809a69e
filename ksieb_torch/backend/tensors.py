"""The reference back end, which serves any device."""

from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.backend.acting import Acting, Setup
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.history.fingerprints import Fingerprints
from ksieb_torch.models.base import Model
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.journal import Placement
from ksieb_torch.stack.operations import Operations


class Learner(NamedTuple):
    """All of a policy that an update changes."""

    model: Model
    fingerprints: Fingerprints
    inverse_floors: NDArray[np.float64]
    placement: Placement


class FastPath(Protocol):
    """Each method learns all the rows and returns true, or changes nothing and returns false."""

    def learn(self, batch: Batch, inverse_floor: float) -> bool: ...

    def learn_unchecked(
        self, x: Values, arm: Values, reward: Values, propensity: Values, epsilon: float
    ) -> bool: ...


class Backend:
    def operations(self, learner: Learner) -> Operations:
        return Operations()

    def serve_snapshot(self, snapshot: Snapshot, setup: Setup) -> Acting:
        return Acting(setup, snapshot.scores)

    def serve_learner(self, learner: Learner, setup: Setup) -> tuple[Acting, FastPath | None]:
        """Both hold until the state moves, or is changed by anything but the fast path."""
        return Acting(setup, learner.model.scores), None

    def cache_folder(self) -> Path | None:
        """Where its machine code is kept, if it has any."""
        return None


def inverse_floor(epsilon: float, n_choices: int) -> float:
    """One over the least probability that ε-greedy gives."""
    return (n_choices - 1 or 1) / epsilon if epsilon else np.inf

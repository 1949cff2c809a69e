"""What a policy needs from the model that estimates its rewards."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch, Contexts
from ksieb_torch.effects.effects import Effects
from ksieb_torch.effects.filtering import filter_rows
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.warm_start import Turns
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.health import Vitals
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.component import Component
from ksieb_torch.stack.operations import Operations


class ModelOperations(Operations):
    """With the effects' costly step."""

    filter_rows = staticmethod(filter_rows)


class Scoring(Protocol):
    def offsets(self, contexts: Contexts) -> tuple[Tensor, ...]: ...

    def scores(self, x: Tensor, *offsets: Tensor) -> Scores: ...


class Model(Component, ABC):
    """A reward model for every arm. Its inputs have been checked, and are ``[B, d]`` float64."""

    effects: Effects | None

    def __init__(self) -> None:
        super().__init__()
        self.effects = None

    @property
    @abstractmethod
    def rounds(self) -> int: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    @abstractmethod
    def pulls(self) -> NDArray[np.int64]: ...

    def round_counter(self) -> Callable[[], int]:
        """A quick way to read :attr:`rounds`, until the state moves."""
        return lambda: self.rounds

    @property
    def checks_features(self) -> bool:
        """Whether :meth:`check` has more to ask of ``x`` than that it is finite."""
        return False

    def check(self, batch: Batch) -> None:
        """Refuse what the model's own options rule out."""

    @abstractmethod
    def learn(self, batch: Batch, operations: ModelOperations) -> None:
        """Learn a batch that is not empty."""

    def make_room(self, arm: NDArray[np.int64]) -> None:
        """To hold rows of these arms. It may move the state, and changes nothing that is stored."""

    def takes_at_once(self, arm: NDArray[np.int64], reward: NDArray[np.float64]) -> bool:
        """Whether rows that bring a refit may be added to the sums as they are, before it."""
        return False

    def refit_after(self, arm: NDArray[np.int64], operations: ModelOperations) -> None:
        """Whatever has come due with an update of these arms, which has just been learned."""

    def goes_on_with_spell(self, batch: Batch) -> bool:
        """If so, learning it would only count its rows."""
        return False

    def mend(self) -> None:
        """After loading the state of an earlier release, repair what its faults left there."""

    def scorer(self) -> Scoring:
        """What scores the choices of one call."""
        return self.snapshot(explores=True)

    def turns(self) -> Turns | None:
        """The arms that must be pulled next, if the model prescribes any."""
        return None

    @abstractmethod
    def snapshot(self, *, explores: bool = False) -> Snapshot:
        """A copy of all that it takes to predict and, if asked, to explore."""

    def snapshot_to_share(self) -> Snapshot:
        """One that explores, and in which no number is a user's own."""
        return self.snapshot(explores=True)

    @abstractmethod
    def vitals(self) -> Vitals:
        """A copy of all that ``health`` needs."""

    @abstractmethod
    def fit(self) -> Fit:
        """A copy of all that the intervals need."""

"""What a policy needs from the composition of components that estimates its rewards."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled.box import Box
from ksieb_torch.data.batch import Batch
from ksieb_torch.exploration.warm_start import WarmStart
from ksieb_torch.functional.exposure import Exposure
from ksieb_torch.functional.laws import Scores
from ksieb_torch.functional.outlook import Outlook
from ksieb_torch.functional.prediction import Predictor
from ksieb_torch.inference.fit import Fit
from ksieb_torch.nn.component import Component


class Model(Component, ABC):
    """A reward model for every arm. Its inputs have been checked, and are ``[B, d]`` float64."""

    @property
    @abstractmethod
    def rounds(self) -> int: ...

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    @abstractmethod
    def pulls(self) -> NDArray[np.int64]: ...

    @abstractmethod
    def learn(self, batch: Batch) -> None:
        """Learn a batch that is not empty."""

    @abstractmethod
    def scores(self, x: Tensor) -> Scores: ...

    def turns(self) -> WarmStart | None:
        """The arms that must be pulled next, if the model prescribes any."""
        return None

    def exposure(self) -> Exposure | None:
        """How much each position is seen, if the model has learned that."""
        return None

    def arrays(self) -> Box | None:
        """The state itself, for the compiled round, if this model has one where it is."""
        return None

    @property
    def quiet_until(self) -> int:
        """The next round at which the compiled round will not do, whichever arms are pulled."""
        return 0

    @abstractmethod
    def outlook(self) -> Outlook:
        """A copy of all that it takes to score, which holds no row."""

    @abstractmethod
    def predictor(self) -> Predictor:
        """A copy of all that it takes to predict."""

    @abstractmethod
    def fit(self) -> Fit:
        """A copy of all that the intervals need."""

"""What a policy needs from the composition of components that estimates its rewards."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.exploration.base import Scores
from ksieb_torch.functional.inputs import Feedback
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
    def learn(self, batch: Feedback) -> None:
        """Learn a batch that is not empty."""

    @abstractmethod
    def scores(self, x: Tensor) -> Scores: ...

    def forced(self, scores: Scores, mask: Tensor | None) -> Tensor | None:
        """A mask narrowed to the arms that must be pulled, if the model prescribes any."""
        return mask

    @abstractmethod
    def predictor(self) -> Predictor:
        """A copy of all that it takes to predict."""

    @abstractmethod
    def fit(self) -> Fit:
        """A copy of all that the intervals need."""

"""What a policy needs from the composition of components that estimates its rewards."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.exploration.base import Scores
from ksieb_torch.functional.curves import Curves
from ksieb_torch.functional.inputs import Feedback
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.inference.fit import Fit
from ksieb_torch.nn import IPWGram
from ksieb_torch.nn.component import Component


class Model(Component, ABC):
    """A reward model for every arm. Its inputs have been checked, and are ``[B, d]`` float64."""

    kernel: Kernel
    gram: IPWGram

    @property
    def rounds(self) -> int:
        return self.gram.n_rows

    @property
    def device(self) -> torch.device:
        return self.gram.device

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
    def curves(self) -> Curves:
        """A copy of all that it takes to predict."""

    @abstractmethod
    def fit(self) -> Fit:
        """A copy of all that the intervals need."""

"""What a policy needs from the composition of components that estimates its rewards."""

from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.arrays import Array
from ksieb_torch.functional.curves import Curves
from ksieb_torch.functional.inputs import Feedback
from ksieb_torch.inference.diagnostics import FitReport
from ksieb_torch.inference.estimates import Estimates
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.nn import IPWGram, ScoreFeaturizer
from ksieb_torch.nn.head import NystromRidge
from ksieb_torch.nn.ledger import Ledger
from ksieb_torch.nn.state import Stateful


class Model(Stateful, ABC):
    """A reward model for every arm. Its inputs have been checked, and are ``[B, d]`` float64."""

    featurizer: ScoreFeaturizer
    gram: IPWGram
    head: NystromRidge
    ledger: Ledger

    @property
    def rounds(self) -> int:
        return int(self.gram.rounds)

    @property
    @abstractmethod
    def pulls(self) -> NDArray[np.int64]: ...

    @abstractmethod
    def learn(self, batch: Feedback) -> None:
        """Learn a batch that is not empty."""

    @abstractmethod
    def scores(self, x: Array) -> tuple[Array, Array]:
        """What the greedy choice maximises ``[B, L]``, and the gap below which two arms tie."""

    def forced(self, scores: Array, mask: Array | None) -> Array | None:
        """A mask narrowed to the arms that must be pulled, if the model prescribes any."""
        return mask

    @abstractmethod
    def curves(self) -> Curves: ...

    @abstractmethod
    def index_region(self, level: float, standardized: bool) -> IndexRegion: ...

    @abstractmethod
    def direction(self, arm: int) -> Tensor:
        """The arm's row of the index region's estimate, in ``x``'s own units."""

    @abstractmethod
    def estimates(self, arm: int, x: Tensor) -> Estimates:
        """The arm's mean reward at each row of ``x``, with its error."""

    @abstractmethod
    def joint_region(self, arms: list[Estimates], level: float) -> Region: ...

    @abstractmethod
    def report(self, arm: int) -> FitReport: ...

    @abstractmethod
    def history(self, arm: int) -> tuple[Tensor, Tensor, Tensor]:
        """The ``x``, reward and weight of the rows that the arm holds."""

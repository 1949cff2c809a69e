"""The costly steps of learning and refitting. A back end may put faster ones in their place."""

from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack import hierarchy
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.refit.sums import StandardisedSums
from ksieb_torch.stack.search import IndexFit, LinkBasis, Search
from ksieb_torch.stack.stack import Normal, Stack


class Operations:
    """On tensors, for any device."""

    def learn(
        self,
        stack: Stack,
        batch: Batch,
        records: Records,
        history: History,
        bias: PositionBias | None,
    ) -> Normal:
        return stack.learn(records, batch.arm, history, bias)

    def gram(self, design: Design, columns: Tensor, response: Tensor, root: Tensor) -> Tensor:
        return design.gram(columns, response, root)

    def values(self, design: Design, coefficients: Tensor, columns: Tensor) -> Tensor:
        return design.values(coefficients, columns)

    def inverse(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """It may overwrite ``matrices``."""
        return hierarchy.inverse(matrices)

    def best_index(
        self, search: Search, sums: StandardisedSums, candidates: Tensor, bases: list[LinkBasis]
    ) -> IndexFit:
        """``sums`` is what stands behind the search's Gram matrices."""
        return search.best(candidates, bases)

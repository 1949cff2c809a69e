"""The costly steps of learning and refitting. A back end may put faster ones in their place."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.cholesky import factorize_
from ksieb_torch.functional.stein import curvature
from ksieb_torch.functional.tensors import weighted_gram
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack import hierarchy
from ksieb_torch.stack.anchor import Anchor
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.held import clipped_columns
from ksieb_torch.stack.hierarchy import Posterior, Prior, Spending, Standardisation
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import IndexFit, LinkBasis, Search
from ksieb_torch.stack.snapshot import StackSnapshot
from ksieb_torch.stack.stack import Normal, Stack

if TYPE_CHECKING:
    from ksieb_torch.stack.refit.sums import StandardisedSums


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

    def clipped_columns(self, bounds: Bounds, records: Records, y: Tensor) -> tuple[Tensor, Tensor]:
        return clipped_columns(bounds, records, y)

    def gram(self, design: Design, columns: Tensor, response: Tensor, root: Tensor) -> Tensor:
        return design.gram(columns, response, root)

    def values(self, design: Design, coefficients: Tensor, columns: Tensor) -> Tensor:
        return design.values(coefficients, columns)

    def predict(
        self, snapshot: StackSnapshot, columns: Tensor, offset: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The fitted values and the base, ``[A, n]``, at each arm's own ``columns [A, d+2, n]``."""
        return snapshot.predict(columns, offset)[:2]

    def regressors(self, anchor: Anchor, columns: Tensor) -> Tensor:
        return anchor.regressors(columns)

    def weighted_gram(self, features: Tensor, weights: Tensor) -> Tensor:
        return weighted_gram(features, weights)

    def factorize(self, system: Tensor) -> tuple[Tensor, Tensor]:
        return factorize_(system)

    def meat(self, sample: Sample, features: Tensor, weights: Tensor, solver: Tensor) -> Tensor:
        """``weights`` are as for :meth:`weighted_gram`."""
        y, root = weights
        return sample.meat(torch.cat([features, y[None]]).mul_(root), solver)

    def standardised(self, units: Standardisation, gram: Tensor) -> Tensor:
        return units.gram(gram)

    def posterior(self, gram: Tensor, prior: Prior, blocks: Tensor) -> Posterior:
        return hierarchy.posterior(gram, prior, blocks)

    def spending(self, gram: Tensor, prior: Prior, blocks: Tensor, found: Posterior) -> Spending:
        return hierarchy.spending(gram, prior, blocks, found)

    def curvature(self, z: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        return curvature(z, y, weight)

    def best_index(
        self,
        search: Search,
        sums: "StandardisedSums",
        candidates: Tensor,
        bases: list[LinkBasis],
        most_steps: int,
    ) -> IndexFit:
        """``sums`` is what stands behind the search's Gram matrices."""
        return search.best(candidates, bases, most_steps)

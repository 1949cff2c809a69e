"""An arm's sums in any features: from its held rows, and those carried over from evicted ones."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import ONE, REGRESSORS, X, Y
from ksieb_torch.functional.moments import Whitening, deviation
from ksieb_torch.functional.tensors import upper_median
from ksieb_torch.stack.anchor import CurveFit
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.refit.change_of_basis import ChangeOfBasis, carried, spread_columns
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import INTERCEPT


class HeldSums:
    """While the arm holds every row that matters."""

    def __init__(self, operations: Operations, sample: Sample) -> None:
        self.sample = sample
        self.columns = sample.columns
        self._operations = operations
        self._weights = torch.stack([sample.columns[Y], sample.full_weight.sqrt()])

    def gram(self, features: Tensor) -> Tensor:
        """The weighted Gram matrix over ``[features, y]``, given the features of ``columns``."""
        return self._operations.weighted_gram(features, self._weights)

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        return self._operations.meat(self.sample, features, self._weights, solver)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """What :meth:`gram` is made of: ``[y, √weight]``, a projector, and the evicted sums."""
        nothing = self.columns.new_zeros(0, 0)
        return self._weights, nothing, nothing


class CarriedSums(HeldSums):
    """The held rows' sums, plus the evicted rows', carried across from the old anchor."""

    def __init__(
        self, operations: Operations, old: CurveFit, sample: Sample, mean: Tensor, white: Whitening
    ) -> None:
        super().__init__(operations, sample)
        spread = spread_columns(mean, white.inverse, 2 * len(old.gram) + 256)
        like_evicted = torch.cat([sample.columns, spread], 1)
        # A feature that the old anchor ignores was constant in the evicted rows.
        ignored = old.anchor.ignored
        if ignored.any():
            constant = upper_median(sample.columns[X])[:, None]
            like_evicted[X] = torch.where(ignored[:, None], constant, like_evicted[X])
        ignores_some = bool((ignored & (white.matrix != 0).any(1)).any())
        self.columns = (
            torch.cat([sample.columns, like_evicted], 1) if ignores_some else like_evicted
        )
        self._like_evicted = slice(-like_evicted.shape[1], None)
        self._old = operations.regressors(old.anchor, like_evicted)
        held = super().gram(self._old)
        self._change = ChangeOfBasis(self._old, sample.full_weight, held, old.gram - held)
        self._last_transfer: tuple[Tensor, Tensor] | None = None
        # Nothing reads the meat of y, a fourth power that may have overflowed.
        self._old_meat = pad(old.meat[REGRESSORS, REGRESSORS], (0, 1, 0, 1))

    def gram(self, features: Tensor) -> Tensor:
        return super().gram(features) + carried(self._change.evicted, self._transfer(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        transfer = self._transfer(features)
        axes = self._change.axes
        y, root = self._weights
        held = features[:, : len(y)]
        from_old = (transfer @ axes)[REGRESSORS, REGRESSORS]
        novel = torch.addmm(held, from_old, self._old[:, : len(y)], alpha=-1)
        residual = solver[Y, REGRESSORS] @ held + y
        weights = torch.stack([torch.zeros_like(y), root.square() * residual])
        old_meat = carried(carried(self._old_meat, axes), transfer)
        return old_meat + self._operations.weighted_gram(novel, weights)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        projector = self._change.projector
        if ahead := self.columns.shape[1] - projector.shape[1]:
            projector = pad(projector, (ahead, 0))
        return self._weights, projector, self._change.evicted

    def _transfer(self, features: Tensor) -> Tensor:
        """The last is kept, as the sums and the meat both need it."""
        if not self._last_transfer or self._last_transfer[0] is not features:
            self._last_transfer = features, self._change.transfer(features[:, self._like_evicted])
        return self._last_transfer[1]


class StandardisedSums(NamedTuple):
    """The same for the response ``(y - mean)/unit``, with each weight divided by ``weight``."""

    sums: HeldSums
    mean: float
    unit: float
    weight: float

    @classmethod
    def of(cls, sums: HeldSums, known_noise: bool) -> "StandardisedSums":
        (total, of_y), (_, of_squares) = sums.gram(sums.columns[ONE, None]).tolist()
        mean = of_y / total if total > 0 else 0.0
        if known_noise:
            return cls(sums, mean, 1.0, float(sums.sample.typical_weight))
        mass = sums.sample.mass
        return cls(sums, mean, deviation(total, of_y, of_squares), total / mass if mass else 0.0)

    def gram(self, features: Tensor) -> Tensor:
        gram = self.sums.gram(features) / self.weight
        for side in (gram, gram.mT):
            side[Y].sub_(side[INTERCEPT], alpha=self.mean).div_(self.unit)
        return gram

"""An arm's sums in any features: from its held rows, and those carried over from evicted ones."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, X, Y
from ksieb_torch.functional.moments import Whitening, moments_from_sums
from ksieb_torch.functional.tensors import products, upper_median
from ksieb_torch.stack.anchor import CurveFit
from ksieb_torch.stack.refit.change_of_basis import ChangeOfBasis, carried, spread_columns
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import INTERCEPT


class HeldSums:
    """While the arm holds every row that matters."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.columns = sample.columns
        self._root_weight = sample.full_weight.sqrt()

    def gram(self, features: Tensor) -> Tensor:
        """The weighted Gram matrix over ``[features, y]``, given the features of ``columns``."""
        return products(self._weighted(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        return self.sample.meat(self._weighted(features), solver)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """What :meth:`gram` is made of: ``[y, √weight]``, a projector, and the evicted sums."""
        nothing = self.columns.new_zeros(0, 0)
        return torch.stack([self.sample.columns[Y], self._root_weight]), nothing, nothing

    def _weighted(self, features: Tensor) -> Tensor:
        held = features[:, : len(self._root_weight)]
        return torch.cat([held, self.sample.columns[JUST_Y]]).mul_(self._root_weight)


class CarriedSums(HeldSums):
    """The held rows' sums, plus the evicted rows', carried across from the old anchor."""

    def __init__(self, old: CurveFit, sample: Sample, mean: Tensor, white: Whitening) -> None:
        super().__init__(sample)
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
        features = old.anchor.regressors(like_evicted)
        self._old = self._weighted(features)
        self._change = ChangeOfBasis(features, sample.full_weight, old.gram - products(self._old))
        # Nothing reads the meat of y, a fourth power that may have overflowed.
        self._old_meat = pad(old.meat[REGRESSORS, REGRESSORS], (0, 1, 0, 1))

    def gram(self, features: Tensor) -> Tensor:
        return super().gram(features) + carried(self._change.evicted, self._transfer(features))

    def meat(self, features: Tensor, solver: Tensor) -> Tensor:
        transfer = self._transfer(features)
        axes = self._change.axes
        weighted = self._weighted(features)
        novel = (weighted - transfer @ axes @ self._old) * (solver[Y] @ weighted)
        return carried(carried(self._old_meat, axes), transfer) + products(novel)

    def parts(self) -> tuple[Tensor, Tensor, Tensor]:
        projector = self._change.projector
        padded = pad(projector, (self.columns.shape[1] - projector.shape[1], 0))
        return super().parts()[0], padded, self._change.evicted

    def _transfer(self, features: Tensor) -> Tensor:
        return self._change.transfer(features[:, self._like_evicted])


class StandardisedSums(NamedTuple):
    """The same for the response ``(y - mean)/unit``, with each weight divided by ``weight``."""

    sums: HeldSums
    mean: Tensor
    unit: Tensor
    weight: Tensor

    @classmethod
    def of(cls, sums: HeldSums, known_noise: bool) -> "StandardisedSums":
        response_sums = sums.gram(sums.columns[ONE, None])
        response = moments_from_sums(response_sums)
        unit = response.scale[0]
        if known_noise:
            return cls(sums, response.mean, torch.ones_like(unit), sums.sample.typical_weight)
        return cls(sums, response.mean, unit, response_sums[ONE, ONE] / sums.sample.mass)

    def gram(self, features: Tensor) -> Tensor:
        gram = self.sums.gram(features) / self.weight
        for side in (gram, gram.mT):
            side[Y].addcmul_(side[INTERCEPT], self.mean, value=-1).div_(self.unit)
        return gram

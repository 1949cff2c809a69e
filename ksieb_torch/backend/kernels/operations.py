"""The stack's costly steps, by kernels."""

import math

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.backend.kernels.arrays import array
from ksieb_torch.backend.kernels.fast_path import rows_of
from ksieb_torch.backend.kernels.packing import KERNELS, live_model
from ksieb_torch.backend.tensors import Learner
from ksieb_torch.compiled import fitting, views
from ksieb_torch.compiled import search as search_kernels
from ksieb_torch.compiled import sums as sum_kernels
from ksieb_torch.compiled.effects import filter_rows
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.data.batch import Batch
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records
from ksieb_torch.models.base import ModelOperations
from ksieb_torch.nn.component import EVERY_ARM
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.refit.sums import StandardisedSums
from ksieb_torch.stack.search import LINK, IndexFit, LinkBasis, Search
from ksieb_torch.stack.stack import Normal, Stack

LARGEST_INVERSE = 200
"""Beyond this size, LAPACK is faster."""


class KernelOperations(ModelOperations):
    filter_rows = staticmethod(filter_rows)

    def __init__(self, learner: Learner) -> None:
        self._learner = learner

    def learn(
        self,
        stack: Stack,
        batch: Batch,
        records: Records,
        history: History,
        bias: PositionBias | None,
    ) -> Normal:
        if not (model := live_model(self._learner)):
            return super().learn(stack, batch, records, history, bias)
        arms = np.unique(batch.arm)
        stack.note_rows_of(EVERY_ARM if len(arms) == len(history.pulls) else torch.from_numpy(arms))
        rows = rows_of(batch)._replace(weight=array(records.weight), offset=array(records.offset))
        fitting.fit(model, Packed(rows))
        return Normal(torch.from_numpy(rows.fitted), torch.from_numpy(rows.leverage))

    def gram(self, design: Design, columns: Tensor, response: Tensor, root: Tensor) -> Tensor:
        size = design.surface.stop + 1
        gram = np.zeros((len(columns), size, size))
        weights = array(torch.cat([response, root], 1))
        sum_kernels.design_gram(_packed(design), array(columns), weights, gram)
        return torch.from_numpy(gram)

    def values(self, design: Design, coefficients: Tensor, columns: Tensor) -> Tensor:
        out = np.empty(columns.shape[::2])
        sum_kernels.design_values(_packed(design), array(columns), array(coefficients), out)
        return torch.from_numpy(out[:, None])

    def inverse(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        if matrices.shape[-1] > LARGEST_INVERSE:
            return super().inverse(matrices)
        stacked = array(matrices).reshape(-1, *matrices.shape[-2:])
        if math.isnan(log_det := sum_kernels.inverses(stacked)):
            raise torch.linalg.LinAlgError("a matrix is not positive definite")
        return torch.from_numpy(stacked.reshape(matrices.shape)), matrices.new_tensor(log_det)

    def best_index(
        self, search: Search, sums: StandardisedSums, candidates: Tensor, bases: list[LinkBasis]
    ) -> IndexFit:
        if (kernel := KERNELS.get(bases[0].kernel)) is None:
            return super().best_index(search, sums, candidates, bases)
        z, held, transfer, evicted = map(array, (search.z, *sums.sums.parts()))
        numbers = sums.weight, sums.mean, sums.unit, search.n_rows, search.slope_variance or 0.0
        rows = search_kernels.Sums(z, held, transfer, evicted, *map(float, numbers))
        own = tuple(
            search_kernels.Basis(kernel, float(one.inverse_length_scale), *map(array, one[2:]))
            for one in bases
        )
        tried = array(candidates).copy()
        slope = np.empty(LINK)
        ridge = np.empty(LINK + len(search.z) - 1)
        chosen = search_kernels.best_index(Packed(rows), own, tried, slope, ridge)
        return IndexFit(bases[chosen], *map(torch.from_numpy, (tried[0], slope, ridge)))


def _packed(design: Design) -> Packed:
    return Packed(views.Design(*map(array, design)))

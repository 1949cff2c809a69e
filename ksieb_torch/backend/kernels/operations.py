"""The stack's costly steps, by kernels."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.backend.kernels.arrays import array, rows_of
from ksieb_torch.backend.kernels.packing import KERNELS, live_model, note_stack
from ksieb_torch.backend.tensors import Learner
from ksieb_torch.compiled import fitting, views
from ksieb_torch.compiled import hierarchy as hierarchy_kernels
from ksieb_torch.compiled import search as search_kernels
from ksieb_torch.compiled import sums as sum_kernels
from ksieb_torch.compiled.effects import filter_rows
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.compiled.stein import curvature
from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.layout import Y, row_width
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.models.base import ModelOperations
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.anchor import Anchor
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.hierarchy import Posterior, Prior, Spending, Standardisation
from ksieb_torch.stack.refit.sums import StandardisedSums
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import LINK, N_LANDMARKS, IndexFit, LinkBasis, Search
from ksieb_torch.stack.snapshot import StackSnapshot
from ksieb_torch.stack.stack import Normal, Stack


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
        note_stack(stack, len(history.pulls), batch.arm)
        rows = rows_of(batch)._replace(weight=array(records.weight), offset=array(records.offset))
        fitting.fit(model, Packed(rows))
        return Normal(torch.from_numpy(rows.fitted), torch.from_numpy(rows.leverage))

    def clipped_columns(self, bounds: Bounds, records: Records, y: Tensor) -> tuple[Tensor, Tensor]:
        table = array(records.table)
        centre, reach = map(array, bounds)
        columns = np.empty((row_width(len(centre)), len(table)))
        sum_kernels.clipped_columns(table, centre, reach, columns)
        robustness = columns[Y].copy()
        columns[Y] = y.numpy()
        return torch.from_numpy(columns), torch.from_numpy(robustness)

    def gram(self, design: Design, columns: Tensor, response: Tensor, root: Tensor) -> Tensor:
        size = design.surface.stop + 1
        gram = np.zeros((len(columns), size, size))
        weights = array(torch.cat([response, root], 1))
        sum_kernels.design_gram(_packed(design), array(columns), weights, gram)
        return torch.from_numpy(gram)

    def values(self, design: Design, coefficients: Tensor, columns: Tensor) -> Tensor:
        out = np.empty((len(columns), 1, columns.shape[2]))
        sum_kernels.design_values(_packed(design), array(columns), array(coefficients), out)
        return torch.from_numpy(out)

    def predict(
        self, snapshot: StackSnapshot, columns: Tensor, offset: Tensor | float = 0.0
    ) -> tuple[Tensor, Tensor]:
        if (kernel := KERNELS.get(snapshot.kernel)) is None:
            return super().predict(snapshot, columns, offset)
        columns = columns.contiguous()
        base = self.values(snapshot.design, snapshot.coefficients, columns)[:, 0]
        given = np.empty((len(base), 2, base.shape[1]))
        given[:, 0] = base.numpy()
        given[:, 1] = offset.numpy() if isinstance(offset, Tensor) else offset
        curves = map(array, (*snapshot.curves, snapshot.curve_weight))
        blends = sum_kernels.Blends(kernel, *map(float, snapshot.limits), *curves)
        fitted = np.empty((len(base), 1, base.shape[1]))
        sum_kernels.blend(Packed(blends), array(columns), given, fitted)
        return torch.from_numpy(fitted[:, 0]), base

    def regressors(self, anchor: Anchor, columns: Tensor) -> Tensor:
        if (kernel := KERNELS.get(anchor.kernel)) is None:
            return super().regressors(anchor, columns)
        parts = anchor.matrix, anchor.slope, anchor.landmarks, anchor.nystrom
        anchors = sum_kernels.Anchors(kernel, *(array(part)[None] for part in parts))
        out = np.empty((N_LANDMARKS + columns.shape[0] - 1, columns.shape[1]))
        sum_kernels.anchor_regressors(Packed(anchors), array(columns), out)
        return torch.from_numpy(out)

    def weighted_gram(self, features: Tensor, weights: Tensor) -> Tensor:
        gram = np.zeros((features.shape[0] + 1,) * 2)
        sum_kernels.weighted_gram(array(features), array(weights), gram[:0], np.zeros(0), gram)
        return torch.from_numpy(gram)

    def factorize(self, system: Tensor) -> tuple[Tensor, Tensor]:
        systems = array(system)
        solvers = np.zeros(systems.shape)
        worked = np.empty(systems.shape[:-2], np.int64)
        shape = -1, *systems.shape[-2:]
        sum_kernels.factorize_all(systems.reshape(shape), solvers.reshape(shape), worked.ravel())
        return torch.from_numpy(solvers), torch.from_numpy(worked.astype(bool))

    def meat(self, sample: Sample, features: Tensor, weights: Tensor, solver: Tensor) -> Tensor:
        meat = np.zeros(solver.shape)
        sum_kernels.weighted_gram(*map(array, (features, weights, solver, sample.copies)), meat)
        return torch.from_numpy(meat)

    def standardised(self, units: Standardisation, gram: Tensor) -> Tensor:
        out = np.empty(gram.shape)
        hierarchy_kernels.standardise(array(gram), array(units.shift), array(units.scale), out)
        return torch.from_numpy(out)

    def posterior(self, gram: Tensor, prior: Prior, blocks: Tensor) -> Posterior:
        n_arms, size = gram.shape[0], blocks.shape[0]
        shapes = (n_arms, size), (n_arms, size, size), (size,), (size, size)
        found = [np.empty(shape) for shape in shapes]
        evidence = hierarchy_kernels.posterior(*map(array, (gram, prior.flat(), blocks)), *found)
        if math.isnan(evidence):
            raise torch.linalg.LinAlgError("a matrix is not positive definite")
        return Posterior(*map(torch.from_numpy, (*found, np.array(evidence))))

    def spending(self, gram: Tensor, prior: Prior, blocks: Tensor, found: Posterior) -> Spending:
        given = [array(part) for part in (gram, prior.flat(), blocks, *found[:-1])]
        squares, freedom = np.zeros((2, hierarchy_kernels.NOISE + 1))
        hierarchy_kernels.spending(*given, squares, freedom)
        return Spending(torch.from_numpy(squares), torch.from_numpy(freedom))

    def curvature(self, z: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        matrix, whiten = np.zeros((2, z.shape[0], z.shape[0]))
        if not curvature(array(z), array(y), array(weight), matrix, whiten):
            raise torch.linalg.LinAlgError("a matrix is not positive definite")
        return torch.from_numpy(matrix), torch.from_numpy(whiten)

    def best_index(
        self,
        search: Search,
        sums: StandardisedSums,
        candidates: Tensor,
        bases: list[LinkBasis],
        most_steps: int,
    ) -> IndexFit:
        if (kernel := KERNELS.get(bases[0].kernel)) is None:
            return super().best_index(search, sums, candidates, bases, most_steps)
        z, held, transfer, evicted = map(array, (search.z, *sums.sums.parts()))
        numbers = sums.weight, sums.mean, sums.unit, search.n_rows, search.slope_variance or 0.0
        rows = Packed(search_kernels.Sums(z, held, transfer, evicted, *map(float, numbers)))
        stacked = _packed_bases(kernel, *map(tuple, bases))
        tried = array(candidates).copy()
        slope = np.empty(LINK)
        ridge = np.empty(LINK + len(z) - 1)
        chosen = search_kernels.best_index(rows, stacked, tried, most_steps, slope, ridge)
        return IndexFit(bases[chosen], *map(torch.from_numpy, (tried[0], slope, ridge)))


@lru_cache(8)
def _packed_bases(kernel: int, *bases: Any) -> Packed:
    """Every refit of a policy has the same."""
    parts = zip(*(basis[1:] for basis in bases), strict=True)
    return Packed(search_kernels.Bases(kernel, *(array(torch.stack(one)) for one in parts)))


def _packed(design: Design) -> Packed:
    return Packed(views.Design(*map(array, design)))

"""The twins that refits use, on tensors. Each falls back on its reference off the CPU."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.compiled import search, state, sums
from ksieb_torch.compiled.box import Box
from ksieb_torch.functional import hierarchy
from ksieb_torch.functional.design import Design
from ksieb_torch.functional.families import FAMILIES
from ksieb_torch.functional.single_index import LINK, IndexFit, LinkBasis

LARGEST_INVERSE = 200
"""Beyond this size, LAPACK is faster."""


def _twin_of(reference: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def decorate(twin: Callable[..., Any]) -> Callable[..., Any]:
        def either(*arguments: Any) -> Any:
            served = state.serves(arguments[-1].device, FAMILIES["real"])
            return (twin if served else reference)(*arguments)

        return either

    return decorate


def array(tensor: Tensor) -> Any:
    return np.ascontiguousarray(tensor.numpy())


def _boxed(design: Design) -> Any:
    return Box(state.Design(*map(array, design)))


@_twin_of(Design.products)
def design_products(design: Design, columns: Tensor, response: Tensor, root: Tensor) -> Tensor:
    size = design.surface.stop + 1
    gram, weights = np.zeros((len(columns), size, size)), torch.cat([response, root], 1)
    sums.design_products(_boxed(design), array(columns), array(weights), gram)
    return torch.from_numpy(gram)


@_twin_of(Design.values)
def design_values(design: Design, coefficients: Tensor, columns: Tensor) -> Tensor:
    out = np.empty(columns.shape[::2])
    sums.design_values(_boxed(design), array(columns), array(coefficients), out)
    return torch.from_numpy(out[:, None])


@_twin_of(hierarchy.inverse)
def inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """It may overwrite ``matrices``."""
    if matrices.shape[-1] > LARGEST_INVERSE:
        return hierarchy.inverse(matrices)
    stacked = array(matrices).reshape(-1, *matrices.shape[-2:])
    if math.isnan(log_det := sums.inverses(stacked)):
        raise torch.linalg.LinAlgError("a matrix is not positive definite")
    return torch.from_numpy(stacked.reshape(matrices.shape)), matrices.new_tensor(log_det)


def best_index(rows: search.Sums, candidates: Tensor, bases: list[LinkBasis]) -> IndexFit:
    """Twin of ``Search.best``."""
    kernel = state.KERNELS.index(bases[0].kernel)
    own = tuple(search.Basis(kernel, float(one.stretch), *map(array, one[2:])) for one in bases)
    slope, ridge = np.empty(LINK), np.empty(LINK + len(rows.z) - 1)
    tried = array(candidates).copy()
    chosen = search.best_index(Box(rows), own, tried, slope, ridge)
    return IndexFit(bases[chosen], *map(torch.from_numpy, (tried[0], slope, ridge)))

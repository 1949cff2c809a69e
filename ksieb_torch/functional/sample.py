"""The rows that an arm holds, and what they say of its noise."""

from typing import NamedTuple

from torch import Tensor

from ksieb_torch.functional.layout import REGRESSORS, Y
from ksieb_torch.functional.tensors import products


class Sample(NamedTuple):
    columns: Tensor
    """``[d+2, n]``: ``[1, x, y]``, oldest first."""
    weight: Tensor
    mass: float
    """The number of rows that the arm has learned, held or not, each discounted by its age."""
    share: float
    """The part of ``mass`` that is held."""

    @property
    def complete(self) -> bool:
        return self.share > 0.95


def meat_of(weighted: Tensor, solver: Tensor) -> Tensor:
    """``Σ w²r²/(1-h)²·jjᵀ`` over columns ``sqrt(w)·[j, y]`` that the solver has learned."""
    projected = solver @ weighted
    leverage = projected[REGRESSORS].square().sum(0).clamp(max=1 - 1e-6)
    return products(weighted * (projected[Y] / (1 - leverage)))

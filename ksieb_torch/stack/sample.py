"""The rows that an arm holds, as a regression sees them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family, working_response
from ksieb_torch.functional.layout import REGRESSORS, Y
from ksieb_torch.functional.tensors import products

COMPLETE = 0.95
"""An arm that holds more than this share of its rows' weight is refitted on those alone."""
ROUNDING = 1e-6


class Sample(NamedTuple):
    columns: Tensor
    """``[d+2, n]``: ``[1, x, y]``, in the order in which they were learned."""
    offset: Tensor
    weight: Tensor
    """For the row's propensity, age and robustness, times its sample weight."""
    copies: Tensor
    """How many rows each stands for."""
    precision: Tensor
    mass: float
    """The number of rows that the arm has learned, held or not, each discounted by its age."""
    share: float
    """The part of ``mass`` that is held."""
    position_factor: Tensor | None = None
    """If there are slates. ``y`` is then as if shown first."""

    @property
    def complete(self) -> bool:
        return self.share > COMPLETE

    @property
    def full_weight(self) -> Tensor:
        """Each row's weight in a Gram matrix."""
        return self.weight * self.copies * self.precision

    @property
    def typical_weight(self) -> Tensor:
        """Where the noise is known, the Gram matrix overstates the information by this factor."""
        return self.full_weight @ self.weight / self.full_weight.sum()

    def linearised(self, family: Family, fitted: Tensor) -> "Sample":
        """With the working response in the place of ``y``."""
        response, precision = working_response(
            family, self.columns[Y], fitted, self.offset, self.position_factor
        )
        columns = torch.cat([self.columns[REGRESSORS], response[None]])
        return self._replace(columns=columns, precision=precision)

    def meat(self, weighted: Tensor, solver: Tensor) -> Tensor:
        """``Σ w²r²/(1-h)²·jjᵀ`` over columns ``sqrt(full_weight)·[j, y]`` that the solver knows."""
        projected = solver @ weighted
        leverage = projected[REGRESSORS].square().sum(0) / self.copies
        # Above one, the solver took the row at a far lower precision, so it hardly pulled the fit.
        leverage = leverage.where(leverage <= 1 + ROUNDING, 0.0).clamp(max=1 - ROUNDING)
        return products(weighted * (projected[Y] / (1 - leverage) / self.copies.sqrt()))

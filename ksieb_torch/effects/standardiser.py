"""The units in which numbers multiply weights, so that their own units do not matter."""

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.columns import ID, OFFSET, Columns
from ksieb_torch.effects.layout import soft_clip
from ksieb_torch.functional.tensors import from_host, median, reciprocal_or_zero, sorted_columns
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.journal import write

EARLY_ROWS = 32
USUAL_SHARE = 0.68
"""So many of a normal variable's values lie within one deviation."""


class Standardiser(Component):
    """``(x - median)/scale``, where the scale is of the values that differ from the median.

    So a rare flag stays 0 or 1, and picks few weights. A vector is then shrunk to a length near 1.
    """

    _centre: Tensor
    _inverse_scale: Tensor
    """Zero for a number that has not varied."""

    def __init__(self, columns: Columns, n_numbers: int) -> None:
        super().__init__()
        self._vectors = [one.place for one in columns.declared if one.is_vector]
        self._is_offset = np.zeros(n_numbers)
        self._is_an_arms = np.arange(n_numbers) >= len(columns.feature_names)
        self._is_an_arms &= columns.has_arms
        for column in columns.declared:
            if column.kind != ID:
                self._is_offset[column.place] = column.kind == OFFSET
        self._keep("centre", zeros(n_numbers))
        self._keep("inverse_scale", zeros(n_numbers))

    @property
    def knows_every_number(self) -> bool:
        return bool((self._inverse_scale > 0).all())

    def units(self) -> tuple[Tensor, Tensor]:
        """An offset must rank from the first request, so until it has varied its scale is 1."""
        first = from_host(self._is_offset, self._centre.device)
        inverse_scale = torch.where(self._inverse_scale > 0, self._inverse_scale, first)
        return self._centre.clone(), inverse_scale

    def measure(self, numbers: Tensor, *, only_new: bool) -> None:
        """New units change what the weights mean, so late in a stream it measures ``only_new``."""
        centre = median(numbers)
        distances = -sorted_columns(-(numbers - centre).abs())
        usual = ((distances > 0).sum(0) * (1 - USUAL_SHARE)).long()
        inverse_scale = reciprocal_or_zero(distances.gather(0, usual[None])[0])
        power = soft_clip(distances * inverse_scale).square().mean(0)
        for place in self._vectors:
            inverse_scale[place] *= power[place].sum().clamp(min=1.0).rsqrt()
        # A number that has stopped varying keeps its units.
        # So does an arm's own, whose rows are soon those at which it was chosen.
        is_fixed = from_host(
            only_new | self._is_an_arms & (len(numbers) > EARLY_ROWS), centre.device
        )
        stays = (self._inverse_scale > 0) & ((inverse_scale == 0) | is_fixed)
        write(self._centre, torch.where(stays, self._centre, centre))
        write(self._inverse_scale, torch.where(stays, self._inverse_scale, inverse_scale))

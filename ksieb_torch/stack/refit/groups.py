"""The held rows of many arms, side by side for batched products."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.layout import row_width
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.stack.design import SURFACE_LANDMARKS
from ksieb_torch.stack.refit.source import Source


class Group(NamedTuple):
    """The held rows of some arms, padded with rows of no weight."""

    arms: Tensor
    columns: Tensor
    """``[A, d+2, n]``. The rest are ``[A, 1, n]``."""
    weight: Tensor
    fitted: Tensor
    """Where Newton's method stands."""
    offset: Tensor | float = 0.0
    curved: Tensor | float = 0.0
    """The part of each fitted value that a curve accounts for."""


class Groups:
    """Reads each selection of rows once, with Newton's method at its start."""

    def __init__(self, source: Source) -> None:
        self.shares = source.rows.shares()
        """``[L]``: the part of each arm's mass that is held."""
        self._source = source
        self._read: dict[tuple[bytes, float], list[Group]] = {}

    def of(self, marked: NDArray[np.bool_], step: float = 1.0) -> list[Group]:
        """One in ``step`` of the rows of the arms that are marked."""
        if (key := (marked.tobytes(), step)) not in self._read:
            self._read[key] = list(self._grouped(marked, step)) if marked.any() else []
        return self._read[key]

    def _grouped(self, marked: NDArray[np.bool_], step: float) -> Iterator[Group]:
        """A few arms at a time, to spare memory."""
        read, arm = self._source.rows.reader(np.flatnonzero(marked))
        chosen = np.arange(0, len(arm) - 0.5, step).astype(np.int64)
        featurizer = self._source.history.features.featurizer
        family = self._source.history.rewards.family
        width = row_width(featurizer.n_features) + SURFACE_LANDMARKS
        every_arm = torch.arange(len(marked), device=featurizer.device)
        from_one = from_host(chosen + 1, featurizer.device)[:, None]
        for arms, block in blocks_by_arm(from_one, arm[chosen], len(marked)):
            block = block.reshape(-1, block.shape[-1])
            size = max(WORKSPACE // (block.shape[-1] * width), 1)
            parts = every_arm[arms].reshape(-1).split(size)
            for some, rows in zip(parts, block.split(size), strict=True):
                held = read((rows.flatten() - 1).clamp_(min=0))
                sample = self._source.sample(held, plain=True)
                columns = _by_arm(sample.columns, rows)
                weight = _by_arm(sample.full_weight, rows)
                offset = _by_arm(sample.offset, rows)
                if family.is_least_squares:
                    fitted = torch.zeros_like(weight)
                else:
                    fitted = self._source.start(some, columns)[:, None]
                if sample.position_factor is not None:
                    factor = _by_arm(sample.position_factor, rows)
                    weight = weight * family.information(fitted + offset, factor)
                yield Group(some, columns, weight, fitted, offset)


def _by_arm(columns: Tensor, rows: Tensor) -> Tensor:
    """``[k, A·n]`` as ``[A, k, n]``, with zeros where ``rows [A, n]`` has them."""
    by_arm = columns.reshape(-1, *rows.shape).transpose(0, 1)
    return by_arm.clone(memory_format=torch.contiguous_format).mul_((rows > 0)[:, None])

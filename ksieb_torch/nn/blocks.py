"""Grouping a batch's rows by arm, so that each arm's sums are one matrix product."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.inputs import from_host
from ksieb_torch.nn.state import Arms


class Block(NamedTuple):
    """Rows by arm: ``[n, k]`` for one arm, or ``[A, n, k]`` padded with rows of zeros."""

    arms: Arms
    rows: Tensor


def rank_within_arm(arm: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each row, how many earlier rows have its arm."""
    order = np.argsort(arm.astype(np.min_scalar_type(arm.max(initial=0))), kind="stable")
    counts = np.bincount(arm)
    rank = np.empty_like(arm)
    rank[order] = np.arange(len(arm)) - np.repeat(counts.cumsum() - counts, counts)
    return rank


def blocks_by_arm(
    rows: Tensor, arm: NDArray[np.int64], rank: NDArray[np.int64] | None = None
) -> Iterator[Block]:
    """Split ``rows [B, k]`` into blocks that hold each arm once and are at most half padding."""
    if len(arm) <= 1:
        if len(arm):
            yield Block(int(arm[0]), rows)
        return
    rank = rank_within_arm(arm) if rank is None else rank
    counts = np.bincount(arm)
    waiting = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    padded = torch.cat([rows, rows.new_zeros(1, rows.shape[-1])])
    while len(waiting):
        height = counts[waiting[0]]
        dense = 2 * counts[waiting].cumsum() >= height * np.arange(1, len(waiting) + 1)
        arms, waiting = np.split(waiting, [np.count_nonzero(dense)])
        place = np.full(len(counts), -1)
        place[arms] = np.arange(len(arms))
        chosen = np.flatnonzero(place[arm] >= 0)
        source = np.full(len(arms) * height, len(arm))
        source[place[arm[chosen]] * height + rank[chosen]] = chosen
        block = padded.index_select(0, from_host(source, rows.device))
        yield Block(from_host(arms, rows.device), block.view(len(arms), height, -1))

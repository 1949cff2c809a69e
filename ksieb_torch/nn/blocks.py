"""Grouping a batch's rows by arm, so that each arm's sums are one matrix product."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.tensors import from_host
from ksieb_torch.nn.component import EVERY_ARM, Arms


class Block(NamedTuple):
    """Rows as columns: ``[k, n]`` for one arm, or ``[A, k, n]`` padded with zeros."""

    arms: Arms
    columns: Tensor


Grouping = Callable[[Tensor], Iterable[Block]]
"""Sorts a table with a row for each of a batch's into blocks."""


def rank_within_arm(arm: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each row, how many earlier rows have its arm."""
    order = np.argsort(arm.astype(np.min_scalar_type(arm.max(initial=0))), kind="stable")
    counts = np.bincount(arm)
    rank = np.empty_like(arm)
    rank[order] = np.arange(len(arm)) - np.repeat(counts.cumsum() - counts, counts)
    return rank


def blocks_by_arm(rows: Tensor, arm: NDArray[np.int64], n_arms: int) -> Iterator[Block]:
    """Split ``rows [B, k]`` into blocks that hold each arm once and are at most half padding."""
    if len(arm) <= 1:
        if len(arm):
            yield Block(int(arm[0]), rows.mT)
        return
    rank = rank_within_arm(arm)
    counts = np.bincount(arm)
    padded = pad(rows, (0, 0, 0, 1))
    waiting = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    while len(waiting):
        height = counts[waiting[0]]
        dense = 2 * counts[waiting].cumsum() >= height * np.arange(1, len(waiting) + 1)
        size = np.count_nonzero(dense)
        arms = np.sort(waiting[:size])
        waiting = waiting[size:]
        place = np.full(len(counts), -1)
        place[arms] = np.arange(len(arms))
        source = np.full((size + 1, height), len(arm))  # the last line takes the other arms' rows
        source[place[arm], np.minimum(rank, height - 1)] = np.arange(len(arm))
        index = EVERY_ARM if size == n_arms else from_host(arms, rows.device)
        yield Block(index, padded[from_host(source[:-1], rows.device)].mT)


def blocks_of_runs(rows: Tensor, arm: Tensor, n_arms: int) -> Iterator[Block]:
    """The same for runs side by side, whose ``arm [R, B]`` the host does not know."""
    runs = torch.arange(len(arm), device=arm.device)
    if arm.shape[1] == 1:
        yield Block((runs, arm[:, 0]), rows.mT)
        return
    arms = pulled_arms(arm, n_arms)
    # An arm that is named twice gets the same rows twice, and so is written the same result.
    is_own = arm[:, None] == arms[..., None]
    yield Block((runs[:, None], arms), rows.mT[:, None] * is_own[:, :, None])


def pulled_arms(arm: Tensor, n_arms: int) -> Tensor:
    """``[R, min(B, L)]``: all the arms in each run's ``arm [R, B]``, some of them repeated."""
    if arm.shape[1] <= n_arms:
        return arm
    every_arm = torch.arange(n_arms, device=arm.device)
    return torch.where((arm[..., None] == every_arm).any(1), every_arm, arm[:, :1])

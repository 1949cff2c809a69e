"""Sharing each update's rows between the ranks of ``torch.distributed``.

Ranks exchange rows, not sums: a refresh needs the rows anyway, and all ranks then do the same
arithmetic in the same order, so their states cannot drift apart.
"""

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ksieb_torch.functional.arrays import from_host
from ksieb_torch.functional.inputs import Feedback

AVAILABLE = dist.is_available()
REFUSED = -1


def rank_and_world() -> tuple[int, int]:
    if AVAILABLE and dist.is_initialized():
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def gather_rows(
    own: Feedback | ValueError, identity: list[int], counters: list[int], device: torch.device
) -> tuple[Feedback, list[int]]:
    """All ranks' rows in rank order, and the largest of each of their ``counters``.

    ``own`` is this rank's batch, or why it was refused; then every rank refuses, and none waits.
    ``identity`` holds counts on which all ranks must agree.
    """
    n_rows = REFUSED if isinstance(own, ValueError) else len(own.arm)
    header = from_host(np.array([n_rows, *identity, *counters], np.int64), device)
    headers = torch.stack(_all_gather(header)).numpy(force=True)
    if isinstance(own, ValueError):
        raise own
    sizes = headers[:, 0].tolist()
    if REFUSED in sizes:
        raise ValueError(f"rank {sizes.index(REFUSED)} refused its batch, so no rank has learned")
    identities, all_counters = np.split(headers[:, 1:], [len(identity)], axis=1)
    if (identities != identity).any():
        raise RuntimeError(
            "the ranks' policies differ in rounds, arms or features "
            f"({identities.tolist()}); load the same state, and add arms, on every rank"
        )

    table = own.x.new_zeros(max(sizes), own.x.shape[1] + 3)
    table[:n_rows] = torch.cat([own.x, from_host(np.stack(own[1:], 1).astype(float), device)], 1)
    if len(table):
        table = torch.cat([part[:n] for part, n in zip(_all_gather(table), sizes, strict=True)])
    arm, reward, propensity = table[:, -3:].mT.contiguous().numpy(force=True)
    everyone = Feedback(table[:, :-3], arm.astype(np.int64), reward, propensity)
    return everyone, all_counters.max(0).tolist()


def _all_gather(tensor: Tensor) -> list[Tensor]:
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    try:
        dist.all_gather(parts, tensor)
    except RuntimeError as error:
        raise RuntimeError(
            "another rank did not join this update, so it was not learned; every rank must call "
            f"update, with an empty batch if need be ({error})"
        ) from error
    return parts

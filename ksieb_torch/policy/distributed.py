"""Sharing each update's rows between the ranks of ``torch.distributed``.

Ranks exchange rows, not sums: a refresh needs the rows anyway, and all ranks then do the same
arithmetic in the same order, so their states cannot drift apart.
"""

import atexit
import time
import weakref
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.tensors import from_host, to_host

AVAILABLE = dist.is_available()
REFUSED = -1
SECONDS_AT_EXIT = 0.1

_cpu_groups: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def _group_getter() -> Callable[[], Any]:
    """Torch's public way takes two calls in Python, and so a twentieth of a round."""
    if not AVAILABLE:
        return lambda: None
    world = getattr(dist.distributed_c10d, "_world", None)
    if hasattr(world, "_default_pg"):
        return partial(getattr, world, "_default_pg")
    return lambda: dist.group.WORLD


default_group = _group_getter()
"""It gives ``None`` outside a process group."""


def rank_and_world() -> tuple[int, int]:
    if default_group() is not None:
        return dist.get_rank(), dist.get_world_size()
    return 0, 1


def gather_rows(
    own: Batch | ValueError, identity: list[int], counters: list[int], device: torch.device
) -> tuple[Batch, list[int]]:
    """All ranks' rows in rank order, and the largest of each of their ``counters``.

    ``own`` is this rank's batch, or why it was refused; then every rank refuses, and none waits.
    ``identity`` holds counts on which all ranks must agree.
    """
    n_rows = REFUSED if isinstance(own, ValueError) else len(own.arm)
    header = from_host(np.array([n_rows, *identity, *counters], np.int64), device)
    headers = to_host(torch.stack(_all_gather(header)))
    if isinstance(own, ValueError):
        raise own
    counts, identities, all_counters = np.split(headers, [1, 1 + len(identity)], axis=1)
    sizes = counts.ravel().tolist()
    if REFUSED in sizes:
        raise ValueError(f"rank {sizes.index(REFUSED)} refused its batch, so no rank has learned")
    if (identities != identity).any():
        raise RuntimeError(
            "the ranks' policies differ in rounds, arms or features "
            f"({identities.tolist()}); load the same state, and add arms, on every rank"
        )

    table = pad(own.packed(), (0, 0, 0, max(sizes) - n_rows))
    if len(table):
        table = torch.cat([part[:n] for part, n in zip(_all_gather(table), sizes, strict=True)])
    return own.unpacked(table), all_counters.max(0).tolist()


def sum_over_ranks(values: list[float], device: torch.device) -> list[float]:
    shared = from_host(np.array(values, np.float64), device)
    dist.all_reduce(shared, group=_group_for(device))
    return shared.tolist()


def _all_gather(tensor: Tensor) -> list[Tensor]:
    parts = [torch.empty_like(tensor) for _ in range(dist.get_world_size())]
    try:
        dist.all_gather(parts, tensor, _group_for(tensor.device))
    except RuntimeError as error:
        raise RuntimeError(
            "another rank did not join this update, so it was not learned; every rank must call "
            f"update, with an empty batch if need be ({error})"
        ) from error
    return parts


def _group_for(device: torch.device) -> Any:
    """The default group or, where that takes no CPU tensors, as under NCCL, a twin over gloo."""
    _pause_at_exit()
    world = dist.group.WORLD
    if device.type != "cpu" or "cpu:" in dist.get_backend_config():
        return world
    if world not in _cpu_groups:
        _cpu_groups[world] = dist.new_group(backend="gloo", timeout=_timeout_of(world))
    return _cpu_groups[world]


@cache
def _pause_at_exit() -> None:
    """Gloo's threads need the GIL to let go of the last tensors that they were given.

    One that still waits for it when Python shuts down aborts the process.
    """
    atexit.register(time.sleep, SECONDS_AT_EXIT)


def _timeout_of(group: Any) -> Any:
    """Torch has no public way to ask. ``None`` stands for gloo's default."""
    try:
        kind = dist.get_backend_config(group).partition(":")[0]
        return group._get_backend(torch.device(kind)).options._timeout
    except (AttributeError, RuntimeError):
        return None

"""Refusing, early and clearly, a size or a device that cannot work."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil
import torch
from torch import Tensor


def check_fits(n_features: int, n_arms: int) -> None:
    """Refuse a policy whose matrices, and a copy of them for saving, exceed the memory."""
    size = n_features + 20
    needed = 2 * 8 * size**2 * (6 * n_arms + 8)
    if needed > (memory := memory_limit()):
        raise ValueError(
            f"n_features={n_features:,} with {n_arms:,} arms needs about "
            f"{needed / 2**30:,.1f} GiB, and this process can have {memory / 2**30:,.1f} GiB. "
            "Use fewer features, or KSiegeRanker, which shares one model between all candidates"
        )


def check_device(move: Callable[[Tensor], Tensor], here: torch.device) -> None:
    """Refuse a ``move`` to a device that is missing, or cannot hold float64."""
    try:
        device = move(torch.zeros(1, dtype=torch.int64, device=here)).device
    except (AssertionError, ImportError, RuntimeError) as error:
        if here.type == "meta":
            raise ValueError(
                "a policy on the meta device has no state to move: use to_empty"
            ) from None
        reason = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"that device is not available: {reason}") from None
    try:
        torch.zeros(1, dtype=torch.float64, device="cpu").to(device)
    except (RuntimeError, TypeError):
        raise ValueError(
            f"device {device} has no float64, which the policy needs; keep it on the CPU"
        ) from None


def memory_limit() -> int:
    limits = [psutil.virtual_memory().total]
    with suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(AttributeError):
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(limit for limit in limits if limit > 0))

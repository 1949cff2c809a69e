"""Bringing a policy's saved state up to date: one function for each version that has a successor.

These functions spell out the old layouts, which no other code knows any more.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.storage import versions

Tensors = dict[str, Tensor]
Fields = dict[str, Any]


def migrate(version: int, settings: Fields, state: Tensors) -> None:
    """Change the two dictionaries, but none of the tensors in them."""
    try:
        for old in range(version, versions.POLICY):
            MIGRATIONS[old](settings, state)
    except KeyError as missing:
        raise ValueError(f"the state is incomplete: it lacks {missing.args[0]}") from None
    except (IndexError, RuntimeError, TypeError) as error:
        raise ValueError(f"the state is damaged: {error}") from None


def _from_version_1(settings: Fields, state: Tensors) -> None:
    if settings["kind"] == "paper":
        x_and_y, weight, arm = state["_model.log.pool"].tensor_split([-2, -1], 1)
        rounds = torch.arange(len(arm), dtype=arm.dtype, device=arm.device)[:, None]
        rows = pad(x_and_y, (1, 0), value=1.0)
        state["_model.log.pool"] = torch.cat([rows, weight, rounds, arm], 1)
        return

    rows, root_weight, rounds = state["_model.held.pool"].tensor_split([-2, -1], 1)
    arms = torch.zeros_like(rounds)
    for number, (pages, seen) in enumerate(zip(*_held(state), strict=True)):
        arms.view(-1, 32)[pages[: -(-seen // 32)]] = number
    state["_model.held.pool"] = torch.cat([rows, root_weight.square(), rounds, arms], 1)
    for derived in ("lines", "bends", "selector"):
        del state[f"_model.head.{derived}"]
    for constant in ("stretch", "landmarks", "nystrom", "slope_map"):
        del state[f"_model.head.basis_{constant}"]


def _held(state: Tensors) -> tuple[list[list[int]], list[int]]:
    return state["_model.held.pages"].tolist(), state["_model.held.seen"].tolist()


MIGRATIONS: dict[int, Callable[[Fields, Tensors], None]] = {1: _from_version_1}

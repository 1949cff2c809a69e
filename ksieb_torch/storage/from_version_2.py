"""From format version 2 to version 3, which groups the state by the parts of the model."""

from typing import Any

import torch
from torch import Tensor

NEEDS_MENDING = "needs_mending"
"""Marks a state from a release that kept any refit, finite or not."""
DEFAULT_KEYS = {
    "envelope.": "history.features.winsoriser.",
    "featurizer.": "history.features.featurizer.",
    "last_look": "history.features.last_check",
    "rewards.": "history.rewards.",
    "ledger.": "history.weights.",
    "held.": "history.replay.",
    "aging.": "history.forgetting.",
    "schedule.mass": "history.mass",
    "schedule.": "stack.schedule.",
    "next_": "stack.schedule.next_",
    "linear.stretch": "stack.line.inverse_length_scale",
    "linear.": "stack.line.",
    "surface.stretch": "stack.surface.inverse_length_scale",
    "surface.": "stack.surface.",
    "head.": "stack.curves.",
    "guard.doubt": "stack.stacking.ridge",
    "guard.": "stack.stacking.",
}
"""How a key in the model began, and how it begins now. The first that fits counts."""
PRESET_KEYS = {"ledger.": "weights."}


def policy(settings: dict[str, Any], state: dict[str, Tensor]) -> None:
    is_preset = settings["kind"] == "paper"
    # A record began with a constant 1. Now it ends with its offset, of which there was none.
    pool = "_model.log.pool" if is_preset else "_model.held.pool"
    state[pool] = torch.cat([state[pool][:, 1:], 0 * state[pool][:, :1]], 1)
    if not is_preset:
        state["_model.held.ids"] = state[pool][:, :0].to(torch.int64)
        whole = state["_model.held.total"]
        state["_model.history.recent.sums"] = state[pool].new_zeros(64, 7)
        state["_model.history.recent.blocks"] = whole.new_zeros(64)
        state["_model.history.recent.last_failure"] = whole.new_zeros(2)
        state["_model.held.extra"] = state[pool][:, :0].clone()
    for old, new in (PRESET_KEYS if is_preset else DEFAULT_KEYS).items():
        for key in [key for key in state if key.startswith(f"_model.{old}")]:
            state[key.replace(old, new, 1)] = state.pop(key)
    if not is_preset:
        state["_model.stack.failed_refits"] = torch.zeros((), dtype=torch.int64, device="cpu")
        state["_model.stack.first_look.arms_read"] = state["_model.stack.failed_refits"].clone()
        state["_model.stack.first_look.gram"] = state["_model.stack.surface.gram"][:0].clone()
        state[NEEDS_MENDING] = torch.ones((), dtype=torch.int64, device="cpu")
        state.update(_for_a_still_world(state["_model.history.replay.pool"], len(state["active"])))
        # A curve that was not finite could spoil these.
        sums = "_model.positions.own", "_model.positions.cross"
        if any(state[key].isnan().any() for key in sums):
            state.update({key: torch.zeros_like(state[key]) for key in sums})


def _for_a_still_world(pool: Tensor, n_arms: int) -> dict[str, Tensor]:
    """The level has not moved, no arm is like another, and no reward has been left out."""
    filters = pool.new_zeros(3, 7)
    filters[0] = 1 / 7
    floats = {
        **dict.fromkeys(("level.now", "level.variance", "level.usual", "level.evidence"), ()),
        "level.block": (5,),
        "level.noise": (2,),
        **dict.fromkeys(("standings.group", "standings.margin"), (n_arms,)),
        "screen.records": (0, pool.shape[1]),
        "screen.extra": (0, 0),
    }
    counts = {
        **dict.fromkeys(("level.block_rows", "screen.has_acted"), ()),
        **dict.fromkeys(("standings.checks", "standings.next_check", "standings.batch_size"), ()),
        "screen.passed": (n_arms,),
        "screen.spells.run": (4,),
        "screen.spells.opening": (2,),
    }
    blanks = {name: pool.new_zeros(shape) for name, shape in floats.items()}
    blanks |= {
        name: torch.zeros(shape, dtype=torch.int64, device="cpu") for name, shape in counts.items()
    }
    for name in ("level.rows", "level.latest_reward", "screen.spells.reward"):
        blanks[name] = torch.zeros((), dtype=torch.float64, device="cpu")
    blanks["level.filters"] = filters
    blanks["screen.ids"] = pool.new_zeros(0, 0, dtype=torch.int64)
    return {f"_model.{name}": blank for name, blank in blanks.items()}

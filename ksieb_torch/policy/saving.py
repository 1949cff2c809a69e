"""A policy's saved state: of any version, and as an entry of a distributed checkpoint."""

import io
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from ksieb_torch.policy.settings import Settings
from ksieb_torch.storage.migrations import migrate

SETTINGS = "settings"


class Checkpointable:
    """A policy's state as one opaque value, as a tensor that is loaded in place cannot grow."""

    def __init__(self, policy: nn.Module) -> None:
        self._policy = policy

    def state_dict(self) -> dict[str, bytes]:
        stream = io.BytesIO()
        torch.save(self._policy.state_dict(), stream)
        return {"state": stream.getvalue()}

    def load_state_dict(self, state_dict: Mapping[str, bytes]) -> None:
        stream = io.BytesIO(state_dict["state"])
        self._policy.load_state_dict(torch.load(stream, map_location="cpu", weights_only=True))


def up_to_date(saved: dict[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """A ``state_dict`` of any version, as today's settings and the rest of today's state."""
    state = dict(saved)
    version, fields = Settings.read_fields(state.pop(SETTINGS, None))
    migrate(version, fields, state)
    try:
        return Settings(**fields), state
    except TypeError as error:
        raise ValueError(f"the state is damaged: {error}") from None

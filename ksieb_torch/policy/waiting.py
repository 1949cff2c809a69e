"""The requests that a joiner holds, and their file."""

import json
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor


@dataclass(slots=True)
class Request:
    deadline: float
    rows: NDArray[np.int64]
    """The choices shown, as ``Batch.packed`` has them."""
    n_choices: int
    rewards: dict[int, float]
    """By position."""


class EarlyRewards(NamedTuple):
    """Those that came before their request."""

    deadline: float | None
    """``None`` until the joiner has next been told the time."""
    rewards: dict[int, float]


class Waiting(NamedTuple):
    """Each is in the order of arrival."""

    requests: dict[int, Request]
    early: dict[int, EarlyRewards]
    learned: dict[int, None]
    """The latest requests that were learned, by which a late reward is told from an unknown one."""

    def to_tensors(self, settings: dict[str, Any], width: int) -> dict[str, Tensor]:
        requests = [
            (key, one.deadline, len(one.rows), one.n_choices, list(one.rewards.items()))
            for key, one in self.requests.items()
        ]
        early = [(key, one.deadline, list(one.rewards.items())) for key, one in self.early.items()]
        text = json.dumps(settings | {"requests": requests, "early": early})
        rows = [np.zeros((0, width), np.int64), *(one.rows for one in self.requests.values())]
        return {
            "settings": torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy()),
            "rows": torch.from_numpy(np.concatenate(rows)),
            "learned": torch.from_numpy(np.fromiter(self.learned, np.int64)),
        }

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> tuple["Waiting", dict[str, Any]]:
        """With the settings."""
        settings = json.loads(tensors["settings"].numpy().tobytes())
        rows = tensors["rows"].numpy()
        requests = {}
        end = 0
        for key, deadline, count, n_choices, rewards in settings.pop("requests"):
            requests[key] = Request(
                deadline, rows[end : end + count].copy(), n_choices, dict(rewards)
            )
            end += count
        if end != len(rows):
            raise ValueError("its rows are not those of its requests")
        early = {key: EarlyRewards(at, dict(rewards)) for key, at, rewards in settings.pop("early")}
        return cls(requests, early, dict.fromkeys(tensors["learned"].tolist())), settings

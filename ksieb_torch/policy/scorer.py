"""A frozen copy of a policy's expected rewards, for serving."""

from typing import Any

import torch
from torch import Tensor

from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import Design
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.functional.prediction import Curves, Predictor
from ksieb_torch.policy.frozen import Frozen
from ksieb_torch.policy.spaces import ActionSpace
from ksieb_torch.storage.migrations import migrate_scorer

GROUPS: dict[str, Any] = {"bounds": Bounds, "design": Design, "curves": Curves}


class Scorer(Frozen):
    """Plain buffers and tensor operations, with no input checks, so that it can be exported."""

    def __init__(self, predictor: Predictor, space: ActionSpace) -> None:
        super().__init__()
        self.kernel, self.space = predictor.kernel, space
        family = list(FAMILIES.values()).index(predictor.scale.family)
        numbers = predictor.trust.new_tensor([family, *predictor.scale[1:], *predictor.limits])
        tensors = {
            "numbers": numbers,
            "coefficients": predictor.coefficients,
            "trust": predictor.trust,
        }
        for group in GROUPS:
            tensors |= {f"{group}_{k}": v for k, v in getattr(predictor, group)._asdict().items()}
        self._hold(tensors, predictor.trust.device)

    def forward(self, x: Tensor) -> Tensor:
        parts: dict[str, Any] = {
            group: kind(*(getattr(self, f"{group}_{name}") for name in kind._fields))
            for group, kind in GROUPS.items()
        }
        parts["coefficients"], parts["trust"] = self.coefficients, self.trust
        predictor = Predictor(self.kernel, self._scale, self._limits, **parts)
        rows = x.to(predictor.trust.device).to(torch.float64).reshape(-1, x.shape[-1])
        return self.space.by_choice(predictor.expected(rows), x)

    def _held(self) -> None:
        # Plain numbers, which an export takes as constants.
        family, offset, span, low, high, least, most = self.get_buffer("numbers").tolist()
        self._scale = RewardScale(list(FAMILIES.values())[int(family)], offset, span, low, high)
        self._limits = least, most

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        migrate_scorer(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

"""A frozen copy of a policy's expected rewards, for serving."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ksieb_torch.functional.bounds import Bounds
from ksieb_torch.functional.design import Design
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.functional.prediction import Curves, Predictor
from ksieb_torch.policy.spaces import ActionSpace
from ksieb_torch.storage.migrations import migrate_scorer

GROUPS: dict[str, Any] = {"bounds": Bounds, "design": Design, "curves": Curves}


class Scorer(nn.Module):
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
        parts |= {"coefficients": self.coefficients, "trust": self.trust}
        predictor = Predictor(self.kernel, self._scale, self._limits, **parts)
        rows = x.to(predictor.trust.device).to(torch.float64).reshape(-1, x.shape[-1])
        return self.space.by_choice(predictor(rows), x)

    def _hold(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                self.register_buffer(name, tensor.to(device, copy=True).contiguous())
        # Plain numbers, which an export takes as constants.
        family, offset, span, low, high, least, most = tensors["numbers"].tolist()
        self._scale = RewardScale(list(FAMILIES.values())[int(family)], offset, span, low, high)
        self._limits = least, most

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The sizes are the saved scorer's, which may have a surface where this one has none."""
        migrate_scorer(state_dict, prefix)
        if all(prefix + name in state_dict for name in self._buffers):
            device = self.get_buffer("trust").device
            self._hold({name: state_dict[prefix + name] for name in self._buffers}, device)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)

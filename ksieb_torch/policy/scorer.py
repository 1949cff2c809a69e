"""A frozen copy of a policy's expected rewards, for serving."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from ksieb_torch.data.spaces import ActionSpace
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.policy.stored import STACK, mended, stack_from, stack_tensors
from ksieb_torch.storage.migrations import migrate_scorer


class Scorer(nn.Module):
    """Plain float64 buffers and tensor operations, with no checks, so that it can be exported."""

    def __init__(self, snapshot: Snapshot, space: ActionSpace) -> None:
        super().__init__()
        stack = snapshot.stack
        self.kernel = stack.kernel
        self.space = space
        family = list(FAMILIES.values()).index(stack.scale.family)
        numbers = stack.curve_weight.new_tensor([family, *stack.scale[1:], *stack.limits])
        bounds = {"bounds_centre": stack.bounds.centre, "bounds_reach": stack.bounds.reach}
        self._hold({"numbers": numbers} | bounds | stack_tensors(stack), numbers.device)

    def forward(self, x: Tensor) -> Tensor:
        tensors = {name: getattr(self, name) for name in STACK}
        bounds = Bounds(self.get_buffer("bounds_centre"), self.get_buffer("bounds_reach"))
        snapshot = Snapshot(stack_from(tensors, self.kernel, self._scale, self._limits, bounds))
        rows = x.to(bounds.centre.device).to(torch.float64).reshape(-1, x.shape[-1])
        return self.space.by_choice(snapshot.expected(rows), x)

    def _hold(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                self.register_buffer(name, tensor.to(device, copy=True).contiguous())
        # Plain numbers, which an export takes as constants.
        family, origin, span, low, high, least, most = tensors["numbers"].tolist()
        self._scale = RewardScale(list(FAMILIES.values())[int(family)], origin, span, low, high)
        self._limits = least, most

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The saved one may have a surface where this one has none."""
        migrate_scorer(state_dict, prefix)
        if all(prefix + name in state_dict for name in self._buffers):
            device = self.get_buffer("numbers").device
            self._hold(mended({name: state_dict[prefix + name] for name in self._buffers}), device)
            state_dict.update({prefix + name: tensor for name, tensor in self._buffers.items()})
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)

"""A module that is nothing but float64 buffers, whose sizes are those of whatever it loads."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn


class Frozen(nn.Module):
    def _hold(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                self.register_buffer(name, tensor.to(device, copy=True).contiguous())
        self._held()

    def _held(self) -> None:
        """Called when the buffers have changed."""

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The saved one may have a surface where this one has none."""
        if all(prefix + name in state_dict for name in self._buffers):
            device = self.get_buffer("trust").device
            self._hold({name: state_dict[prefix + name] for name in self._buffers}, device)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)

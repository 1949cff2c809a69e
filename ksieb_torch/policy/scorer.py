"""A frozen copy of a policy's expected rewards, for serving."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from ksieb_torch.functional.curves import Curves, expected_rewards
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.policy.spaces import ActionSpace


class Scorer(nn.Module):
    """Plain buffers and tensor operations, with no input checks, so that it can be exported."""

    def __init__(self, kernel: Kernel, curves: Curves, space: ActionSpace) -> None:
        super().__init__()
        self.kernel, self.space = kernel, space
        with torch.inference_mode(False):
            for name, tensor in curves._asdict().items():
                self.register_buffer(name, tensor.clone(memory_format=torch.contiguous_format))

    def forward(self, x: Tensor) -> Tensor:
        curves = Curves(*(getattr(self, name) for name in Curves._fields))
        rows = x.to(curves.origin.device).to(curves.origin.dtype).reshape(-1, x.shape[-1])
        return self.space.by_choice(expected_rewards(self.kernel, curves, rows), x)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)

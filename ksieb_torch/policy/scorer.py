"""A frozen copy of a policy's expected rewards, for serving."""

from torch import Tensor

from ksieb_torch.functional.curves import Curves, expected_rewards
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.nn.state import Stateful


class Scorer(Stateful):
    """Pure tensor operations, with no input checks, so that ``torch.export`` can trace it."""

    def __init__(self, kernel: Kernel, curves: Curves, shared: bool) -> None:
        super().__init__()
        self.kernel, self.shared = kernel, shared
        for name, tensor in curves._asdict().items():
            self.keep(name, tensor)

    def forward(self, x: Tensor) -> Tensor:
        curves = Curves(*(getattr(self, name) for name in Curves._fields))
        rows = x.to(curves.origin.dtype).reshape(-1, x.shape[-1])
        expected = expected_rewards(self.kernel, curves, rows)
        return expected.reshape(x.shape[:-1] if self.shared else (*x.shape[:-1], len(curves.lines)))

    def _mirror(self, name: str) -> None:
        """Export finds buffers through ``nn.Module``'s own lookup, so none is mirrored."""

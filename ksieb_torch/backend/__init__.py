"""What does a policy's arithmetic: tensors on any device, or kernels on the CPU."""

import warnings
from functools import cache

import torch

from ksieb_torch.backend.tensors import Backend

ON_TENSORS = Backend()


def backend_for(device: torch.device) -> Backend:
    return (device.type == "cpu" and kernel_backend()) or ON_TENSORS


@cache
def kernel_backend() -> Backend | None:
    """Numba is imported here, on first use. Where it cannot serve, this says so once."""
    try:
        import numba

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")
        from ksieb_torch.backend.kernels import KernelBackend

        return KernelBackend()
    except Exception as error:  # A new Numba may fail in any way.
        reason = f"{type(error).__name__}: {error}".splitlines()[0]
        warnings.warn(
            f"ksieb_torch cannot use Numba ({reason}), so it runs on tensors. It learns the same, "
            "but single rounds are many times slower.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None

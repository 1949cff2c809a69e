"""Letting one piece of code run on tensors and on NumPy views of them.

A round is about a hundred operations on small arrays, so its cost is mostly dispatch, and NumPy's
is several times cheaper than torch's. The functions of a round therefore keep to what both
libraries spell alike. Small inputs on the CPU go through them as NumPy views of the same memory.
Large ones, and all on a GPU, go through them as tensors.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = Any
"""A tensor or a NumPy array."""

SMALL = 2**15
TINY = 2**9
"""NumPy takes inputs of up to this many elements, or up to ``SMALL`` if torch has one thread."""


def library(array: Array) -> Any:
    return np if type(array) is np.ndarray else torch


def for_speed(tensor: Tensor) -> Array:
    """``tensor``, which needs no gradient, as whichever kind of array is quicker to work on."""
    size = tensor.numel()
    # Larger products would wake NumPy's own threads, which then fight torch's for the cores.
    quicker = size <= SMALL and (size <= TINY or torch.get_num_threads() == 1)
    return tensor.numpy() if quicker and tensor.is_cpu else tensor


def from_host(array: NDArray[Any], device: torch.device) -> Tensor:
    """A tensor on ``device``, made without waiting for it."""
    return torch.from_numpy(array).to(device, non_blocking=True)


def like(reference: Array, array: NDArray[Any]) -> Array:
    """``array``, in the library and on the device of ``reference``."""
    return array if type(reference) is np.ndarray else from_host(array, reference.device)


def view_like(reference: Array, tensor: Tensor) -> Array:
    """``tensor``, which is on the device of ``reference``, in its library too."""
    return tensor.numpy() if type(reference) is np.ndarray else tensor


def identity_like(matrices: Array) -> Array:
    return library(matrices).eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def as_tensor(array: Array) -> Any:
    return torch.from_numpy(array) if type(array) is np.ndarray else array


def to_host(array: Array) -> NDArray[Any]:
    """On a GPU this waits for the device."""
    return array if type(array) is np.ndarray else array.cpu().numpy()

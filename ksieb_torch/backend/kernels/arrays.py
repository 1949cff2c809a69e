"""Users' inputs and our tensors, as kernels take them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.reader import Reader

FLOAT, WHOLE = np.dtype(np.float64), np.dtype(np.int64)


def array(tensor: Tensor) -> NDArray[Any]:
    return np.ascontiguousarray(tensor.numpy())


def single_row_shapes(reader: Reader) -> dict[Any, bool]:
    """The shapes of a single row that need no thought, and whether each has no batch axis."""
    shapes = {(reader.n_features,): True, (1, reader.n_features): False}
    return shapes if reader.space.row_axes == 1 and not reader.columns else {}


def as_array(values: Any, dtype: np.dtype[Any] = FLOAT) -> NDArray[Any] | None:
    """``values`` as a kernel takes them, if that needs no thought."""
    if type(values) is Tensor:
        try:
            values = values.numpy()
        except (RuntimeError, TypeError):
            return None
    elif type(values) is not np.ndarray:
        if not isinstance(values, float | int | np.number | np.bool_):
            return None
        values = np.array(values)
    if values.dtype == dtype and values.flags.carray:
        return values
    is_plain = values.dtype.kind in ("biuf" if dtype is FLOAT else "iu")
    return values.astype(dtype, order="C") if is_plain else None

"""Users' inputs and our tensors, as kernels take them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled.views import Rows
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.reader import Reader

FLOAT, WHOLE = np.dtype(np.float64), np.dtype(np.int64)


def array(tensor: Tensor) -> NDArray[Any]:
    return np.ascontiguousarray(tensor.numpy())


def blank_rows(x: NDArray[np.float64], ids: NDArray[np.int64] | None = None) -> Rows:
    """With what each field holds where the user says nothing."""
    ids = np.zeros((len(x), 0), WHOLE) if ids is None else ids
    arm, position, order = np.zeros((3, len(x)), WHOLE)
    reward, propensity, weight = np.ones((3, len(x)))
    return Rows(x, ids, arm, reward, propensity, weight, position, order, *np.zeros((5, len(x))))


def rows_of(batch: Batch) -> Rows:
    given = {name: np.ascontiguousarray(getattr(batch, name)) for name in Batch._fields[3:]}
    numbers = batch.numbers if batch.extra.shape[1] else batch.x
    return blank_rows(array(numbers), array(batch.ids))._replace(**given)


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

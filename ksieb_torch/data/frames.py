"""Frames, dicts, lists and sparse matrices as plain arrays, with their columns matched by name."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Names = Sequence[str] | None

MOST_AXES = 4


def plain(argument: str, values: Any, names: Names = None) -> Any:
    """``values`` as a dense tensor, or as something that NumPy reads.

    Columns are taken by ``names`` if both sides have some, and otherwise in their order.
    """
    if isinstance(values, Tensor):
        return values if values.layout is torch.strided else values.to_dense()
    if isinstance(values, np.ndarray | Real):
        return values
    if isinstance(values, list | tuple):
        if _numpy_can_read(values):
            return values
        return _stacked(argument, [plain(argument, one, names) for one in values], 0)
    if isinstance(values, Mapping):
        return _from_mapping(argument, values, names)
    if hasattr(values, "toarray"):
        return values.toarray()
    if _is_series(type(values)) and names and any(isinstance(key, str) for key in values.index):
        return _from_mapping(argument, dict(values.items()), names)
    return _from_frame(argument, values, names) if _has_columns(type(values)) else values


def numbers(what: str, values: Any, allows_null: bool = False) -> NDArray[Any]:
    """An array of real numbers, from anything that holds only those. A masked cell is NaN."""
    if isinstance(values, np.ma.MaskedArray):
        shown_and_hidden = numbers(what, values.data)
        return np.where(np.ma.getmaskarray(values), np.nan, shown_and_hidden)
    try:
        array = np.asarray(values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        # Nullable columns come as objects.
        for row, value in enumerate(array.flat):
            if not (isinstance(value, Real | np.bool_) or (allows_null and value is None)):
                raise ValueError(f"{what} must hold real numbers; value {row} is {value!r}")
        return array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        got = "text" if array.dtype.kind in "SU" else array.dtype
        raise ValueError(f"{what} must hold real numbers; got {got}")
    return array


def check_real(what: str, values: Tensor) -> None:
    if values.is_complex():
        raise ValueError(f"{what} must hold real numbers; got {values.dtype}")


def _numpy_can_read(values: Sequence[Any]) -> bool:
    """Within a list, NumPy drops masks and columns' names, and refuses most tensors."""
    for _ in range(MOST_AXES):
        kinds = set(map(type, values))
        for kind in kinds - {float, int, list}:
            is_special = issubclass(kind, Tensor | np.ma.MaskedArray)
            if is_special or _has_columns(kind) or _is_series(kind):
                return False
        if not any(issubclass(kind, list | tuple) for kind in kinds):
            break
        values = list(chain.from_iterable(row for row in values if isinstance(row, list | tuple)))
    return True


def _has_columns(kind: type) -> bool:
    return issubclass(kind, Mapping) or hasattr(kind, "columns")


def _is_series(kind: type) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and issubclass(kind, pandas.Series)


def _from_mapping(argument: str, columns: Mapping[Any, Any], names: Names) -> Any:
    """Values are broadcast, so one user's feature can stand beside those of many candidates."""
    labels, parts = list(columns), []
    for place in _places(argument, labels, names):
        what, column = called(argument, labels[place]), columns[labels[place]]
        if isinstance(column, list | tuple):
            column = plain(what, column)
        if not isinstance(column, Tensor):
            column = numbers(what, column)
        if (missing := column != column).any():
            raise _null(what, missing.reshape(-1).tolist().index(True))
        parts.append(column)
    return _stacked(argument, parts, -1)


def frame_of(argument: str, native: Any) -> tuple[Any, list[Any]]:
    """A frame of any library as one of Narwhals, with its columns' labels."""
    import narwhals.stable.v1 as narwhals  # Only those who use frames wait for it.

    arrow = sys.modules.get("pyarrow")
    if arrow is not None and isinstance(native, arrow.RecordBatch):
        native = arrow.Table.from_batches([native])
    labels = list(getattr(native, "column_names", None) or native.columns)
    _refuse_repeats(argument, labels)
    frame = narwhals.from_native(native, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        raise ValueError(f"{argument} must be a table in memory; got a {type(native).__name__}")
    return frame, labels


def _from_frame(argument: str, native: Any, names: Names) -> Any:
    import narwhals.stable.v1 as narwhals

    frame, labels = frame_of(argument, native)
    places, parts = _places(argument, labels, names), []
    for label in (labels[place] for place in places):
        what, column = called(argument, label), frame.get_column(label)
        if column.null_count():
            raise _null(what, column.is_null().to_list().index(True))
        if column.dtype == narwhals.Decimal:
            column = column.cast(narwhals.Float64)
        parts.append(numbers(what, column.to_numpy()))
        if (missing := np.isnan(parts[-1])).any():
            raise _null(what, int(missing.argmax()))
    return _stacked(argument, parts, -1)


def _places(argument: str, labels: list[Any], names: Names) -> Sequence[int]:
    """Where each of the wanted columns stands. Labels that are all numbers are no names."""
    found = {str(label): place for place, label in enumerate(labels)}
    missing = [name for name in names or () if name not in found]
    if not names or (missing and not any(isinstance(label, str) for label in labels)):
        return range(len(labels))
    if missing:
        more = f", nor {len(missing) - 1} more of the policy's features" * (len(missing) > 1)
        raise ValueError(f"{argument} has no column {', '.join(map(repr, missing[:1]))}{more}")
    return [found[name] for name in names]


def _refuse_repeats(argument: str, labels: list[Any]) -> None:
    for label, uses in Counter(labels).most_common(1):
        if uses > 1:
            raise ValueError(f"{argument} has {uses} columns that are called {label!r}")


def _stacked(argument: str, parts: list[Any], axis: int) -> Any:
    """A tensor if any part is one, so that gradients pass. Columns broadcast; rows do not."""
    parts = [part if isinstance(part, Tensor) else numbers(argument, part) for part in parts]
    tensors = [part for part in parts if isinstance(part, Tensor)]
    for tensor in tensors:
        check_real(argument, tensor)
    # Tensors of one type stay narrow, because their device may lack float64.
    if tensors and len({(type(part), part.dtype, part.device) for part in parts}) > 1:
        parts = [_widened(part, tensors[0].device) for part in parts]
    try:
        if tensors:
            return torch.stack(torch.broadcast_tensors(*parts) if axis else parts, axis)
        return np.stack(np.broadcast_arrays(*parts) if axis else parts, axis, dtype=np.float64)
    except (RuntimeError, TypeError, ValueError):
        shapes = list(dict.fromkeys(tuple(np.shape(part)) for part in parts))
        kind = "columns" if axis else "rows"
        raise ValueError(f"{argument} must have {kind} of one shape; got {shapes}") from None


def _widened(part: Tensor | NDArray[Any], device: torch.device) -> Tensor:
    tensor = part if isinstance(part, Tensor) else torch.from_numpy(part.astype(np.float64))
    return tensor.to(device).to(torch.float64)


def called(argument: str, label: Any) -> str:
    return f"{argument}'s column {label!r}"


def _null(what: str, row: int) -> ValueError:
    return ValueError(f"{what} must have a value in every row; row {row} is null, NaN or masked")

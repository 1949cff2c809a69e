"""Data frames, dicts and sparse matrices as plain arrays, with their columns matched by name."""

import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Names = Sequence[str] | None


def plain(argument: str, values: Any, names: Names = None) -> Any:
    """``values`` as a dense tensor, or as something that NumPy reads.

    Columns are taken by ``names`` if both sides have some, and otherwise in their order.
    """
    if isinstance(values, Tensor):
        return values if values.layout is torch.strided else values.to_dense()
    if isinstance(values, np.ndarray | Real):
        return values
    if isinstance(values, list | tuple):
        if not (values and _has_columns(values[0])):
            return values
        return _stacked(argument, [plain(argument, one, names) for one in values], 0)
    if isinstance(values, Mapping):
        return _from_mapping(argument, values, names)
    if hasattr(values, "toarray"):
        return values.toarray()
    if _is_series(values) and names and any(isinstance(label, str) for label in values.index):
        return _from_mapping(argument, dict(values.items()), names)
    return _from_frame(argument, values, names) if _has_columns(values) else values


def numbers(what: str, values: Any) -> NDArray[Any]:
    """An array of real numbers, from anything that holds only those."""
    try:
        array = np.asarray(values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{what} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        # Nullable columns come as objects.
        for row, value in enumerate(array.flat):
            if not isinstance(value, Real | np.bool_):
                raise ValueError(f"{what} must hold real numbers; value {row} is {value!r}")
        return array.astype(np.float64)
    if array.dtype.kind not in "biuf":
        got = "text" if array.dtype.kind in "SU" else array.dtype
        raise ValueError(f"{what} must hold real numbers; got {got}")
    return array


def _has_columns(values: Any) -> bool:
    return isinstance(values, Mapping) or hasattr(type(values), "columns")


def _is_series(values: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series)


def _from_mapping(argument: str, columns: Mapping[Any, Any], names: Names) -> Any:
    """Values are broadcast, so one user's feature can stand beside those of many candidates."""
    labels, parts = list(columns), []
    for place in _places(argument, labels, names):
        what, column = _called(argument, labels[place]), columns[labels[place]]
        if not isinstance(column, Tensor):
            column = numbers(what, column)
        if (missing := column != column).any():
            raise _null(what, missing.reshape(-1).tolist().index(True))
        parts.append(column)
    return _stacked(argument, parts, -1)


def _from_frame(argument: str, native: Any, names: Names) -> Any:
    import narwhals.stable.v1 as narwhals  # Only those who use frames wait for it.

    labels = list(getattr(native, "column_names", None) or native.columns)
    _refuse_repeats(argument, labels)
    frame = narwhals.from_native(native, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        raise ValueError(f"{argument} must be a table in memory; got a {type(native).__name__}")
    places, parts = _places(argument, labels, names), []
    for label in (labels[place] for place in places):
        what, column = _called(argument, label), frame.get_column(label)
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
    tensor = next((part for part in parts if isinstance(part, Tensor)), None)
    try:
        if tensor is None:
            return np.stack(np.broadcast_arrays(*parts) if axis else parts, axis, dtype=np.float64)
        parts = [
            (part if isinstance(part, Tensor) else torch.from_numpy(np.array(part, np.float64)))
            .to(tensor.device)
            .to(torch.float64)
            for part in parts
        ]
        return torch.stack(torch.broadcast_tensors(*parts) if axis else parts, axis)
    except (RuntimeError, TypeError, ValueError):
        shapes = list(dict.fromkeys(tuple(np.shape(part)) for part in parts))
        kind = "columns" if axis else "rows"
        raise ValueError(f"{argument} must have {kind} of one shape; got {shapes}") from None


def _called(argument: str, label: Any) -> str:
    return f"{argument}'s column {label!r}"


def _null(what: str, row: int) -> ValueError:
    return ValueError(f"{what} must have a value in every row; row {row} is null or NaN")

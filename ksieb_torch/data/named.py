"""Reading named columns: a dict of them, a data frame, or a list of either."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.columns import ID, Column, Columns
from ksieb_torch.data.frames import called, check_real, frame_of, numbers, plain
from ksieb_torch.data.ids import as_ids
from ksieb_torch.data.inputs import LARGEST, Values
from ksieb_torch.functional.tensors import from_host, to_host


class Read(NamedTuple):
    """Each declared column as an array or a tensor, with the shape ``[B, K]`` of the choices."""

    values: list[Any]
    shape: tuple[int, int]
    single: bool


def read_columns(x: Values, columns: Columns, n_arms: int) -> Read:
    """Shapes and ids are checked here, and numbers by :func:`check_numbers`."""
    if isinstance(x, list | tuple) and x:
        return _of_requests([read_columns(one, columns, n_arms) for one in x])
    if isinstance(x, Mapping) or (hasattr(x, "keys") and not hasattr(x, "columns")):
        _check_has(x.keys(), columns)
        values = [converted(column, x[column.name]) for column in columns.declared]
    elif hasattr(x, "columns"):
        values = _from_frame(x, columns)
    else:
        names = ", ".join(repr(column.name) for column in columns.declared)
        raise ValueError(f"x must be a dict or a data frame of {names}; got {type(x).__name__}")
    return Read(values, *shape_of(values, columns, n_arms))


def shape_of(values: list[Any], columns: Columns, n_arms: int) -> tuple[tuple[int, int], bool]:
    """With whether no column has a batch axis. One that lacks it stands for all requests."""
    n_requests = None
    n_choices = n_arms if columns.has_arms else None
    for column, value in zip(columns.declared, values, strict=True):
        shape = tuple(value.shape)
        if column.is_vector:
            shape = shape[:-1] if shape[-1:] == (column.width,) else (0, 0, 0)
        if column.of_candidates:
            if n_choices is None and 0 < len(shape) <= 2 and shape[-1]:
                n_choices = shape[-1]
            shape = shape[:-1] if shape[-1:] == (n_choices,) else (0, 0)
        if n_requests is None and len(shape) == 1:
            n_requests = shape[0]
        if shape not in ((), (n_requests,)):
            axes = [n_choices or "K"] * column.of_candidates + [column.width] * column.is_vector
            one = ", ".join(map(str, axes))
            batch = ", ".join(map(str, ["B" if n_requests is None else n_requests, *axes]))
            raise ValueError(
                f"{called('x', column.name)} must have shape [{batch}], or [{one}] for one "
                f"request; got {list(value.shape)}"
            )
    assert n_choices
    return (1 if n_requests is None else n_requests, n_choices), n_requests is None


def as_contexts(read: Read, columns: Columns, device: torch.device) -> Contexts:
    """By operations on tensors alone, so that gradients pass and it can be exported."""
    ids: list[Tensor] = []
    dense: list[Tensor] = []
    extra: list[Tensor] = []
    for column, value in zip(columns.declared, read.values, strict=True):
        tensor = value if isinstance(value, Tensor) else from_host(_native(value, column), device)
        tensor = tensor.to(device).to(torch.int64 if column.kind == ID else torch.float64)
        tensor = tensor if column.is_vector else tensor[..., None]
        tensor = tensor if column.of_candidates else tensor[..., None, :]
        group = ids if column.kind == ID else dense if column.is_dense else extra
        # Arms share one dense row.
        n_rows = 1 if columns.has_arms and column.is_dense else read.shape[1]
        group.append(tensor.expand(read.shape[0], n_rows, -1))
    if columns.has_arms:
        ids.append(torch.arange(read.shape[1], device=device)[:, None].expand(*read.shape, 1))
    zeros = torch.zeros(*read.shape, 1, dtype=torch.float64, device=device)
    x = torch.cat(dense or [zeros], -1)
    return Contexts(
        x[:, 0] if columns.has_arms else x,
        torch.cat(ids or [zeros[..., :0].long()], -1),
        torch.cat(extra or [zeros[..., :0]], -1),
    )


def check_numbers(read: Read, columns: Columns, used: NDArray[np.bool_] | None) -> None:
    """Name the first number that is null or not finite, unless its candidate is not ``used``."""
    for column, value in zip(columns.declared, read.values, strict=True):
        if column.kind == ID:
            continue
        array = to_host(value.cpu().double()) if isinstance(value, Tensor) else value
        wrong = ~(np.abs(array) <= np.float64(LARGEST))
        if column.of_candidates and used is not None:
            has_batch_axis = array.ndim - column.is_vector == 2
            matters = used if has_batch_axis else np.asarray(used.any(0))
            wrong &= matters[..., None] if column.is_vector else matters
        for place in np.argwhere(wrong)[:1].tolist():
            at = f" at {place}" if place else ""
            raise ValueError(
                f"{called('x', column.name)} must be finite (no null, NaN or infinity) and at "
                f"most {LARGEST:g} in size; got {array[*place]:g}{at}"
            )


def _native(value: Any, column: Column) -> Any:
    return np.array(value, np.int64 if column.kind == ID else np.float64, order="C")


def _check_has(names: Any, columns: Columns) -> None:
    for column in columns.declared:
        if column.name not in names:
            raise ValueError(f"x has no column {column.name!r}")


def converted(column: Column, value: Any) -> Any:
    """One column as an array, unless it is a tensor that must stay one."""
    if type(value) is np.ndarray and value.dtype.kind in ("i" if column.kind == ID else "fi"):
        return value
    what = called("x", column.name)
    if column.kind == ID:
        return as_ids(what, value)
    value = plain(what, value)
    if not isinstance(value, Tensor):
        return numbers(what, value, allows_null=True)
    check_real(what, value)
    return value.double().numpy() if value.is_cpu and not value.requires_grad else value


def _from_frame(native: Any, columns: Columns) -> list[Any]:
    """It has a row for each candidate of one request or, with no such column, for each request."""
    import narwhals.stable.v1 as narwhals  # Only those who use frames wait for it.

    frame, labels = frame_of("x", native)
    _check_has(labels, columns)
    is_one_request = any(column.of_candidates for column in columns.declared)
    values = []
    for column in columns.declared:
        cells = frame.get_column(column.name)
        is_plain = cells.dtype.is_numeric() and not cells.null_count() and not column.is_vector
        if is_plain and column.kind != ID and not cells.dtype.is_integer():
            cells = cells.cast(narwhals.Float64)
        value = converted(column, cells.to_numpy() if is_plain else cells.to_list())
        if is_one_request and not column.of_candidates and len(value):
            if not np.array_equal(value, np.broadcast_to(value[0], value.shape), equal_nan=True):
                raise ValueError(
                    f"{called('x', column.name)} is of the context, so it must be the same in "
                    "every row: a frame is one request. Give several as a list of frames, or a dict"
                )
            value = np.asarray(value[0])
        values.append(value)
    return values


def _of_requests(requests: list[Read]) -> Read:
    if not all(one.single and one.shape == requests[0].shape for one in requests):
        raise ValueError(
            "each item of x must be one request, with as many candidates as the others: "
            "fill a short one with anything, and mask those"
        )
    values: list[Any] = []
    for parts in zip(*(one.values for one in requests), strict=True):
        tensor = next((part for part in parts if isinstance(part, Tensor)), None)
        if tensor is None:
            values.append(np.stack(parts))
        else:
            values.append(
                torch.stack([torch.as_tensor(one, device=tensor.device) for one in parts])
            )
    return Read(values, (len(requests), requests[0].shape[1]), False)

"""Users' inputs as checked float64 tensors. Every refusal names the argument, and the row."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.frames import Names, check_real, numbers, plain
from ksieb_torch.functional.tensors import from_host, to_host

Values = Any
"""A tensor, an array, a list, a data frame, a dict of columns or a sparse matrix."""
Score = Callable[[Tensor], Tensor]

LARGEST = 1e100
"""Beyond this, sums of squares could overflow."""


def as_float64(name: str, values: Values, device: torch.device, names: Names = None) -> Tensor:
    """``values`` on ``device``; a tensor keeps its place in the autograd graph."""
    values = plain(name, values, names)
    if isinstance(values, Tensor):
        if values.dtype is torch.float64 and values.device == device:
            return values
        check_real(name, values)
        # In two steps, because the device that it comes from may lack float64.
        return values.to(device).to(torch.float64)
    return from_host(numbers(name, values).astype(np.float64, order="C"), device)


def as_rows(
    name: str, values: Values, width: int, device: torch.device, names: Names = None
) -> tuple[Tensor, bool]:
    """``values`` as ``[B, width]``, and whether they came as a single row."""
    rows = as_float64(name, values, device, names)
    if rows.ndim not in (1, 2) or rows.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape [B, {width}] or [{width}]; got {list(rows.shape)}"
        )
    return (rows[None], True) if rows.ndim == 1 else (rows, False)


def as_column(name: str, values: Values, n_rows: int, device: torch.device) -> Tensor:
    return _one_for_each_row(name, as_float64(name, values, device), n_rows)


def as_points(u: Values, n_arms: int, device: torch.device) -> Tensor:
    """Points on each arm's index ``[G, L]``, from ``u [G]`` or ``u [G, L]``."""
    points = torch.atleast_1d(as_float64("u", u, device))
    if points.shape[1:] not in ((), (n_arms,)):
        raise ValueError(f"u must have shape [G] or [G, {n_arms}]; got {list(points.shape)}")
    return points[:, None].expand(-1, n_arms) if points.ndim == 1 else points


def as_mask(values: Values, shape: tuple[int, int], device: torch.device) -> Tensor:
    """A float mask ``[B, L]`` whose values :func:`checked_request` has yet to see."""
    return _for_each_choice("mask", values, shape, device)


def check_context(x: Tensor, name: str = "x") -> None:
    if not squared_size(x) <= LARGEST**2:
        check_finite(name, x)


def checked_request(x: Tensor, mask: Tensor, least: int) -> Tensor:
    """``x``, once it and ``mask`` are found sound, which takes one trip to the host."""
    is_mask = ((mask == 0) | (mask == 1)).all()
    if (squared_size(x) <= LARGEST**2) & is_mask & (mask.sum(-1) >= least).all():
        return x
    x = finite_where_used(x, mask != 0)
    refuse_first("mask", mask, mask * (1 - mask) != 0, "True or False")
    for (row,) in (mask.sum(-1) < least).nonzero().tolist():
        if least == 1:
            raise ValueError(f"mask leaves no arm available in row {row}")
        count = int(mask[row].sum())
        raise ValueError(
            f"k is {least}, but row {row} has only {count} allowed choices; "
            "give pad=True to leave places empty"
        )
    return x


def finite_where_used(x: Tensor, used: Tensor) -> Tensor:
    """Candidates that are not ``used [B, K]`` may hold anything, and come back finite."""
    if x.ndim == 3:
        x = x.where(used[..., None], blanked(x))
    check_finite("x", x)
    return x


def blanked(values: Tensor) -> Tensor:
    """With zero for each that is not finite."""
    return values.where(values.abs() <= LARGEST, 0.0)


def as_boost(values: Values, allowed: Tensor, names: Names) -> Tensor:
    """``[B, L]``, checked where a choice is ``allowed``."""
    boost = _for_each_choice("boost", values, allowed.shape, allowed.device, names)
    boost = boost.where(allowed != 0, 0.0)
    check_context(boost, "boost")
    return boost


def checked_score(score: Score, x: Tensor) -> Tensor:
    """What a user's score function gives for ``x [B, d]``."""
    with torch.inference_mode(False):  # A score may well come from autograd.
        result = as_float64("score(x)", score(x.clone()), x.device)
    if result.shape != x.shape:
        raise ValueError(f"score(x) must have x's shape {list(x.shape)}; got {list(result.shape)}")
    check_context(result, name="score(x)")
    return result


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def check_position(name: str, value: Any, count: int) -> int:
    """``value`` as an int below ``count``; it may be a tensor of one element."""
    number = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
    if isinstance(number, bool) or not isinstance(number, Integral) or not 0 <= int(number) < count:
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}; got {value!r}")
    return int(number)


def check_number(
    name: str, value: Any, least: float, most: float = LARGEST, *, strict: bool = False
) -> float:
    """``value`` as a float between the bounds, which ``strict`` excludes."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (least < number < most if strict else least <= number <= most):
        upper = "" if most == LARGEST else f" and {'below' if strict else 'at most'} {most:g}"
        lower = "above" if strict else "of at least"
        raise ValueError(f"{name} must be a finite number {lower} {least:g}{upper}; got {value!r}")
    return number


def check_level(level: float) -> float:
    return check_number("level", level, 0, 1, strict=True)


def squared_size(x: Tensor) -> Tensor:
    flat = x.reshape(-1)
    return flat.dot(flat)


def _for_each_choice(
    name: str, values: Values, shape: tuple[int, ...], device: torch.device, names: Names = None
) -> Tensor:
    table = as_float64(name, values, device, names).detach()
    if table.shape not in (shape, shape[1:]):
        raise ValueError(
            f"{name} must have shape {list(shape)} or {list(shape[1:])}; got {list(table.shape)}"
        )
    return table.expand(shape)


def _one_for_each_row(name: str, column: Tensor, n_rows: int) -> Tensor:
    if column.ndim == 0 and n_rows == 1:
        return column[None]
    if column.shape != (n_rows,):
        raise ValueError(
            f"{name} must have shape [{n_rows}], one value for each row; got {list(column.shape)}"
        )
    return column


def check_finite(name: str, values: Tensor | NDArray[Any]) -> None:
    wrong = ~((values >= -LARGEST) & (values <= LARGEST))
    refuse_first(
        name, values, wrong, f"finite (no NaN or infinity) and at most {LARGEST:g} in size"
    )


def refuse_first(name: str, values: Tensor | NDArray[Any], wrong: Any, requirement: str) -> None:
    if wrong.any():
        place = np.argwhere(to_host(wrong) if isinstance(wrong, Tensor) else wrong)[0].tolist()
        axes = ("row", "candidate", "column") if len(place) == 3 else ("row", "column")
        where = ", ".join(f"{axis} {at}" for axis, at in zip(axes, place, strict=False))
        value = values[*place].item()
        found = "nan, or masked" if np.isnan(value) else f"{value:g}"
        raise ValueError(f"{name} must be {requirement}; {where} is {found}")

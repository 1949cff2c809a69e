"""Users' inputs as checked float64 tensors. Every refusal names the argument, and the row."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ksieb_torch.functional.arrays import (
    Array,
    as_tensor,
    for_speed,
    from_host,
    library,
    like,
    to_host,
)

Values = Tensor | ArrayLike

SHARED_WITH_NUMPY = (torch.float64, torch.float32, torch.int64)
LARGEST = 1e100
"""Beyond this, sums of squares could overflow."""


class Feedback(NamedTuple):
    """A checked batch. All but ``x`` is on the host, where rows are counted and grouped."""

    x: Tensor
    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]

    def part(self, rows: slice) -> "Feedback":
        return Feedback(self.x[rows], self.arm[rows], self.reward[rows], self.propensity[rows])


def as_float64(name: str, values: Values, device: torch.device) -> Tensor:
    """``values`` on ``device``; a tensor keeps its place in the autograd graph."""
    if isinstance(values, Tensor):
        if values.dtype is torch.float64 and values.device == device:
            return values
        if values.is_complex():
            raise ValueError(f"{name} must hold real numbers; got {values.dtype}")
        return values.to(device, torch.float64)
    return from_host(_host_float64(name, values), device)


def as_rows(name: str, values: Values, width: int, device: torch.device) -> tuple[Tensor, bool]:
    """``values`` as ``[B, width]``, and whether they came as a single row."""
    rows = as_float64(name, values, device)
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
    """A float mask ``[B, L]`` whose values :func:`check_context` has yet to see."""
    mask = as_float64("mask", values, device).detach()
    if mask.shape not in (shape, shape[1:]):
        raise ValueError(
            f"mask must have shape {list(shape)} or {list(shape[1:])}; got {list(mask.shape)}"
        )
    return mask.expand(shape)


def check_context(x: Array, mask: Array | None = None, name: str = "x") -> None:
    """Refuse a value that is not finite, or a row with no arm, in one trip to the host."""
    flat = x.reshape(-1)
    fine = library(x).vdot(flat, flat) <= LARGEST**2
    if mask is not None:
        fine = fine & ((mask == 0) | (mask == 1)).all() & mask.any(-1).all()
    if fine:
        return
    x, mask = as_tensor(x), None if mask is None else as_tensor(mask)
    _check_finite(name, x)
    if mask is not None:
        _refuse_first("mask", mask, mask * (1 - mask) != 0, "True or False")
        for (row,) in (~mask.any(-1)).nonzero().tolist():
            raise ValueError(f"mask leaves no arm available in row {row}")


def as_feedback(
    x: Tensor, arm: Values, reward: Values, propensity: Values, n_arms: int
) -> Feedback:
    """Check a batch for learning, in one trip to the host. ``x`` has its final shape."""
    x = x.detach() if x.requires_grad else x
    rows, n_rows = for_speed(x), x.shape[0]
    xp, flat = library(rows), rows.reshape(-1)
    packed = [
        _one_for_each_row("arm", _float64_like(rows, "arm", arm), n_rows),
        _one_for_each_row("reward", _float64_like(rows, "reward", reward), n_rows),
        _one_for_each_row("propensity", _float64_like(rows, "propensity", propensity), n_rows),
        xp.vdot(flat, flat)[None],
    ]
    fetched = to_host(xp.concatenate(packed))
    host, squared_size = fetched[:-1].reshape(3, n_rows), fetched.item(-1)

    if n_rows == 1:
        least = most = fetched.tolist()
        whole = least[0].is_integer()
    else:
        least, most = host.min(1, initial=1).tolist(), host.max(1, initial=0).tolist()
        whole = (host[0] == np.floor(host[0])).all()
    # Each test is written so that NaN fails it.
    if not squared_size <= LARGEST**2:
        _check_finite("x", x)
    arms, rewards, chances = host[0], host[1], host[2]
    if not (whole and least[0] >= 0 and most[0] < n_arms):
        valid = (arms == np.floor(arms)) & (arms >= 0) & (arms < n_arms)
        _refuse_first("arm", arms, ~valid, f"a whole number from 0 to {n_arms - 1}")
    if not (least[1] >= -LARGEST and most[1] <= LARGEST):
        _check_finite("reward", rewards)
    if not (least[2] > 0 and most[2] <= 1):
        _refuse_first("propensity", chances, ~((chances > 0) & (chances <= 1)), "in (0, 1]")
    return Feedback(x, arms.astype(np.int64), rewards, chances)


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


def _host_float64(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.asarray(values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got {array.dtype}")
    return array.astype(np.float64, order="C")


def _float64_like(reference: Array, name: str, values: Values) -> Array:
    if not isinstance(values, Tensor):
        return like(reference, _host_float64(name, values))
    values = values.detach() if values.requires_grad else values
    if isinstance(reference, Tensor):
        return as_float64(name, values, reference.device)
    if not (values.is_cpu and values.dtype in SHARED_WITH_NUMPY):
        values = as_float64(name, values, torch.device("cpu"))
    return values.numpy()  # widened when it is joined to float64 columns


def _one_for_each_row(name: str, column: Array, n_rows: int) -> Array:
    if column.ndim == 0 and n_rows == 1:
        return column[None]
    if column.shape != (n_rows,):
        raise ValueError(
            f"{name} must have shape [{n_rows}], one value for each row; got {list(column.shape)}"
        )
    return column


def _check_finite(name: str, values: Array) -> None:
    wrong = ~(abs(values) <= LARGEST)
    _refuse_first(
        name, values, wrong, f"finite (no NaN or infinity) and at most {LARGEST:g} in size"
    )


def _refuse_first(name: str, values: Array, wrong: Array, requirement: str) -> None:
    if wrong.any():
        place = as_tensor(wrong).nonzero()[0].tolist()
        axes = ("row", "candidate", "column") if len(place) == 3 else ("row", "column")
        where = ", ".join(f"{axis} {at}" for axis, at in zip(axes, place, strict=False))
        raise ValueError(f"{name} must be {requirement}; {where} is {values[*place].item():g}")

"""Users' inputs as checked float64 tensors. Every refusal names the argument, and the row."""

from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

Values = Tensor | ArrayLike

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


def from_host(array: NDArray[Any], device: torch.device) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if device.type == "cpu" else tensor.to(device, non_blocking=True)


def as_float64(name: str, values: Values, device: torch.device) -> Tensor:
    """``values`` on ``device``; a tensor keeps its place in the autograd graph."""
    if isinstance(values, Tensor):
        if values.dtype is torch.float64 and values.device == device:
            return values
        if values.is_complex():
            raise ValueError(f"{name} must hold real numbers; got {values.dtype}")
        return values.to(device, torch.float64)
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got {array.dtype}")
    return from_host(array.astype(np.float64, order="C"), device)


def as_rows(name: str, values: Values, width: int, device: torch.device) -> tuple[Tensor, bool]:
    """``values`` as ``[B, width]``, and whether they came as a single row."""
    rows = as_float64(name, values, device)
    if rows.ndim not in (1, 2) or rows.shape[-1] != width:
        raise ValueError(
            f"{name} must have shape [B, {width}] or [{width}]; got {list(rows.shape)}"
        )
    return (rows[None], True) if rows.ndim == 1 else (rows, False)


def as_column(name: str, values: Values, n_rows: int, device: torch.device) -> Tensor:
    column = as_float64(name, values, device)
    if column.ndim == 0 and n_rows == 1:
        return column[None]
    if column.shape != (n_rows,):
        raise ValueError(
            f"{name} must have shape [{n_rows}], one value for each row; got {list(column.shape)}"
        )
    return column


def as_mask(values: Values, shape: tuple[int, int], device: torch.device) -> Tensor:
    """A float mask ``[B, L]`` whose values :func:`check_context` has yet to see."""
    mask = as_float64("mask", values, device)
    if mask.shape not in (shape, shape[1:]):
        raise ValueError(
            f"mask must have shape {list(shape)} or {list(shape[1:])}; got {list(mask.shape)}"
        )
    return mask.expand(shape)


def check_context(x: Tensor, mask: Tensor | None = None, name: str = "x") -> None:
    """Refuse a value that is not finite, or a row with no arm, in one trip to the host."""
    if x.numel() == 0:
        return
    size = x.detach().abs().amax()
    if mask is not None:
        usable = (mask * (1 - mask) == 0).all() & mask.any(-1).all()
        size = torch.where(usable, size, torch.inf)
    if size.item() <= LARGEST:
        return
    _check_finite(name, x)
    if mask is not None:
        _refuse_first("mask", mask, mask * (1 - mask) != 0, "True or False")
        row = int((~mask.any(-1)).nonzero()[0])
        raise ValueError(f"mask leaves no arm available in row {row}")


def as_feedback(
    x: Tensor, arm: Values, reward: Values, propensity: Values, n_arms: int
) -> Feedback:
    """Check a batch for learning, in one trip to the host. ``x`` has its final shape."""
    n_rows, device = len(x), x.device
    x = x.detach()
    arm = as_column("arm", arm, n_rows, device)
    reward = as_column("reward", reward, n_rows, device)
    propensity = as_column("propensity", propensity, n_rows, device)
    size = x.flatten(1).abs().amax(1)
    host = torch.stack([arm, reward, propensity, size]).numpy(force=True)

    if n_rows == 1:
        least = most = host[:, 0].tolist()
        whole = least[0].is_integer()
    else:
        least, most = host.min(1, initial=1).tolist(), host.max(1, initial=0).tolist()
        whole = (host[0] == np.floor(host[0])).all()
    # Each test is written so that NaN fails it.
    if not most[3] <= LARGEST:
        _check_finite("x", x)
    if not (whole and least[0] >= 0 and most[0] < n_arms):
        valid = (arm == arm.floor()) & (arm >= 0) & (arm < n_arms)
        _refuse_first("arm", arm, ~valid, f"a whole number from 0 to {n_arms - 1}")
    if not (least[1] >= -LARGEST and most[1] <= LARGEST):
        _check_finite("reward", reward)
    if not (least[2] > 0 and most[2] <= 1):
        _refuse_first(
            "propensity", propensity, ~((propensity > 0) & (propensity <= 1)), "in (0, 1]"
        )
    return Feedback(x, host[0].astype(np.int64), host[1], host[2])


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


def _check_finite(name: str, values: Tensor) -> None:
    wrong = ~(values.abs() <= LARGEST)
    _refuse_first(
        name, values, wrong, f"finite (no NaN or infinity) and at most {LARGEST:g} in size"
    )


def _refuse_first(name: str, values: Tensor, wrong: Tensor, requirement: str) -> None:
    if wrong.any():
        place = wrong.nonzero()[0].tolist()
        axes = ("row", "candidate", "column") if len(place) == 3 else ("row", "column")
        where = ", ".join(f"{axis} {at}" for axis, at in zip(axes, place, strict=False))
        raise ValueError(f"{name} must be {requirement}; {where} is {values[*place].item():g}")

"""Users' inputs as checked float64 tensors. Every refusal names the argument, and the row."""

from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from ksieb_torch.functional.tensors import from_host, to_host

Values = Tensor | ArrayLike
Score = Callable[[Tensor], Tensor]

LARGEST = 1e100
"""Beyond this, sums of squares could overflow."""


class Feedback(NamedTuple):
    """A checked batch. All but ``x`` is on the host, where rows are counted and grouped."""

    x: Tensor
    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]

    def part(self, rows: slice | NDArray[np.int64]) -> "Feedback":
        x = self.x[rows if isinstance(rows, slice) else from_host(rows, self.x.device)]
        return Feedback(x, self.arm[rows], self.reward[rows], self.propensity[rows])

    def packed(self) -> Tensor:
        """One table on the device of ``x``, with the fields side by side."""
        others = np.stack([self.arm, self.reward, self.propensity], 1)
        return torch.cat([self.x, from_host(others, self.x.device)], 1)

    @classmethod
    def unpacked(cls, table: Tensor) -> "Feedback":
        x, others = table.tensor_split([1 - len(cls._fields)], 1)
        arm, reward, propensity = to_host(others.mT.contiguous())
        return cls(x, arm.astype(np.int64), reward, propensity)


def as_float64(name: str, values: Values, device: torch.device) -> Tensor:
    """``values`` on ``device``; a tensor keeps its place in the autograd graph."""
    if isinstance(values, Tensor):
        if values.dtype is torch.float64 and values.device == device:
            return values
        if values.is_complex():
            raise ValueError(f"{name} must hold real numbers; got {values.dtype}")
        # In two steps, because the device that it comes from may lack float64.
        return values.to(device).to(torch.float64)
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


def check_context(x: Tensor, mask: Tensor | None = None, name: str = "x") -> None:
    """Refuse a value that is not finite, or a row with no arm, in one trip to the host."""
    fine = _squared_size(x) <= LARGEST**2
    if mask is not None:
        fine = fine & ((mask == 0) | (mask == 1)).all() & mask.any(-1).all()
    if fine:
        return
    _check_finite(name, x)
    if mask is not None:
        _refuse_first("mask", mask, mask * (1 - mask) != 0, "True or False")
        for (row,) in (~mask.any(-1)).nonzero().tolist():
            raise ValueError(f"mask leaves no arm available in row {row}")


def as_feedback(
    x: Tensor, arm: Values, reward: Values, propensity: Values, n_arms: int
) -> Feedback:
    """Check a batch for learning, in one trip to the host. ``x`` has its final shape."""
    x, given = x.detach(), {"arm": arm, "reward": reward, "propensity": propensity}
    columns = [as_column(name, values, len(x), x.device) for name, values in given.items()]
    fetched = to_host(torch.cat([_squared_size(x)[None], *columns]))
    squared_size, (arms, rewards, chances) = fetched[0], fetched[1:].reshape(len(given), len(x))

    # Each test is written so that NaN fails it.
    if not squared_size <= LARGEST**2:
        _check_finite("x", x)
    is_arm = (arms == np.floor(arms)) & (arms >= 0) & (arms < n_arms)
    _refuse_first("arm", arms, ~is_arm, f"a whole number from 0 to {n_arms - 1}")
    _check_finite("reward", rewards)
    _refuse_first("propensity", chances, ~((chances > 0) & (chances <= 1)), "in (0, 1]")
    return Feedback(x, arms.astype(np.int64), rewards, chances)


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


def _host_float64(name: str, values: ArrayLike) -> NDArray[np.float64]:
    try:
        array = np.asarray(values)
    except (RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; got {array.dtype}")
    return array.astype(np.float64, order="C")


def _squared_size(x: Tensor) -> Tensor:
    flat = x.reshape(-1)
    return flat.dot(flat)


def _one_for_each_row(name: str, column: Tensor, n_rows: int) -> Tensor:
    if column.ndim == 0 and n_rows == 1:
        return column[None]
    if column.shape != (n_rows,):
        raise ValueError(
            f"{name} must have shape [{n_rows}], one value for each row; got {list(column.shape)}"
        )
    return column


def _check_finite(name: str, values: Tensor | NDArray[Any]) -> None:
    wrong = ~((values >= -LARGEST) & (values <= LARGEST))
    _refuse_first(
        name, values, wrong, f"finite (no NaN or infinity) and at most {LARGEST:g} in size"
    )


def _refuse_first(name: str, values: Tensor | NDArray[Any], wrong: Any, requirement: str) -> None:
    if wrong.any():
        place = np.argwhere(to_host(wrong) if isinstance(wrong, Tensor) else wrong)[0].tolist()
        axes = ("row", "candidate", "column") if len(place) == 3 else ("row", "column")
        where = ", ".join(f"{axis} {at}" for axis, at in zip(axes, place, strict=False))
        raise ValueError(f"{name} must be {requirement}; {where} is {values[*place].item():g}")

"""What came of some decisions, as the user gave it, checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import HEAVIEST, Batch, Contexts, no_ids
from ksieb_torch.data.inputs import (
    LARGEST,
    Values,
    as_float64,
    check_finite,
    refuse_first,
    squared_size,
)
from ksieb_torch.functional.tensors import from_host, to_host

MOST_POSITIONS = 1000


class Log(NamedTuple):
    """Checked decisions: ``B`` contexts, and columns ``[B, k]`` for the choices shown at each."""

    x: Tensor
    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]
    weight: NDArray[np.float64]
    is_slates: bool
    ids: Tensor | None = None
    """With ``extra``, as in ``Contexts``."""
    extra: Tensor | None = None

    @property
    def contexts(self) -> Contexts:
        return Contexts(self.x, self.ids, self.extra)

    def of_shown(self, values: Tensor) -> Tensor:
        """``[B·k, ...]``, from ``values [B, K, ...]`` of every choice."""
        requests = torch.arange(len(values), device=values.device)[:, None]
        return values[requests, from_host(self.arm, values.device)].flatten(0, 1)

    def rows(self, x: Tensor, arm: NDArray[np.int64]) -> Batch:
        """As a model learns it, given each choice's ``x [B·k, d]`` and the model's ``arm``."""
        position = np.tile(np.arange(self.arm.shape[1]), len(self.arm))
        columns = (one.ravel() for one in (self.reward, self.propensity, self.weight))
        ids = no_ids(x) if self.ids is None else self.of_shown(self.ids)
        extra = x[:, :0] if self.extra is None else self.of_shown(self.extra)
        return Batch(x, ids, extra, arm.ravel(), *columns, position)  # type: ignore[call-arg,arg-type]

    def of_arms(self) -> Batch:
        """The rows, where all the choices at a context share its features."""
        k = self.arm.shape[1]
        return self.rows(self.x[:, None].expand(-1, k, -1).flatten(0, 1), self.arm)


def as_log(
    x: Tensor,
    arm: Values,
    reward: Values,
    propensity: Values | None,
    n_choices: int,
    weight: Values | None = None,
    *,
    single: bool = False,
) -> Log:
    """Check decisions in one trip to the host. ``x`` has a batch axis, which ``single`` added."""
    x, arm = x.detach(), as_float64("arm", arm, x.device)
    is_slates = arm.ndim == 2 or (single and arm.ndim == 1 and len(arm) > 1)
    shape: Any = (len(x), arm.shape[-1]) if is_slates else (len(x),)
    if is_slates and not 1 <= shape[1] <= n_choices:
        raise ValueError(f"arm must hold slates of 1 to {n_choices} choices; got {list(arm.shape)}")
    if is_slates:
        check_slate_length(shape[1])
    given = {"arm": arm, "reward": reward, "propensity": propensity, "weight": weight}
    columns = [_shaped(name, values, shape, x) for name, values in given.items()]
    fetched = to_host(torch.cat([squared_size(x)[None], *columns]))
    arms, rewards, chances, weights = fetched[1:].reshape(len(given), *shape)

    # Each test is written so that NaN fails it.
    if not fetched[0] <= LARGEST**2:
        check_finite("x", x)
    is_arm = (arms == np.floor(arms)) & (arms >= 0) & (arms < n_choices)
    refuse_first("arm", arms, ~is_arm, f"a whole number from 0 to {n_choices - 1}")
    check_finite("reward", rewards)
    refuse_first("propensity", chances, ~((chances > 0) & (chances <= 1)), "in (0, 1]")
    in_range = (weights >= 0) & (weights <= HEAVIEST)
    refuse_first("weight", weights, ~in_range, f"from 0 to {HEAVIEST:g}")
    if is_slates:
        ordered = np.sort(arms)
        for row, place in np.argwhere(ordered[:, 1:] == ordered[:, :-1])[:1]:
            twice = ordered[row, place]
            raise ValueError(f"a slate's choices must differ; row {row} has arm {twice:g} twice")
    tables: list[Any] = [
        column.reshape(len(x), shape[-1] if is_slates else 1)
        for column in (arms.astype(np.int64), rewards, chances, weights)
    ]
    return Log(x, tables[0], tables[1], tables[2], tables[3], is_slates)


def check_slate_length(k: int) -> int:
    if k > MOST_POSITIONS:
        raise ValueError(f"a slate may have at most {MOST_POSITIONS:,} positions; k is {k:,}")
    return k


def arm_numbers(arm: Any, names: Sequence[str]) -> Any:
    """``arm`` with any names in it replaced by their numbers."""
    if isinstance(arm, Tensor):
        return arm
    try:
        given = np.asanyarray(arm, None if hasattr(arm, "dtype") else object)
    except (RuntimeError, TypeError, ValueError):
        return arm
    if given.dtype.kind not in "OU" or not any(isinstance(one, str) for one in given.flat):
        return arm
    numbers = {name: number for number, name in enumerate(names)}
    found = given.ravel().tolist()
    for row, one in enumerate(found):
        if isinstance(one, str) and one not in numbers:
            row //= given.shape[1] if given.ndim == 2 else 1
            raise ValueError(f"arm must be an arm's name or number; row {row} is {one!r}")
    found = [numbers[one] if isinstance(one, str) else one for one in found]
    return np.array(found, object).reshape(given.shape)


def _shaped(name: str, values: Values | None, shape: tuple[int, ...], x: Tensor) -> Tensor:
    """Flat, with one value for each choice. A propensity or a weight may stand for several."""
    column = x.new_ones(()) if values is None else as_float64(name, values, x.device).detach()
    shared = name in ("propensity", "weight")
    if values is None and not shared:
        raise ValueError(f"{name} must hold real numbers; got None")
    if name == "weight" and len(shape) == 2 and column.shape == shape[:1]:
        column = column[:, None]
    elif not (
        column.shape == shape
        or (shared and column.ndim == 0)
        or (shape[0] == 1 and column.shape == shape[1:])
    ):
        each = "row" if len(shape) == 1 else "choice shown"
        raise ValueError(
            f"{name} must have shape {list(shape)}, one value for each {each}; "
            f"got {list(column.shape)}"
        )
    return column.expand(shape).reshape(-1)

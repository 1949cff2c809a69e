"""What came of some decisions, as the user gave it, checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import HEAVIEST, Batch, no_ids
from ksieb_torch.data.inputs import (
    LARGEST,
    Values,
    as_float64,
    check_finite,
    finite_where_used,
    refuse_first,
    squared_size,
)
from ksieb_torch.functional.tensors import from_host, to_host

MOST_POSITIONS = 1000
EMPTY = -1
"""The arm of a place in a slate that nothing filled."""


class Log(NamedTuple):
    """Checked decisions: ``B`` contexts, and columns ``[B, k]`` for the choices shown at each.

    An empty place has reward 0, propensity 1 and weight 0.
    """

    x: Tensor
    arm: NDArray[np.int64]
    reward: NDArray[np.float64]
    propensity: NDArray[np.float64]
    weight: NDArray[np.float64]
    is_slates: bool
    ids: Tensor | None = None
    """With ``extra``, as in ``Contexts``."""
    extra: Tensor | None = None

    def used(self, n_choices: int) -> NDArray[np.bool_]:
        """``[B, K]``: which choices there is something to learn of."""
        used = np.zeros((len(self.arm), n_choices), bool)
        requests, positions = self.weight.nonzero()
        used[requests, self.arm[requests, positions]] = True
        return used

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
        batch = Batch(x, ids, extra, arm.ravel(), *columns, position)  # type: ignore[call-arg,arg-type]
        return batch if self.weight.all() else batch.part(np.flatnonzero(self.weight))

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
    if is_slates and not shape[1]:
        raise ValueError(f"arm must hold slates of 1 to {n_choices} choices; got {list(arm.shape)}")
    if is_slates:
        check_slate_length(shape[1])
    given = {"arm": arm, "reward": reward, "propensity": propensity, "weight": weight}
    columns = [_shaped(name, values, shape, x) for name, values in given.items()]
    fetched = to_host(torch.cat([squared_size(x)[None], *columns]))
    arms, rewards, chances, weights = fetched[1:].reshape(len(given), *shape)

    is_empty = (arms == EMPTY) & (is_slates | (chances == 0))
    rewards[is_empty] = 0.0
    chances[is_empty] = 1.0
    weights[is_empty] = 0.0

    # Each test is written so that NaN fails it.
    is_arm = is_empty | ((arms == np.floor(arms)) & (arms >= 0) & (arms < n_choices))
    refuse_first("arm", arms, ~is_arm, f"a whole number from 0 to {n_choices - 1}")
    check_finite("reward", rewards)
    refuse_first("propensity", chances, ~((chances > 0) & (chances <= 1)), "in (0, 1]")
    in_range = (weights >= 0) & (weights <= HEAVIEST)
    refuse_first("weight", weights, ~in_range, f"from 0 to {HEAVIEST:g}")
    if is_slates:
        _check_slates(arms)
    tables: list[Any] = [
        column.reshape(len(x), shape[-1] if is_slates else 1)
        for column in (arms.astype(np.int64), rewards, chances, weights)
    ]
    log = Log(x, tables[0], tables[1], tables[2], tables[3], is_slates)
    if fetched[0] <= LARGEST**2:
        return log
    return log._replace(x=finite_where_used(x, from_host(log.used(n_choices), x.device)))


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


def _check_slates(arms: NDArray[np.float64]) -> None:
    ordered = np.sort(arms)
    is_repeat = (ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] != EMPTY)
    for row, place in np.argwhere(is_repeat)[:1]:
        twice = ordered[row, place]
        raise ValueError(f"a slate's choices must differ; row {row} has arm {twice:g} twice")
    for row, place in np.argwhere((arms[:, :-1] == EMPTY) & (arms[:, 1:] != EMPTY))[:1]:
        raise ValueError(
            f"a slate's empty places (arm {EMPTY}) must come last; row {row} has one at {place}"
        )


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

"""Reading what a user hands one policy."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.columns import Columns
from ksieb_torch.data.frames import Names
from ksieb_torch.data.inputs import (
    LARGEST,
    Values,
    as_mask,
    blanked,
    check_context,
    check_position,
    checked_request,
    squared_size,
)
from ksieb_torch.data.log import Log, arm_numbers, as_log
from ksieb_torch.data.named import as_contexts, check_numbers, read_columns
from ksieb_torch.data.spaces import ActionSpace
from ksieb_torch.functional.tensors import WORKSPACE, from_host, to_host


class Reader(NamedTuple):
    space: ActionSpace
    n_features: int
    feature_names: Names
    """``None`` unless the user gave some."""
    arm_names: Names
    active: NDArray[np.int64]
    device: torch.device
    columns: Columns | None = None

    def check_has_state(self) -> None:
        if self.device.type == "meta":
            raise ValueError("the policy is on the meta device: load a state, or call to_empty")

    def contexts(self, x: Values) -> tuple[Contexts, bool]:
        """``x`` with a batch axis, and whether it came without one. Its numbers are unchecked."""
        self.check_has_state()
        if isinstance(x, Contexts):
            return x, False
        if self.columns:
            read = read_columns(x, self.columns, len(self.active))
            return as_contexts(read, self.columns, self.device), read.single
        dense, single = self.space.contexts(x, self.n_features, self.device, self.feature_names)
        return Contexts(dense), single

    def checked_contexts(self, x: Values) -> tuple[Contexts, bool]:
        contexts, single = self.contexts(x)
        if self._has_gaps(contexts):
            self._check_columns(x, None)
        check_context(contexts.x.detach())
        return contexts, single

    def choice_number(self, argument: str, choice: int | str, n_choices: int) -> int:
        if not (isinstance(choice, str) and self.arm_names):
            return check_position(argument, choice, n_choices)
        if choice not in self.arm_names:
            raise ValueError(f"{argument} must be an arm's name or number; got {choice!r}")
        return self.arm_names.index(choice)

    def by_choice(self, pieces: Sequence[Tensor], contexts: Contexts) -> Tensor:
        """The model's values at :meth:`pieces`, as ``[B, choices]``."""
        return self.space.by_choice(
            pieces[0] if len(pieces) == 1 else torch.cat(list(pieces)), contexts.x
        )

    def n_choices(self, contexts: Contexts) -> int:
        return self.space.n_choices(contexts.x.shape, len(self.active))

    def request(
        self, x: Values, mask: Values | None, least: int = 1
    ) -> tuple[Contexts, Tensor, bool]:
        """Checked contexts, the user's mask less the retired arms, and whether it was one row.

        Each row must allow ``least`` choices.
        """
        contexts, single = self.contexts(x)
        contexts = contexts.detach()
        shape = (len(contexts.x), self.n_choices(contexts))
        if least > shape[1]:
            raise ValueError(
                f"k is {least}, but there are only {shape[1]} choices; "
                "give pad=True to leave places empty"
            )
        allowed = from_host(self.active.astype(np.float64), self.device).expand(shape)
        if mask is not None:
            allowed = allowed * as_mask(mask, shape, self.device)
        if self._has_gaps(contexts):
            self._check_columns(x, to_host(allowed) != 0)
            contexts = _filled(contexts)
        return contexts._replace(x=checked_request(contexts.x, allowed, least)), allowed, single

    def log(
        self, x: Values, arm: Values, reward: Values, propensity: Values, weight: Values = None
    ) -> Log:
        contexts, single = self.contexts(x)
        arm = arm_numbers(arm, self.arm_names) if self.arm_names else arm
        n_choices = self.n_choices(contexts)
        has_gaps = self._has_gaps(contexts)
        dense, ids, extra = (_filled(contexts) if has_gaps else contexts).detach()
        log = as_log(dense, arm, reward, propensity, n_choices, weight, single=single)
        if has_gaps:
            self._check_columns(x, log.used(n_choices))
        return log._replace(ids=ids, extra=extra)

    def pieces(self, contexts: Contexts, *by_choice: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The model's rows ``[n, d]``, in pieces that keep the temporaries small.

        Any values ``[B, choices]`` come beside them as ``[n, L]``, with one for each of its arms.
        """
        n_arms = len(self.active)
        size = max(WORKSPACE // (n_arms * (self.n_features + 16) + 128), 64)
        tables = contexts.x.flatten(0, -2), *(one.reshape(-1, n_arms) for one in by_choice)
        return zip(*(table.split(size) for table in tables), strict=True)

    def _has_gaps(self, contexts: Contexts) -> bool:
        """Whether named columns hold a number that is not finite."""
        if contexts.extra is None:
            return False
        return not squared_size(contexts.x) + squared_size(contexts.extra) <= LARGEST**2

    def _check_columns(self, x: Values, used: NDArray[np.bool_] | None) -> None:
        assert self.columns
        if not isinstance(x, Contexts):
            check_numbers(read_columns(x, self.columns, len(self.active)), self.columns, used)


def _filled(contexts: Contexts) -> Contexts:
    assert contexts.extra is not None
    return Contexts(blanked(contexts.x), contexts.ids, blanked(contexts.extra))

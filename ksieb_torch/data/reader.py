"""Reading what a user hands one policy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.frames import Names
from ksieb_torch.data.inputs import Values, as_mask, check_context, check_position
from ksieb_torch.data.log import Log, arm_numbers, as_log
from ksieb_torch.data.spaces import ActionSpace
from ksieb_torch.functional.tensors import WORKSPACE, from_host


class Reader(NamedTuple):
    space: ActionSpace
    n_features: int
    feature_names: Names
    """``None`` unless the user gave some."""
    arm_names: Names
    active: NDArray[np.int64]
    device: torch.device

    def check_has_state(self) -> None:
        if self.device.type == "meta":
            raise ValueError("the policy is on the meta device: load a state, or call to_empty")

    def contexts(self, x: Values) -> tuple[Tensor, bool]:
        """``x`` with a batch axis, and whether it came without one. Its values are unchecked."""
        self.check_has_state()
        return self.space.contexts(x, self.n_features, self.device, self.feature_names)

    def checked_contexts(self, x: Values) -> tuple[Tensor, bool]:
        contexts, single = self.contexts(x)
        check_context(contexts := contexts.detach())
        return contexts, single

    def choice_number(self, argument: str, choice: int | str, n_choices: int) -> int:
        if not (isinstance(choice, str) and self.arm_names):
            return check_position(argument, choice, n_choices)
        if choice not in self.arm_names:
            raise ValueError(f"{argument} must be an arm's name or number; got {choice!r}")
        return self.arm_names.index(choice)

    def by_choice(self, pieces: Sequence[Tensor], contexts: Tensor) -> Tensor:
        """The model's values at :meth:`pieces`, as ``[B, choices]``."""
        return self.space.by_choice(
            pieces[0] if len(pieces) == 1 else torch.cat(list(pieces)), contexts
        )

    def n_choices(self, contexts: Tensor) -> int:
        return self.space.n_choices(contexts.shape, len(self.active))

    def request(
        self, x: Values, mask: Values | None, least: int = 1
    ) -> tuple[Tensor, Tensor, bool]:
        """Checked contexts, the user's mask less the retired arms, and whether it was one row."""
        contexts, single = self.contexts(x)
        contexts, shape = contexts.detach(), (len(contexts), self.n_choices(contexts))
        if least > shape[1]:
            raise ValueError(f"k is {least}, but there are only {shape[1]} choices")
        allowed = from_host(self.active.astype(np.float64), self.device).expand(shape)
        if mask is not None:
            allowed = allowed * as_mask(mask, shape, self.device)
        check_context(contexts, allowed, least=least)
        return contexts, allowed, single

    def log(
        self, x: Values, arm: Values, reward: Values, propensity: Values, weight: Values = None
    ) -> Log:
        contexts, single = self.contexts(x)
        arm = arm_numbers(arm, self.arm_names) if self.arm_names else arm
        n_choices = self.n_choices(contexts)
        return as_log(contexts, arm, reward, propensity, n_choices, weight, single=single)

    def pieces(self, contexts: Tensor) -> tuple[Tensor, ...]:
        """The model's rows ``[n, d]``, in pieces that keep the temporaries small."""
        size = WORKSPACE // (len(self.active) * (self.n_features + 16) + 128)
        return contexts.flatten(0, -2).split(max(size, 64))

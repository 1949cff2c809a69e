"""Reading what a user hands one policy."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.frames import Names
from ksieb_torch.data.inputs import Values, as_mask, check_context
from ksieb_torch.data.log import Log, arm_numbers, as_log
from ksieb_torch.functional.design import SURFACE_LANDMARKS
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.policy.spaces import ActionSpace

FLOAT, WHOLE = np.dtype(np.float64), np.dtype(np.int64)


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

    def plain_rows(self) -> dict[Any, bool]:
        """The shapes of a single row that need no thought, and whether each has no batch axis."""
        shapes = {(self.n_features,): True, (1, self.n_features): False}
        return shapes if self.space.row_axes == 1 else {}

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
        size = WORKSPACE // (len(self.active) * (self.n_features + 16) + SURFACE_LANDMARKS)
        return contexts.flatten(0, -2).split(max(size, 64))


def as_array(values: Any, dtype: np.dtype[Any] = FLOAT) -> NDArray[Any] | None:
    """``values`` as a kernel takes them, if that needs no thought."""
    if type(values) is Tensor:
        try:
            values = values.numpy()
        except (RuntimeError, TypeError):
            return None
    elif type(values) is not np.ndarray:
        if not isinstance(values, float | int | np.number | np.bool_):
            return None
        values = np.array(values)
    if values.dtype is dtype and values.flags.carray:
        return values
    is_plain = values.dtype.kind in ("biuf" if dtype is FLOAT else "iu")
    return values.astype(dtype, order="C") if is_plain else None

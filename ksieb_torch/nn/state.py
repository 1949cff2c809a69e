"""How components keep their state."""

from collections.abc import Callable
from types import EllipsisType, SimpleNamespace
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ksieb_torch.functional.arrays import Array

Arms = int | EllipsisType | Tensor | NDArray[np.int64]
"""An index of the arms' axis. One arm, or ``EVERY_ARM``, gives views; distinct arms give copies."""
EVERY_ARM = ...


WORKSPACE = 2**20
"""Large jobs are done in pieces whose temporaries have about this many numbers."""


def zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64)


def add_products(sums: Array, arms: Arms, columns: Array) -> None:
    """``sums[arms] += columns @ columnsᵀ``."""
    if type(arms) is int and type(columns) is np.ndarray:
        own = sums[arms]
        own += columns.dot(columns.mT)  # several times quicker than @ for one column
    else:
        sums[arms] += columns @ columns.mT


class Stateful(nn.Module):
    """A module whose state stays float64, can gain arms, and loads at whatever size was saved.

    State is of two kinds, and ``state_dict`` holds a snapshot of both. *Buffers* live on the
    module's device. *Tallies* are the counts that steer control flow; they are NumPy arrays, so
    that reading one never waits for a GPU.
    """

    def __init__(self) -> None:
        super().__init__()
        self._views: SimpleNamespace | None = None
        self._tallies: list[str] = []
        self._growing: set[str] = set()
        self._blank_arm: dict[str, Any] = {}

    def keep(self, name: str, value: Tensor | NDArray[Any], *, grows: bool = False) -> None:
        """Register a buffer or a tally, whose first axis may be one that ``grows``."""
        if grows:
            self._growing.add(name)
        if isinstance(value, Tensor):
            with torch.inference_mode(False):
                self.register_buffer(name, value.clone(memory_format=torch.contiguous_format))
            self._mirror(name)
        else:
            self._tallies.append(name)
            setattr(self, name, value)

    def keep_per_arm(self, name: str, blank: Tensor | NDArray[Any], n_arms: int) -> None:
        """Register state with a leading axis of arms, each of which starts as ``blank``."""
        self._blank_arm[name] = blank
        if isinstance(blank, Tensor):
            self.keep(name, blank.expand(n_arms, *blank.shape), grows=True)
        else:
            self.keep(name, np.repeat(blank[None], n_arms, axis=0), grows=True)

    def buffers_like(self, reference: Array) -> Any:
        """This module's buffers, as NumPy views if ``reference`` is a NumPy array."""
        if type(reference) is not np.ndarray:
            return self
        if self._views is None:
            self._views = SimpleNamespace(**{n: getattr(self, n).numpy() for n in self._buffers})
        return self._views

    def append_arm(self) -> None:
        """Give this module and those inside it one more arm, with no data."""
        for child in self.children():
            if isinstance(child, Stateful):
                child.append_arm()
        for name, blank in self._blank_arm.items():
            state = getattr(self, name)
            if isinstance(state, Tensor):
                with torch.inference_mode(False):
                    setattr(self, name, torch.cat([state, blank.to(state.device)[None]]))
            else:
                setattr(self, name, np.concatenate([state, blank[None]]))

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self._buffers or name in self._modules:
            self._mirror(name)

    def _mirror(self, name: str) -> None:
        # nn.Module finds buffers and children through a slow __getattr__. A round reads about
        # sixty of them, so each is also kept as a plain attribute.
        self.__dict__[name] = self._buffers.get(name, self._modules.get(name))
        self._views = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_views": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        with torch.inference_mode(False):
            super()._apply(move_only, recurse)
        for name in self._buffers:
            self._mirror(name)
        return self

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        # Copies, because views of the buffers would run ahead of the tallies saved with them.
        for name in self._buffers:
            destination[prefix + name] = getattr(self, name).clone()
        for name in self._tallies:
            destination[prefix + name] = torch.from_numpy(getattr(self, name).copy())

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Any],
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        for name in self.state_names():
            own, saved = getattr(self, name), state_dict.get(prefix + name)
            if saved is None:
                missing_keys.append(prefix + name)
            elif fault := self.fault_in(name, saved):
                error_msgs.append(f"{prefix}{name} {fault}")
            elif isinstance(own, Tensor):
                with torch.inference_mode(False):
                    setattr(self, name, saved.detach().to(own.device, own.dtype, copy=True))
            else:
                setattr(self, name, saved.cpu().numpy().astype(own.dtype))
        known = {*self.state_names(), *self._modules}
        unexpected_keys.extend(
            key
            for key in state_dict
            if key.startswith(prefix) and key.removeprefix(prefix).partition(".")[0] not in known
        )

    def state_names(self) -> list[str]:
        return [*self._buffers, *self._tallies]

    def fault_in(self, name: str, saved: Tensor, n_arms: int | None = None) -> str | None:
        """Why ``saved`` cannot stand for this state, if it cannot."""
        shape = list(getattr(self, name).shape)
        if name in self._growing and saved.ndim:
            shape[0] = n_arms if n_arms and name in self._blank_arm else len(saved)
        if list(saved.shape) != shape:
            return f"has shape {list(saved.shape)}, not {shape}"
        if saved.dtype not in (torch.float64, torch.int64):
            return f"has been cast to {saved.dtype}, which loses the precision that it needs"
        return None

"""How components keep their state."""

from collections.abc import Callable, Iterator, Mapping
from types import EllipsisType
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ksieb_torch.functional.tensors import to_host
from ksieb_torch.nn.buffers import Buffers
from ksieb_torch.nn.faults import Invariants, broken, value_faults
from ksieb_torch.nn.journal import Placement, State, all_or_nothing, note, place, replace, write

Arms = int | slice | EllipsisType | Tensor | tuple[Tensor, Tensor]
"""An index of the arms' axis. One arm or a slice gives views, and distinct arms give copies.

In state that has a leading axis of runs, a pair of tensors names runs and an arm of each.
"""
EVERY_ARM = ...

FIXED = ("fixed", "user's")
Views = TypeVar("Views")
Decay = int | tuple[int, ...]
"""The power of the forgetting factor by which state shrinks, or one for each last column."""

_LOADED = object()


def zeros(*shape: int) -> Tensor:
    """A blank for :meth:`Component._keep`, which is real under any default device."""
    return torch.zeros(shape, dtype=torch.float64, device="cpu")


class _Part(NamedTuple):
    blank: State
    first_axis: Literal["fixed", "arms", "arms or none", "rows", "user's"]
    decay: Decay = 0
    online: bool = False
    unbounded: bool = False

    def fresh(self, device: torch.device, n_arms: int) -> State:
        shape = (n_arms,) * self.first_axis.startswith("arms") + tuple(self.blank.shape)
        if isinstance(self.blank, Tensor):
            return _own(self.blank.expand(shape), device)
        return np.broadcast_to(self.blank, shape).copy()


class Component(nn.Module):
    """A module that alone touches its state, which stays float64 and loads at any saved size.

    State is of two kinds, and ``state_dict`` holds a copy of both. Tensors live on the module's
    device. *Tallies* are the numbers that steer control flow; they are NumPy arrays, so that
    reading one never waits for a GPU. State kept as ``name`` is the attribute ``_name``.
    """

    _placement: Placement | None = None

    def __init__(self) -> None:
        super().__init__()
        self._parts: dict[str, _Part] = {}
        vars(self)["_buffers"] = Buffers(self, self._parts)

    def _keep(
        self,
        name: str,
        blank: State,
        *,
        holds_rows: bool = False,
        decay: Decay = 0,
        unbounded: bool = False,
    ) -> None:
        """Register a tensor or a tally. One that ``holds_rows`` may have any number of them.

        Only state that is ``unbounded`` may be infinite when it is loaded.
        """
        part = self._parts[name] = _Part(
            blank, "rows" if holds_rows else "fixed", decay, unbounded=unbounded
        )
        vars(self)[f"_{name}"] = part.fresh(_default_device(), 0)

    def _keep_per_arm(
        self,
        name: str,
        blank: State,
        n_arms: int,
        *,
        sleeps: bool = False,
        decay: Decay = 0,
        online: bool = False,
        unbounded: bool = False,
    ) -> None:
        """Register state with a leading axis of arms, each of which starts as ``blank``.

        State that ``sleeps`` has no arms, and so takes no memory, until :meth:`allocate`.
        State that is ``online`` changes with every row of its arm.
        """
        part = self._parts[name] = _Part(
            blank, "arms or none" if sleeps else "arms", decay, online, unbounded
        )
        vars(self)[f"_{name}"] = part.fresh(_default_device(), 0 if sleeps else n_arms)

    def forget(self, factor: float) -> None:
        """Scale the weight of every row so far, here and in the components inside."""
        for _, child in self._inner():
            child.forget(factor)
        for name, part in self._parts.items():
            if part.decay:
                power: Any = part.decay if isinstance(part.decay, int) else np.array(part.decay)
                write(self._state(name), self._state(name) * factor**power)

    def allocate(self, n_arms: int) -> None:
        """Make blank, for so many arms, all the state that sleeps."""
        for _, child in self._inner():
            child.allocate(n_arms)
        for name, part in self._parts.items():
            if part.first_axis == "arms or none":
                replace(self, f"_{name}", part.fresh(self.state_tensor(name).device, n_arms))

    def append_arm(self) -> None:
        """Give this component and those inside it one more arm, with no data."""
        for _, child in self._inner():
            child.append_arm()
        for name, part in self._parts.items():
            if not (part.first_axis.startswith("arms") and len(self._state(name))):
                continue
            state = self._state(name)
            blank = part.blank[None]
            if isinstance(state, Tensor) and isinstance(blank, Tensor):
                with torch.inference_mode(False):
                    longer: State = torch.cat([state, blank.to(state.device)])
            else:
                longer = np.concatenate([state, blank])
            replace(self, f"_{name}", longer)

    def reset(self, device: torch.device) -> None:
        """Forget everything, and start again on ``device``."""
        for _, child in self._inner():
            child.reset(device)
        for name, part in self._parts.items():
            n_arms = len(self._state(name)) if part.first_axis == "arms" else 0
            replace(self, f"_{name}", part.fresh(device, n_arms))

    def reset_arm(self, arm: int) -> None:
        """Forget all that is kept for one arm."""
        for _, child in self._inner():
            child.reset_arm(arm)
        for name, part in self._parts.items():
            if part.first_axis.startswith("arms") and len(state := self._state(name)):
                write(state, part.fresh(self.state_tensor(name).device, 1)[0], arm)

    def whole_state(self, prefix: str = "") -> Iterator[tuple[str, State]]:
        """The state itself, not to be written to, under its keys in a ``state_dict``."""
        for name in self._parts:
            yield prefix + name, self._in_use(name)
        for name, child in self._inner():
            yield from child.whole_state(f"{prefix}{name}.")

    def share_placement(self, placement: Placement) -> None:
        for _, child in self._inner():
            child.share_placement(placement)
        vars(self)["_placement"] = placement

    def views(self, kind: type[Views]) -> Views:
        """The state that the named tuple ``kind`` lists, as arrays on its own memory.

        A field is state, an inner component, an attribute, or a method whose result is made of
        state. They are for kernels, and hold until the placement counts a move.
        """
        views: list[Any] = []
        for name, inner in kind.__annotations__.items():
            if name in self._parts:
                state = self._state(name)
                views.append(state.detach().numpy() if isinstance(state, Tensor) else state)
            elif isinstance(part := self._modules.get(name) or getattr(self, name), Component):
                views.append(part.views(inner))
            else:
                views.append(self.views(inner) if callable(part) else part)
        return kind(*views)

    def note_online_state(self, arms: Arms) -> None:
        """Tell the journal that a kernel is about to teach these arms some rows."""
        for _, child in self._inner():
            child.note_online_state(arms)
        for name, part in self._parts.items():
            if part.online:
                note(self._state(name), arms)

    def faults_in(
        self, saved: Mapping[str, Any], prefix: str = "", n_arms: int | None = None
    ) -> Iterator[str]:
        """Why the tensors that are there in ``saved`` cannot stand for this state."""
        for name, part in self._parts.items():
            if not isinstance(tensor := saved.get(prefix + name), Tensor):
                continue
            shape = list(self._state(name).shape)
            if part.first_axis not in FIXED and tensor.ndim:
                free = part.first_axis == "rows" or (part.first_axis != "arms" and not len(tensor))
                shape[0] = len(tensor) if free or not n_arms else n_arms
            if list(tensor.shape) != shape:
                yield f"{prefix}{name} has shape {list(tensor.shape)}, not {shape}"
            elif tensor.dtype not in (torch.float64, torch.int64):
                yield f"{prefix}{name} has been cast to {tensor.dtype}, which loses precision"
            elif tensor.is_floating_point() and not self.state_tensor(name).is_floating_point():
                yield f"{prefix}{name} must hold whole numbers"
        for name, child in self._inner():
            yield from child.faults_in(saved, f"{prefix}{name}.", n_arms)

    def check_state(self) -> None:
        """Refuse a state that cannot be one which this component, and those inside it, made."""
        if (device := self._device()) is None or device.type != "meta":
            for fault in self.faults():
                raise ValueError(f"the state is damaged: {fault}")

    def faults(self, prefix: str = "") -> Iterator[str]:
        """Read only the first: each check takes the earlier ones as passed."""
        for name, part in self._parts.items():
            if part.first_axis != "user's":
                yield from value_faults(prefix + name, self._state(name), unbounded=part.unbounded)
        for name, child in self._inner():
            yield from child.faults(f"{prefix}{name}.")
        yield from broken(self._invariants(), prefix.rstrip("."))

    def _invariants(self) -> Invariants:
        """What every state of its own keeps to, beyond its shapes and being finite."""
        yield from ()

    def _take(self, saved: dict[str, Any], prefix: str, assign: bool) -> None:
        self.adopt(saved, prefix, assign)
        self.check_state()

    def adopt(self, saved: Mapping[str, Tensor], prefix: str = "", assign: bool = False) -> None:
        """Take a copy of a whole state with no faults; if ``assign``, on that state's device."""
        for name in self._parts:
            own = self._state(name)
            tensor = saved[prefix + name]
            if isinstance(own, Tensor):
                device = tensor.device if assign or own.is_meta else own.device
                replace(self, f"_{name}", _own(tensor.to(own.dtype), device))
            else:
                replace(self, f"_{name}", to_host(tensor).astype(own.dtype))
        for name, child in self._inner():
            child.adopt(saved, f"{prefix}{name}.", assign)

    # What Buffers asks of its owner.

    def state_tensor(self, name: str) -> Tensor:
        state = self._state(name)
        return state if isinstance(state, Tensor) else torch.from_numpy(state)

    def lookup_state(self, name: str) -> Tensor:
        """A copy of the component's own, whose memory nobody else may move."""
        tensor = self.state_tensor(name)
        return tensor if self._parts[name].first_axis == "user's" else _own(tensor, tensor.device)

    def swap_state(self, name: str, tensor: Tensor) -> None:
        if name not in self._parts:
            self._parts[name] = _Part(tensor, "user's")
        is_tally = isinstance(self._parts[name].blank, np.ndarray)
        place(self, f"_{name}", to_host(tensor) if is_tally else tensor.contiguous())

    def listed_state(self) -> list[tuple[str, Tensor]]:
        """Copies of the floats whose shapes do not vary, which are all that a prediction needs."""
        device = self._placement.device() if self._placement else self._device()
        tensors = {name: self.state_tensor(name) for name in self._parts}
        return [
            (name, _own(tensor, device or tensor.device))
            for name, tensor in tensors.items()
            if tensor.is_floating_point() and self._parts[name].first_axis in (*FIXED, "arms")
        ]

    # nn.Module's conventions.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow ``fn`` to its device. The state is never cast, shared or left uninitialised."""
        if here := self._device():
            there = fn(torch.zeros(1, dtype=torch.int64, device=here)).device
            if here.type == "meta" and there != here:
                self.reset(there)
            for name in self._parts:
                if isinstance(state := self._state(name), Tensor) and state.device != there:
                    replace(self, f"_{name}", _own(state, there))
        try:
            vars(self)["_buffers"] = {}
            return super()._apply(fn, recurse)
        finally:
            vars(self)["_buffers"] = Buffers(self, self._parts)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        # A module finds its children only after every other lookup has failed, which is slow.
        if isinstance(value, Component) and not name.startswith("_"):
            vars(self)[name] = value

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        for name in self._parts:
            destination[prefix + name] = copied(self._in_use(name))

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
        """The outermost component loads those inside it too, so that all load or none does."""
        keys = [key for key, _ in self.whole_state(prefix)]
        if any(state_dict.get(key) is _LOADED for key in keys):
            return
        missing = [key for key in keys if not isinstance(state_dict.get(key), Tensor)]
        faults = list(self.faults_in(state_dict, prefix))
        if not (missing or faults):
            assign = local_metadata.get("assign_to_params_buffers", False)
            all_or_nothing(lambda: self._take(state_dict, prefix, assign))
        state_dict.update(dict.fromkeys(keys, _LOADED))
        foreign = self._modules.keys() - dict(self._inner()).keys()
        missing_keys += missing
        error_msgs += faults
        unexpected_keys += (
            key
            for key, value in state_dict.items()
            if key.startswith(prefix)
            and value is not _LOADED
            and key.removeprefix(prefix).partition(".")[0] not in foreign
        )

    def __getstate__(self) -> dict[str, Any]:
        # Copies, because a process pool moves the tensors that it is given into shared memory.
        copies = {f"_{name}": _copy(self._state(name)) for name in self._parts}
        return vars(self) | copies | {"_buffers": {}, "_placement": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_buffers": Buffers(self, state["_parts"])})
        vars(self).update({f"_{name}": _copy(self._state(name)) for name in self._parts})
        self.check_state()

    def _state(self, name: str) -> State:
        return vars(self)[f"_{name}"]

    def _in_use(self, name: str) -> State:
        """Without any room that is kept for rows to come."""
        return self._state(name)

    def _inner(self) -> Iterator[tuple[str, "Component"]]:
        return ((name, one) for name, one in self._modules.items() if isinstance(one, Component))

    def _device(self) -> torch.device | None:
        tensors = (state for _, state in self.whole_state() if isinstance(state, Tensor))
        return next((tensor.device for tensor in tensors), None)


def copied(state: State) -> Tensor:
    """A tensor or a tally, as a tensor that shares nothing with it."""
    return state.clone() if isinstance(state, Tensor) else torch.from_numpy(state.copy())


def _copy(state: State) -> State:
    return _own(state, state.device) if isinstance(state, Tensor) else state.copy()


def _own(tensor: Tensor, device: torch.device) -> Tensor:
    """A copy that can be written to later, even if it is made in inference mode."""
    with torch.inference_mode(False):
        return tensor.detach().to(device, copy=True, memory_format=torch.contiguous_format)


def _default_device() -> torch.device:
    """In torch 2.6, ``get_default_device`` does not see ``with torch.device(...)``."""
    return torch.empty(0).device

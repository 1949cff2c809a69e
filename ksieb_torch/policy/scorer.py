"""A frozen copy of a policy's expected rewards, for serving."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.columns import Columns
from ksieb_torch.data.named import Read, as_contexts, shape_of
from ksieb_torch.data.reader import Reader
from ksieb_torch.effects.layout import Wiring
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.policy.stored import (
    EFFECTS,
    STACK,
    TABLE,
    effects_from,
    effects_tensors,
    stack_from,
    stack_tensors,
)
from ksieb_torch.policy.stored_faults import as_damage, scorer_shapes, sound
from ksieb_torch.storage.migrations import migrate_scorer

WIRING = tuple(f"wiring_{name}" for name in Wiring._fields)


class Frozen(nn.Module):
    """Its buffers move between devices, and keep their types."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def move_only(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(move_only, recurse)


class Scorer(Frozen):
    """Plain float64 buffers and tensor operations, with no checks, so that it can be exported."""

    columns: Columns | None = None

    def __init__(self, snapshot: Snapshot, reader: Reader) -> None:
        super().__init__()
        stack = snapshot.stack
        self.kernel = stack.kernel
        self.space = reader.space
        self.columns = reader.columns
        family = list(FAMILIES.values()).index(stack.scale.family)
        numbers = stack.curve_weight.new_tensor([family, *stack.scale[1:], *stack.limits])
        bounds = {"bounds_centre": stack.bounds.centre, "bounds_reach": stack.bounds.reach}
        tensors = {"numbers": numbers} | bounds | stack_tensors(stack)
        if snapshot.effects:
            tensors |= effects_tensors(snapshot.effects)
            tensors |= dict(zip(WIRING, snapshot.effects.wiring, strict=True))
        self._hold(tensors, numbers.device)

    def forward(self, x: Tensor | Mapping[str, Tensor]) -> Tensor:
        snapshot, contexts, pieces, single = self.read(x)
        expected = self.space.by_choice(snapshot.expected(*pieces), contexts.x)
        return expected[0] if single else expected

    def read(
        self, x: Tensor | Mapping[str, Tensor], optimism: float = 0.0
    ) -> tuple[Snapshot, Contexts, list[Tensor], bool]:
        """With the snapshot's rows and their offsets, and whether ``x`` had no batch axis."""
        tensors = {name: getattr(self, name) for name in STACK}
        bounds = Bounds(self.get_buffer("bounds_centre"), self.get_buffer("bounds_reach"))
        snapshot = Snapshot(stack_from(tensors, self.kernel, self._scale, self._limits, bounds))
        contexts, single = self._contexts(x, bounds.centre.device)
        rows = contexts.x.reshape(-1, contexts.x.shape[-1])
        offsets = []
        if WIRING[0] in self._buffers:
            wiring = Wiring(*map(self.get_buffer, WIRING))
            effects = effects_from({name: getattr(self, name) for name in EFFECTS + TABLE}, wiring)
            n_arms = len(tensors["trust"])
            offsets = [one.reshape(-1, n_arms) for one in effects.of_choices(contexts, optimism)]
        return snapshot, contexts, [rows, *offsets], single

    def _contexts(self, x: Any, device: torch.device) -> tuple[Contexts, bool]:
        if not self.columns:
            return Contexts(x.to(device).to(torch.float64)), False
        values = [x[column.name] for column in self.columns.declared]
        shape, single = shape_of(values, self.columns, len(self.get_buffer("trust")))
        return as_contexts(Read(values, shape, single), self.columns, device), single

    def _hold(self, tensors: dict[str, Tensor], device: torch.device) -> None:
        with torch.inference_mode(False):
            for name, tensor in tensors.items():
                self.register_buffer(name, tensor.to(device, copy=True).contiguous())
        # Plain numbers, which an export takes as constants.
        family, origin, span, low, high, least, most = tensors["numbers"].tolist()
        self._scale = RewardScale(list(FAMILIES.values())[int(family)], origin, span, low, high)
        self._limits = least, most

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """The saved one may have a surface where this one has none."""
        migrate_scorer(state_dict, prefix)
        if all(prefix + name in state_dict for name in self._buffers):
            device = self.get_buffer("numbers").device
            saved = {name: state_dict[prefix + name] for name in self._buffers}
            for name in self._buffers.keys() & WIRING:
                if not saved[name].to(device).equal(self.get_buffer(name)):
                    raise ValueError("the state is damaged, or is from a scorer with other columns")
            self._hold(_sound(saved), device)
            state_dict.update({prefix + name: tensor for name, tensor in self._buffers.items()})
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "numbers" in state["_buffers"]:
            state["_buffers"].update(_sound(state["_buffers"]))
        super().__setstate__(state)


def _sound(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    with as_damage():
        return sound(tensors, scorer_shapes(tensors))

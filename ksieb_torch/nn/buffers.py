"""A component's state, as ``nn.Module``'s own machinery sees it."""

import weakref
from collections.abc import Collection, Iterator, MutableMapping
from typing import Any, Protocol

from torch import Tensor


class Owner(Protocol):
    def state_tensor(self, name: str) -> Tensor: ...
    def swap_state(self, name: str, tensor: Tensor) -> None: ...
    def listed_state(self) -> list[tuple[str, Tensor]]: ...


class Buffers(MutableMapping[str, Tensor]):
    """Stands in for the dictionary in which a module keeps its buffers.

    Weight averaging and DDP write into whatever ``buffers()`` lists, and sums that are blended or
    half overwritten mean nothing. So the listing holds copies. A look-up by name, which is how
    ``torch.func.functional_call`` swaps a tensor in and out, reaches the state itself.
    """

    def __init__(self, owner: Owner, names: Collection[str]) -> None:
        self._names = names
        self._owner = weakref.proxy(owner)  # A cycle would keep a dropped policy's memory.

    def items(self) -> Any:
        return self._owner.listed_state()

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise KeyError(name)
        return self._owner.state_tensor(name)

    def __setitem__(self, name: str, tensor: Tensor) -> None:
        self._owner.swap_state(name, tensor)

    def __delitem__(self, name: str) -> None:
        raise TypeError(f"{name} is part of the module's state, and cannot be removed")

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

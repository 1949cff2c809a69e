"""A component's state, as ``nn.Module``'s own machinery sees it."""

import weakref
from collections.abc import Collection, Iterator, MutableMapping
from typing import Any, Protocol

from torch import Tensor


class Owner(Protocol):
    def lookup_state(self, name: str) -> Tensor: ...
    def swap_state(self, name: str, tensor: Tensor) -> None: ...
    def listed_state(self) -> list[tuple[str, Tensor]]: ...


class Buffers(MutableMapping[str, Tensor]):
    """Stands in for the dictionary in which a module keeps its buffers.

    Weight averaging and DDP write into whatever ``buffers()`` lists, and sums that are blended or
    half overwritten mean nothing. So all that is handed out is a copy. What is put in, as
    ``torch.func.functional_call`` does, becomes the state.
    """

    def __init__(self, owner: Owner, names: Collection[str]) -> None:
        self._names = names
        self._owner = weakref.proxy(owner)  # A cycle would keep a dropped policy's memory.

    def items(self) -> Any:
        return self._owner.listed_state()

    def __getitem__(self, name: str) -> Tensor:
        if name not in self:
            raise KeyError(name)
        return self._owner.lookup_state(name)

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

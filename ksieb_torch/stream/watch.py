"""Finding the policy in a user's own module, and overhearing its updates."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from ksieb_torch.data.inputs import Values, as_float64
from ksieb_torch.policy.threads import public
from ksieb_torch.stream.player import CPU, Player, Policy

NAMES = ("x", "arm", "reward")


def policy_in(module: nn.Module, name: str | None) -> Any:
    """The attribute of that name, or else the module's only policy."""
    if name is not None:
        try:
            return attrgetter(name)(module)
        except AttributeError:
            raise ValueError(f"policy is {name!r}, and the module has no such attribute") from None
    members = [*module.named_modules(), *vars(module).items()]
    found = {path: member for path, member in members if path and isinstance(member, Policy)}
    outermost = [path for path in found if not any(path.startswith(f"{one}.") for one in found)]
    if len(outermost) != 1:
        has = f"several ({', '.join(outermost)})" if outermost else "none"
        raise ValueError(
            f"this callback watches one policy, and the module has {has}; "
            'name it, as in TensorBoardCallback(policy="bandit")'
        )
    return found[outermost[0]]


class Watch:
    """Stands in for a policy's ``update`` until it is ended, and notes what that has learned."""

    def __init__(self, player: Player) -> None:
        self._player = player
        self._update = player.policy.update
        self._was_patched = "update" in vars(player.policy)
        self._rewards: deque[Tensor] = deque()
        self._x: Values | None = None
        vars(player.policy)["update"] = self

    @public
    def __call__(self, *arguments: Any, **named: Any) -> Any:
        result = self._update(*arguments, **named)
        given = dict(zip(NAMES, arguments, strict=False)) | named
        x, arm, reward = map(given.get, NAMES)
        with suppress(ValueError):  # A guest may take rewards that cannot be charted.
            paid = _shown(arm, as_float64("reward", reward, CPU).detach().clone())
            self._player.count_to(self._player.rounds + paid.numel())
            self._rewards.append(paid)
            self._x = x
        return result

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the policy gets its own method, and is not watched."""
        return getattr, (self._player.policy, "update")

    def news(self) -> Iterator[tuple[Tensor, Values | None]]:
        """The rewards of each update since the last call, and the last one's contexts."""
        while self._rewards:
            reward = self._rewards.popleft()
            yield reward, None if self._rewards else self._x
        self._x = None

    def end(self) -> None:
        del vars(self._player.policy)["update"]
        if self._was_patched:
            vars(self._player.policy)["update"] = self._update


def _shown(arm: Values, reward: Tensor) -> Tensor:
    """NaN at a slate's empty places, which have a negative arm."""
    with suppress(ValueError):  # Arms may be given by name.
        numbers = as_float64("arm", arm, CPU)
        if reward.ndim and numbers.shape == reward.shape:
            return reward.masked_fill(numbers < 0, torch.nan)
    return reward

"""Finding the policy in a user's own module, and overhearing its updates."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values, as_float64
from ksieb_torch.policy.intake import Intake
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
    """Notes what a policy learns, by its ``update`` or from a joiner, until it is ended."""

    def __init__(self, player: Player) -> None:
        self._player = player
        self._rewards: deque[Tensor] = deque()
        self._x: Values | None = None
        self._stand_ins = [_StandIn(player.policy, "update", self._update)]
        if player.is_bandit:
            self._stand_ins.append(_StandIn(player.policy, "intake", self._intake))

    def news(self) -> Iterator[tuple[Tensor, Values | None]]:
        """The rewards of each update since the last call, and the last one's contexts."""
        while self._rewards:
            reward = self._rewards.popleft()
            yield reward, None if self._rewards else self._x
        self._x = None

    def end(self) -> None:
        for stand_in in self._stand_ins:
            stand_in.end()

    def _update(self, update: Callable[..., Any], /, *arguments: Any, **named: Any) -> Any:
        result = update(*arguments, **named)
        given = dict(zip(NAMES, arguments, strict=False)) | named
        x, arm, reward = map(given.get, NAMES)
        with suppress(ValueError):  # A guest may take rewards that cannot be charted.
            self._note(_shown(arm, as_float64("reward", reward, CPU).detach().clone()), x)
        return result

    def _intake(self, intake: Callable[[], Intake]) -> Intake:
        own = intake()

        def learn(batch: Batch, n_choices: int) -> None:
            own.learn(batch, n_choices)
            self._note(torch.tensor(batch.reward, device=CPU), None)

        return own._replace(learn=learn)

    def _note(self, paid: Tensor, x: Values | None) -> None:
        self._player.count_to(self._player.rounds + paid.numel())
        self._rewards.append(paid)
        self._x = x


class _StandIn:
    """It takes the place of a policy's method, and hands that to ``call`` with the arguments."""

    def __init__(self, policy: Any, name: str, call: Callable[..., Any]) -> None:
        self._policy = policy
        self._name = name
        self._call = call
        self._method = getattr(policy, name)
        self._was_patched = name in vars(policy)
        vars(policy)[name] = self

    @public
    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._call(self._method, *arguments, **named)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy of the policy gets its own method, and is not watched."""
        return getattr, (self._policy, self._name)

    def end(self) -> None:
        del vars(self._policy)[self._name]
        if self._was_patched:
            vars(self._policy)[self._name] = self._method


def _shown(arm: Values, reward: Tensor) -> Tensor:
    """NaN at a slate's empty places, which have a negative arm."""
    with suppress(ValueError):  # Arms may be given by name.
        numbers = as_float64("arm", arm, CPU)
        if reward.ndim and numbers.shape == reward.shape:
            return reward.masked_fill(numbers < 0, torch.nan)
    return reward

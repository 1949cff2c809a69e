"""Any policy, as the loop and the logs see it."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from numbers import Integral
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor, nn

from ksieb_torch.baselines.base import Baseline
from ksieb_torch.data.inputs import Values, as_float64, check_count, refuse_first
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.distributed import rank_and_world

CPU = torch.device("cpu")


@runtime_checkable
class Policy(Protocol):
    """Whatever has these two methods can be played, compared and logged. It needs no base class.

    These members are used if they are there:

    - ``rounds``: how many rows it has learned, so that a stream goes on from there;
    - ``slate(x, k)``: as ``act``, with results ``[B, k]``, for ``play(..., k=k)``;
    - ``state_dict()`` and ``load_state_dict(state)``, for Lightning's checkpoints.

    >>> from ksieb_torch.stream import Simulation, play
    >>> class AlwaysFirst:
    ...     def act(self, x):
    ...         return [0] * len(x), [1.0] * len(x)
    ...     def update(self, x, arm, reward, propensity):
    ...         pass
    >>> play(AlwaysFirst(), Simulation(), 3, progress=False).arm.tolist()
    [0, 0, 0]
    """

    def act(self, x: Any) -> Any:
        """A tuple that begins with the arms ``[B]`` and their propensities, which may be ``None``.

        Args:
            x: The environment's contexts. If that has masks, they come as a second argument.
        """

    def update(self, x: Any, arm: Any, reward: Any, propensity: Any) -> Any:
        """Learn from a batch.

        Args:
            x: As ``act`` was given it.
            arm: As ``act`` gave it.
            reward: ``[B]``, float64: a tensor beside ``arm`` if that is one, or else an array.
            propensity: As ``act`` gave it.
        """


class Turn(NamedTuple):
    arm: Tensor
    propensity: Tensor
    learn: Callable[[Tensor], object]
    """Takes the rewards."""


class Player:
    """One of our policies or a guest, which shows one arm a round, or a slate of ``k``."""

    def __init__(self, policy: Any, k: int | None = None) -> None:
        if isinstance(policy, type) or not isinstance(policy, Policy):
            found = f"the class {policy.__name__}" if isinstance(policy, type) else repr(policy)
            raise ValueError(
                "policy must be an object with the methods act(x) and "
                f"update(x, arm, reward, propensity); got {found[:80]}"
            )
        self.policy: Any = policy
        self.k = None if k is None else check_count("k", k, 1)
        if k is not None and not hasattr(policy, "slate"):
            raise ValueError(f"k needs a method slate(x, k), which {type(policy).__name__} lacks")
        self.is_bandit = isinstance(policy, Bandit)
        self.counts_itself = isinstance(policy, Bandit | Baseline)
        stated = getattr(policy, "rounds", 0)
        self._rounds = int(stated) if isinstance(stated, Integral) else 0

    @property
    def rounds(self) -> int:
        """How many rows it has learned. Each position of a slate is a row."""
        return self.policy.rounds if self.counts_itself else self._rounds

    def count_to(self, rounds: int) -> None:
        self._rounds = rounds

    @property
    def device(self) -> torch.device:
        if self.counts_itself:
            return self.policy.device
        if not isinstance(self.policy, nn.Module):
            return CPU
        tensors = chain(self.policy.parameters(), self.policy.buffers())
        return next((tensor.device for tensor in tensors), CPU)

    @property
    def place(self) -> tuple[int, int]:
        """This process's rank, and how many ranks share the policy's updates."""
        return rank_and_world() if self.is_bandit and self.policy.distributed else (0, 1)

    def position(self, offset: int) -> int:
        """The environment's round that it plays next."""
        rounds = self.rounds
        if offset > rounds:
            raise ValueError(f"offset is {offset:,}, but the policy has {rounds:,} rounds")
        position, odd_rows = divmod(rounds - offset, self.k or 1)
        if odd_rows:
            raise ValueError(
                f"the policy's {rounds - offset:,} rows are no whole number of slates of {self.k}; "
                "offset=policy.rounds starts the environment at round 0"
            )
        return position

    def turn_taker(self, n_arms: int | None) -> Callable[[Values, Values | None], Turn]:
        """From contexts and a mask to a choice. It holds while the policy stays where it is."""
        if not self.counts_itself:
            return partial(self._guests_turn, self.device, n_arms)
        k, policy, update = self.k, self.policy, self.policy.update
        choose = policy.act if k is None else lambda x, mask: policy.slate(x, k, mask)

        def take_turn(x: Values, mask: Values | None) -> Turn:
            arm, propensity = choose(x, mask)[:2]
            return tuple.__new__(
                Turn, (arm, propensity, lambda paid: update(x, arm, paid, propensity))
            )

        return take_turn

    def _guests_turn(
        self, device: torch.device, n_arms: int | None, x: Values, mask: Values | None
    ) -> Turn:
        if device != CPU:
            x, mask = (one.to(device) if isinstance(one, Tensor) else one for one in (x, mask))
        masks = () if mask is None else (mask,)
        given = self.policy.slate(x, self.k, *masks) if self.k else self.policy.act(x, *masks)
        if not isinstance(given, tuple) or len(given) < 2:
            raise ValueError(
                f"act must return a tuple, (arm, propensity); got a {type(given).__name__}"
            )
        arm = _checked_arms(given[0], mask, n_arms)
        chances = as_float64(
            "propensity", torch.nan if given[1] is None else given[1], CPU
        ).detach()
        if chances.shape not in ((), arm.shape):
            raise ValueError(
                f"propensity must have arm's shape, {list(arm.shape)}; got {list(chances.shape)}"
            )

        def learn(reward: Tensor) -> None:
            refuse_first("reward", reward, ~reward.isfinite(), "finite")
            paid = reward.to(given[0].device) if isinstance(given[0], Tensor) else reward.numpy()
            self.policy.update(x, given[0], paid, given[1])
            self._rounds += arm.numel()

        return Turn(arm, chances.expand_as(arm).clone(), learn)


def _checked_arms(given: Values, mask: Values | None, n_arms: int | None) -> Tensor:
    numbers = as_float64("arm", given, CPU).detach()
    allowed = None if mask is None else as_float64("mask", mask, CPU)
    most = (n_arms or 2**31) - 1 if allowed is None else allowed.shape[-1] - 1
    wrong = ~((numbers >= 0) & (numbers <= most) & (numbers == numbers.floor()))
    refuse_first("arm", numbers, wrong, f"a whole number from 0 to {most}")
    arm = numbers.long()
    if allowed is not None and arm.ndim and allowed.shape[:-1] in ((), arm.shape[:1]):
        chosen = allowed.expand(len(arm), -1).gather(1, arm.reshape(len(arm), -1))
        refuse_first("arm", arm, chosen.reshape(arm.shape) == 0, "one that the mask allows")
    return arm

"""The record of rounds played."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class History:
    """One entry for each round that this process played, on the CPU.

    With slates, all fields but ``round`` are ``[N, k]``, and position ``j`` has its regret against
    the ``j``-th best arm.

    Args:
        round: ``[N]`` int64: the environment's round number, from 0.
        arm: ``[N]`` int64: the arm that was pulled, or the candidate's position.
        propensity: ``[N]``: the chance with which it was drawn; NaN if the policy gave none.
        reward: ``[N]``: what it paid.
        regret: ``[N]``: the best available arm's true mean less the pulled arm's. It is ``None``
            unless the environment knows the true means.

    >>> from ksieb_torch import KSiege
    >>> from ksieb_torch.stream import Simulation, play
    >>> history = play(KSiege(5, 2, seed=0), Simulation(), 20, batch_size=10, progress=False)
    >>> len(history), history.reward.shape, bool(history.regret.min() >= 0)
    (20, torch.Size([20]), True)
    """

    round: Tensor
    arm: Tensor
    propensity: Tensor
    reward: Tensor
    regret: Tensor | None

    def __len__(self) -> int:
        return len(self.round)


def joined(parts: Sequence[History]) -> History:
    """The parts end to end, on the CPU."""

    def column(name: str, dtype: torch.dtype) -> Tensor:
        values = [getattr(part, name) for part in parts]
        return torch.cat(values).cpu() if values else torch.zeros(0, dtype=dtype, device="cpu")

    parts = [part for part in parts if len(part)]
    knows_regret = bool(parts) and all(part.regret is not None for part in parts)
    return History(
        column("round", torch.int64),
        column("arm", torch.int64),
        column("propensity", torch.float64),
        column("reward", torch.float64),
        column("regret", torch.float64) if knows_regret else None,
    )

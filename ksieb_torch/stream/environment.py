"""What a policy plays against."""

from collections.abc import Sized
from typing import Protocol, runtime_checkable

from torch import Tensor

from ksieb_torch.functional.inputs import Values


@runtime_checkable
class Environment(Protocol):
    """Contexts and rewards, addressed by round number.

    ``rounds`` is a slice of round numbers, which count from 0. If a round's answer depends on
    nothing but its number and the arm, a resumed or sharded stream neither repeats nor skips a
    row. For a ranker, read "candidate" for "arm". These members are used if they are there:

    - ``mask(rounds)``: ``[B, L]``, true where an arm is available;
    - ``expected_rewards(rounds)``: ``[B, L]``, the true means, for regret and coverage;
    - ``directions``: ``[L, d]``, the true index of each arm (``[1, d]`` for a ranker);
    - ``__len__()``: the number of rounds, if the stream ends.
    """

    def contexts(self, rounds: slice) -> Values:
        """``[B, d]``, or ``[B, K, d]`` for a ranker."""

    def rewards(self, rounds: slice, arm: Tensor) -> Values:
        """``[B]``: what the pulled arms pay. The policy is shown nothing else."""


def length_of(environment: Environment) -> int | None:
    """How many rounds there are, or ``None`` if they never end."""
    if not isinstance(environment, Environment):
        raise ValueError(
            "environment must have the methods contexts(rounds) and rewards(rounds, arm); "
            f"got a {type(environment).__name__}"
        )
    return len(environment) if isinstance(environment, Sized) else None

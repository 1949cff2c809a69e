"""What a policy plays against."""

from collections.abc import Sized
from typing import Protocol, runtime_checkable

from torch import Tensor

from ksieb_torch.data.inputs import Values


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

    >>> import torch
    >>> from ksieb_torch import KSiege
    >>> from ksieb_torch.stream import play
    >>> class Parity:
    ...     def contexts(self, rounds):
    ...         return torch.arange(rounds.start, rounds.stop)[:, None] % 2
    ...     def rewards(self, rounds, arm):
    ...         return self.contexts(rounds)[:, 0] == arm.cpu()
    >>> policy = KSiege(n_features=1, n_arms=2, seed=0)
    >>> history = play(policy, Parity(), 100, batch_size=10, progress=False)
    >>> policy([[0], [1]]).argmax(1).tolist()
    [0, 1]
    """

    def contexts(self, rounds: slice) -> Values:
        """What the policy sees before it chooses: ``[B, d]``, or ``[B, K, d]`` for a ranker.

        It reaches the policy as it is, so it may be anything that ``act`` takes.

        Args:
            rounds: The ``B`` rounds of one batch.
        """

    def rewards(self, rounds: slice, arm: Tensor) -> Values:
        """What the pulled arms pay, in the shape of ``arm``. The policy is shown nothing else.

        Args:
            rounds: The ``B`` rounds of one batch.
            arm: ``[B]`` int64, or ``[B, k]`` for slates, on the device where ``act`` put it.
        """


def length_of(environment: Environment) -> int | None:
    """How many rounds there are, or ``None`` if they never end."""
    if not isinstance(environment, Environment):
        raise ValueError(
            "environment must have the methods contexts(rounds) and rewards(rounds, arm); "
            f"got a {type(environment).__name__}"
        )
    return len(environment) if isinstance(environment, Sized) else None

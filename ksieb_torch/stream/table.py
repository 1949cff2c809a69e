"""A labelled table, played as a bandit."""

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.inputs import Values, as_column, as_float64, check_context, check_count
from ksieb_torch.functional.tensors import from_host, to_host

ROWS_PER_CHECK = 2**16
CPU = torch.device("cpu")
"""Numbers are widened here, because the device of ``x`` may have no float64."""


class LabelledTable:
    """Each row is played once. The arm that is the row's label pays 1, and the others pay 0.

    Args:
        x: ``[N, d]``. A tensor is kept as it is, not copied.
        labels: ``[N]``: arm numbers, from 0.
        seed: Fixes the shuffle.
        shuffle: Whether to shuffle the rows, or play them in order.

    Attributes:
        source_rows: ``[N]``: the row of ``x`` that each round plays.
        n_features, n_arms: The size of the policy that it needs.

    Raises:
        ValueError: If ``x`` is empty or not finite, or ``labels`` are not ``N`` whole numbers.

    >>> table = LabelledTable([[0.5], [1.5], [2.5]], [0, 1, 1])
    >>> len(table), table.n_features, table.n_arms
    (3, 1, 2)
    """

    def __init__(self, x: Values, labels: Values, seed: int = 0, shuffle: bool = True) -> None:
        self.x = x.detach() if isinstance(x, Tensor) else as_float64("x", x, CPU)
        if self.x.ndim != 2 or not self.x.numel():
            raise ValueError(f"x must have shape [N, d] and not be empty; got {list(self.x.shape)}")
        if not all(part.isfinite().all() for part in self.x.split(ROWS_PER_CHECK)):
            check_context(as_float64("x", self.x.cpu(), CPU))
        labels = labels.cpu() if isinstance(labels, Tensor) else labels
        numbers = as_column("labels", labels, len(self.x), CPU).detach()
        wrong = ~((numbers >= 0) & (numbers < 2**31) & (numbers == numbers.floor()))
        if wrong.any():
            row = int(wrong.nonzero()[0])
            raise ValueError(f"labels must be whole numbers from 0; row {row} is {numbers[row]:g}")
        self.labels = numbers.long().to(self.x.device)
        self.n_features = self.x.shape[1]
        self.n_arms = int(self.labels.max()) + 1

        order = np.arange(len(self.x))
        if shuffle:
            sequence = np.random.SeedSequence(check_count("seed", seed, 0), spawn_key=(0,))
            np.random.default_rng(sequence).shuffle(order)
        self.source_rows = torch.from_numpy(order).to(self.x.device)
        self._answers = to_host(numbers).astype(np.int64)[order]

    def __len__(self) -> int:
        return len(self.x)

    def contexts(self, rounds: slice) -> Tensor:
        """The rows ``[B, d]`` that these rounds play.

        Args:
            rounds: A slice of ``B`` round numbers.

        >>> LabelledTable([[0.5], [1.5]], [0, 1], shuffle=False).contexts(slice(1, 2)).tolist()
        [[1.5]]
        """
        return self.x.index_select(0, self.source_rows[rounds])

    def rewards(self, rounds: slice, arm: Tensor) -> Tensor:
        """1 where the arm is the row's label, and 0 elsewhere.

        Args:
            rounds: A slice of ``B`` round numbers.
            arm: ``[B]``, or ``[B, k]`` for slates: the arms pulled.

        >>> table = LabelledTable([[0.5], [1.5], [2.5]], [0, 1, 1], shuffle=False)
        >>> table.rewards(slice(0, 3), torch.tensor([0, 0, 1])).tolist()
        [1.0, 0.0, 1.0]
        """
        answers = self._answers[rounds] if arm.ndim < 2 else self._answers[rounds, None]
        if arm.is_cpu:  # NumPy takes half the time over a few rows.
            return torch.from_numpy((answers == arm.numpy()).astype(np.float64))
        return (from_host(answers, arm.device) == arm).double()

    def all_rewards(self, rounds: slice) -> Tensor:
        """What each arm would pay in these rounds: ``[B, L]``, on the CPU.

        Args:
            rounds: A slice of ``B`` round numbers.

        >>> LabelledTable([[0.5], [1.5]], [1, 0], shuffle=False).all_rewards(slice(0, 2)).tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        is_label = self._answers[rounds, None] == np.arange(self.n_arms)
        return torch.from_numpy(is_label.astype(np.float64))

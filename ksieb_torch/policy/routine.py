"""Updates that need no refit, each learned by one kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.compiled.acting import pick
from ksieb_torch.compiled.rounds import Round
from ksieb_torch.functional.feedback import Feedback
from ksieb_torch.functional.inputs import Values
from ksieb_torch.functional.tensors import to_host
from ksieb_torch.models.default import learning_order
from ksieb_torch.policy.reader import FLOAT, WHOLE, Reader, as_array

ONE, FIRST = np.ones(1), np.zeros(1, WHOLE)


def inverse_floor(epsilon: float, n_choices: int) -> float:
    """One over the least probability that ε-greedy gives."""
    return max(n_choices - 1, 1) / epsilon if epsilon else np.inf


class Routine:
    """Each method learns all the rows and returns true, or changes nothing and returns false."""

    def __init__(self, reader: Reader, compiled: Round) -> None:
        self._round, self._n_features, self._space = compiled, reader.n_features, reader.space
        self._n_active = int(reader.active.sum())

    def learn_unchecked(
        self, x: Values, arm: Values, reward: Values, propensity: Values, epsilon: float
    ) -> bool:
        """The commonest calls, with no detour through tensors."""
        contexts, row_axes = as_array(x), self._space.row_axes
        if contexts is None or not 0 <= contexts.ndim - row_axes <= 1:
            return False
        shape = contexts.shape
        n_rows = shape[0] if len(shape) > row_axes else 1
        arms, rewards = _column(arm, n_rows, WHOLE), _column(reward, n_rows, FLOAT)
        ones, firsts = (ONE, FIRST) if n_rows == 1 else (np.ones(n_rows), np.zeros(n_rows, WHOLE))
        chances = ones if propensity is None else _column(propensity, n_rows, FLOAT)
        if arms is None or rewards is None or chances is None or shape[-1] != self._n_features:
            return False
        rows = contexts if len(shape) == 2 else contexts.reshape(-1, shape[-1])
        if row_axes > 1:
            candidates, rows = rows, np.empty((n_rows, shape[-1]))
            if not pick(candidates, shape[-2], arms, rows):
                return False
            arms = firsts
        floor = inverse_floor(epsilon, self._space.n_choices(shape, self._n_active))
        order = firsts if n_rows == 1 else learning_order(np.arange(n_rows), self._round.rounds())
        return self._round.learn(rows, arms, rewards, chances, ones, firsts, order, floor)

    def learn(self, batch: Feedback, floor: float) -> bool:
        order = learning_order(np.arange(len(batch.arm)), self._round.rounds())
        columns = map(np.ascontiguousarray, batch[1:])
        return self._round.learn(as_array(to_host(batch.x)), *columns, order, floor)


def _column(values: Values, n_rows: int, dtype: np.dtype[Any]) -> NDArray[Any] | None:
    column = as_array(values, dtype)
    if column is None or column.size != n_rows or column.ndim > 1:
        return None
    return column if column.ndim else column[None]

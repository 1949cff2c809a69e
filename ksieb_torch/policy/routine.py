"""Updates that need no refit, each learned by one kernel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled.acting import pick
from ksieb_torch.compiled.box import Box
from ksieb_torch.compiled.rounds import Round, rows_of
from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.functional.tensors import to_host
from ksieb_torch.models.default import learning_order
from ksieb_torch.policy.reader import WHOLE, Reader, as_array

NUMBERS = frozenset((float, int, bool))
HAVE_LISTS = frozenset((Tensor, np.ndarray, *np.sctypeDict.values()))


def inverse_floor(epsilon: float, n_choices: int) -> float:
    """One over the least probability that ε-greedy gives."""
    return (n_choices - 1 or 1) / epsilon if epsilon else np.inf


class Routine:
    """Each method learns all the rows and returns true, or changes nothing and returns false."""

    def __init__(self, reader: Reader, compiled: Round) -> None:
        self._n_features, self._space = reader.n_features, reader.space
        self._n_active = int(reader.active.sum())
        self._others, self._plain_rows = inverse_floor(1.0, self._n_active), reader.plain_rows()
        self._order = learning_order(1)
        self._one = rows_of(np.zeros((1, reader.n_features)), *_columns(1), self._order)
        self._learn_boxed = compiled.learn
        self._boxed_one, self._x = Box(self._one), self._one.x[0]

    def learn_unchecked(
        self, x: Values, arm: Values, reward: Values, propensity: Values, epsilon: float
    ) -> bool:
        """The commonest calls, with no detour through tensors."""
        x = as_array(x) if type(x) is Tensor else x
        if type(x) is np.ndarray and x.shape in self._plain_rows and x.dtype.kind == "f":
            floor = self._others / epsilon if epsilon else np.inf
            return self._learn_one(x, arm, reward, propensity, floor)
        contexts, row_axes = as_array(x), self._space.row_axes
        if contexts is None or not 0 <= len(shape := contexts.shape) - row_axes <= 1:
            return False
        if shape[-1] != self._n_features:
            return False
        floor = inverse_floor(epsilon, self._space.n_choices(shape, self._n_active))
        if len(shape) == row_axes or shape[0] == 1:
            return self._learn_one(contexts, arm, reward, propensity, floor)

        columns = _columns(n_rows := shape[0])
        for place, given in enumerate((arm, reward, propensity)[: 2 + (propensity is not None)]):
            columns[place] = as_array(given, columns[place].dtype)
            if columns[place] is None or columns[place].shape != (n_rows,):
                return False
        if row_axes > 1:
            candidates, contexts = contexts, np.empty((n_rows, shape[-1]))
            if not pick(candidates.reshape(-1, shape[-1]), shape[-2], columns[0], contexts):
                return False
            columns[0] = np.zeros(n_rows, WHOLE)
        return self._learn(contexts, columns, floor)

    def learn(self, batch: Batch, floor: float) -> bool:
        return self._learn(to_host(batch.x), batch[1:], floor)

    def _learn(self, x: NDArray[np.float64], columns: Sequence[Any], floor: float) -> bool:
        if len(self._order) != len(x):
            self._order = learning_order(len(x))
        return self._learn_boxed(Box(rows_of(x, *columns, self._order)), floor)

    def _learn_one(
        self, x: NDArray[np.float64], arm: Values, reward: Values, propensity: Values, floor: float
    ) -> bool:
        row = self._one
        try:
            # Written out, since each call would be a fortieth of a round.
            arm = arm.tolist() if type(arm) in HAVE_LISTS else arm
            reward = reward.tolist() if type(reward) in HAVE_LISTS else reward
            chance = propensity.tolist() if type(propensity) in HAVE_LISTS else propensity
            if type(arm) is list:
                (arm,), (reward,), (chance,) = map(_listed, (arm, reward, chance))
            chance = 1.0 if propensity is None else chance
            if not (type(arm) is int and type(reward) in NUMBERS and type(chance) in NUMBERS):
                return False
            row.arm[0], row.reward[0], row.propensity[0] = arm, reward, chance
        except (OverflowError, RuntimeError, ValueError):
            return False
        if self._plain_rows:
            self._x[...] = x
        elif pick(x.reshape(-1, x.shape[-1]), x.shape[-2], row.arm, row.x):
            row.arm[0] = 0
        else:
            return False
        return self._learn_boxed(self._boxed_one, floor)


def _columns(n_rows: int) -> list[Any]:
    """Those of a ``Batch`` but ``x``, with what they hold where the user says nothing."""
    (arm, position), others = np.zeros((2, n_rows), WHOLE), np.ones((3, n_rows))
    return [arm, *others, position]


def _listed(values: Any) -> list[Any]:
    return values if type(values) is list else [values]

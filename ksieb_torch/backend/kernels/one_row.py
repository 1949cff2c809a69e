"""One row at a time, where Python's share of a round is larger than the kernels'.

The arrays are made once, and the policy's lock guards them. Each step here costs a fiftieth of a
round, so some are written out twice.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, from_numpy

from ksieb_torch.backend.kernels.arrays import FLOAT, WHOLE, as_array, blank_rows, single_row_shapes
from ksieb_torch.backend.tensors import Learner, inverse_floor
from ksieb_torch.compiled import fast_path
from ksieb_torch.compiled.fast_path import LEARNED
from ksieb_torch.compiled.jit import direct
from ksieb_torch.compiled.one_row import InPlace, act_in_place
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.data.inputs import Values
from ksieb_torch.data.reader import Reader

NUMBERS = frozenset((float, int, bool))
HAVE_LISTS = frozenset((Tensor, np.ndarray, *np.sctypeDict.values()))


class RowToLearn:
    """A batch of one row."""

    def __init__(self, reader: Reader, policy: Packed) -> None:
        columns = reader.columns
        n_ids, n_extra = (columns.n_ids, columns.n_extra) if columns else (0, 0)
        x = np.zeros((1, reader.n_features + n_extra))
        self.rows = blank_rows(x, np.zeros((1, n_ids), WHOLE))
        self.packed = Packed(self.rows)
        # Memory views take a number in half the time.
        self._labels = self.rows.arm.data, self.rows.reward.data, self.rows.propensity.data
        self._policy = policy
        self._kernel: Callable[..., int] | None = None

    def take_labels(self, arm: Values, reward: Values, propensity: Values) -> bool:
        """Returns whether each was one plain number."""
        try:
            arm = arm.tolist() if type(arm) in HAVE_LISTS else arm
            reward = reward.tolist() if type(reward) in HAVE_LISTS else reward
            chance = propensity.tolist() if type(propensity) in HAVE_LISTS else propensity
            if type(arm) is list:
                (arm,), (reward,), (chance,) = map(_listed, (arm, reward, chance))
            chance = 1.0 if propensity is None else chance
            if not (type(arm) is int and type(reward) in NUMBERS and type(chance) in NUMBERS):
                return False
            arms, rewards, chances = self._labels
            arms[0] = arm
            rewards[0] = reward
            chances[0] = chance
        except (OverflowError, RuntimeError, ValueError):
            return False
        return True

    def learner(self) -> Callable[[float, bool], int]:
        """``fast_path.learn`` of this row."""
        if self._kernel is None:
            kernel = direct(fast_path.learn, self._policy, self.packed, 0.0, False)
            self._kernel = partial(kernel, self._policy, self.packed)
        return self._kernel


class KernelSingleRows:
    """For arms that share a context of plain numbers. It holds nothing but arrays."""

    def __init__(self, learner: Learner, reader: Reader, policy: Packed, acting: Packed) -> None:
        self._clock = learner.clock
        self._n_others = inverse_floor(1.0, int(reader.active.sum()))
        self._row = RowToLearn(reader, policy)
        self._x = self._row.rows.x[0]
        arm, chance, probs = np.zeros(1, WHOLE), np.zeros(1), np.zeros((1, len(reader.active)))
        self._batched = arm, chance, probs
        self._unbatched = arm[0, ...], chance[0, ...], probs[0]
        self._row_shape = (reader.n_features,)
        self._shapes = single_row_shapes(reader)
        rounds = policy.value.model.value.history.replay.total, policy.value.passed
        self._in_place = Packed(
            InPlace(acting, learner.draws, *rounds, self._row.rows.x, arm, chance, probs)
        )
        self._act: Callable[..., bool] | None = None
        self._learn: Callable[..., int] | None = None

    def act(self, x: Values) -> tuple[Tensor, ...] | None:
        clock = self._clock
        epsilon = clock.resting_epsilon or clock.epsilon()
        if type(x) is np.ndarray and x.dtype is FLOAT and x.shape == self._row_shape:
            self._x[...] = x
            arm, chance, probs = self._unbatched
        elif self._take_other_form(x):
            arm, chance, probs = self._unbatched if x.ndim == 1 else self._batched
        else:
            return None
        if not (self._act or self._bind_act())(self._in_place, epsilon):
            return None
        return from_numpy(arm.copy()), from_numpy(chance.copy()), from_numpy(probs.copy())

    def learn(self, x: Values, arm: Values, reward: Values, propensity: Values) -> bool:
        clock = self._clock
        epsilon = clock.resting_epsilon or clock.epsilon()
        if type(x) is np.ndarray and x.dtype is FLOAT and x.shape == self._row_shape:
            self._x[...] = x
        elif not self._take_other_form(x):
            return False
        if not self._row.take_labels(arm, reward, propensity):
            return False
        floor = self._n_others / epsilon if epsilon else np.inf
        return (self._learn or self._bind_learn())(floor, False) == LEARNED

    def _take_other_form(self, x: Values) -> bool:
        """Returns whether it was one row."""
        if type(x) in HAVE_LISTS and x.shape in self._shapes and (row := as_array(x)) is not None:
            self._x[...] = row
            return True
        return False

    def _bind_act(self) -> Callable[..., bool]:
        self._act = direct(act_in_place, self._in_place, 0.0)
        return self._act

    def _bind_learn(self) -> Callable[..., int]:
        self._learn = self._row.learner()
        return self._learn


def _listed(values: Any) -> list[Any]:
    return values if type(values) is list else [values]

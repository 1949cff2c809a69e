"""Updates that only add to sums, each learned by one kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.backend.kernels.arrays import FLOAT, WHOLE, array, as_array, single_row_shapes
from ksieb_torch.backend.kernels.named import NamedArrays
from ksieb_torch.backend.kernels.packing import note_policy
from ksieb_torch.backend.tensors import BeforeRefit, inverse_floor
from ksieb_torch.compiled import fast_path
from ksieb_torch.compiled.acting import pick
from ksieb_torch.compiled.fast_path import LEARNED, NEEDS_REFIT
from ksieb_torch.compiled.jit import direct
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.compiled.views import Rows
from ksieb_torch.data.batch import Batch, learning_order
from ksieb_torch.data.inputs import Values
from ksieb_torch.data.reader import Reader
from ksieb_torch.models.base import Model
from ksieb_torch.models.default import DefaultModel

NUMBERS = frozenset((float, int, bool))
HAVE_LISTS = frozenset((Tensor, np.ndarray, *np.sctypeDict.values()))


def blank_rows(x: NDArray[np.float64], ids: NDArray[np.int64] | None = None) -> Rows:
    """With what each field holds where the user says nothing."""
    ids = np.zeros((len(x), 0), WHOLE) if ids is None else ids
    arm, position, order = np.zeros((3, len(x)), WHOLE)
    reward, propensity, weight = np.ones((3, len(x)))
    return Rows(x, ids, arm, reward, propensity, weight, position, order, *np.zeros((5, len(x))))


def rows_of(batch: Batch) -> Rows:
    given = {name: np.ascontiguousarray(getattr(batch, name)) for name in Batch._fields[3:]}
    numbers = batch.numbers if batch.extra.shape[1] else batch.x
    return blank_rows(array(numbers), array(batch.ids))._replace(**given)


class KernelFastPath:
    def __init__(self, reader: Reader, policy: Packed, model: Model) -> None:
        self._policy = policy
        self._model = model
        self._needs_checks = model.checks_features
        self._n_features = reader.n_features
        self._space = reader.space
        self._n_active = int(reader.active.sum())
        self._n_others = inverse_floor(1.0, self._n_active)
        self._single_rows = single_row_shapes(reader)
        is_plain = self._single_rows and not self._needs_checks
        self._row_shape = (reader.n_features,) if is_plain else None
        self._order = learning_order(1)
        self._named = NamedArrays(reader.columns, len(reader.active)) if reader.columns else None
        n_ids, n_extra = (
            (reader.columns.n_ids, reader.columns.n_extra) if reader.columns else (0, 0)
        )
        self._one = blank_rows(
            np.zeros((1, reader.n_features + n_extra)), np.zeros((1, n_ids), WHOLE)
        )
        self._packed_one = Packed(self._one)
        self._x = self._one.x[0]
        self._labels = self._one.arm.data, self._one.reward.data, self._one.propensity.data
        self._kernel: Callable[..., int] | None = None

    def learn(self, batch: Batch, inverse_floor: float) -> bool | BeforeRefit:
        return self._learn(rows_of(batch), inverse_floor)

    def learn_unchecked(
        self, x: Values, arm: Values, reward: Values, propensity: Values, epsilon: float
    ) -> bool | BeforeRefit:
        """The commonest calls, with no detour through tensors."""
        if type(x) is np.ndarray and x.dtype == FLOAT and x.shape == self._row_shape:
            self._x[...] = x
            floor = self._n_others / epsilon if epsilon else np.inf
            return self._learn_one(arm, reward, propensity, floor)
        if self._needs_checks:
            return False
        row_axes = self._space.row_axes
        ids = None
        if self._named:
            ids, contexts, _ = self._named.read(x)
            shape = contexts.shape
        else:
            contexts = as_array(x)  # type: ignore[assignment]
            if contexts is None or not 0 <= len(shape := contexts.shape) - row_axes <= 1:
                return False
            if shape[-1] != self._n_features:
                return False
        floor = inverse_floor(epsilon, self._space.n_choices(shape, self._n_active))
        if len(shape) == row_axes or shape[0] == 1:
            if not self._single_rows:
                return self._learn_one(arm, reward, propensity, floor, contexts, ids)
            self._x[...] = contexts
            return self._learn_one(arm, reward, propensity, floor)

        given = {"arm": as_array(arm, WHOLE), "reward": as_array(reward)}
        if propensity is not None:
            given["propensity"] = as_array(propensity)
        if any(column is None or column.shape != shape[:1] for column in given.values()):
            return False
        if len(shape) == 3:
            chosen: Any = given["arm"] if row_axes == 1 else given.pop("arm")
            candidates = contexts.reshape(-1, shape[-1])
            contexts = np.empty((shape[0], shape[-1]))
            if not pick(candidates, shape[-2], chosen, contexts):
                return False
            ids = None if ids is None else ids[np.arange(len(ids)), chosen]
        return self._learn(blank_rows(contexts, ids)._replace(**given), floor)

    def _learn(self, rows: Rows, floor: float) -> bool | BeforeRefit:
        if len(self._order) != len(rows.x):
            self._order = learning_order(len(rows.x))
        packed = Packed(rows._replace(order=self._order))
        outcome = fast_path.learn(self._policy, packed, floor, False)
        return outcome == LEARNED or (outcome == NEEDS_REFIT and self._before_refit(packed, floor))

    def _before_refit(self, rows: Packed, floor: float) -> BeforeRefit:
        def learn() -> bool:
            assert isinstance(self._model, DefaultModel)
            note_policy(self._model, self._policy.value, rows.value.arm)
            return fast_path.learn(self._policy, rows, floor, True) == LEARNED

        return BeforeRefit(rows.value.arm, rows.value.reward, learn)

    def _learn_one(
        self,
        arm: Values,
        reward: Values,
        propensity: Values,
        floor: float,
        choices: NDArray[np.float64] | None = None,
        ids: NDArray[np.int64] | None = None,
    ) -> bool | BeforeRefit:
        """If each choice has its own row among ``choices``, it picks one. Else it is in place."""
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
            # Through memory views, which take a number in half the time.
            arms, rewards, chances = self._labels
            arms[0] = arm
            rewards[0] = reward
            chances[0] = chance
        except (OverflowError, RuntimeError, ValueError):
            return False
        if choices is not None:
            row = self._one
            if not pick(choices.reshape(-1, choices.shape[-1]), choices.shape[-2], row.arm, row.x):
                return False
            if ids is not None:
                row.ids[0] = ids[0, arm]
            arms[0] = arm if self._space.row_axes == 1 else 0
        if self._kernel is None:
            self._kernel = direct(fast_path.learn, self._policy, self._packed_one, 0.0, False)
        outcome = self._kernel(self._policy, self._packed_one, floor, False)
        if outcome == NEEDS_REFIT:
            return self._before_refit(self._packed_one, floor)
        return outcome == LEARNED


def _listed(values: Any) -> list[Any]:
    return values if type(values) is list else [values]

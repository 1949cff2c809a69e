"""Updates that only add to sums, each learned by one kernel."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.backend.kernels.arrays import WHOLE, as_array, blank_rows, rows_of
from ksieb_torch.backend.kernels.named import NamedArrays
from ksieb_torch.backend.kernels.one_row import RowToLearn
from ksieb_torch.backend.kernels.packing import catch_up, note_policy
from ksieb_torch.backend.tensors import BeforeRefit, Learner, inverse_floor
from ksieb_torch.compiled import fast_path
from ksieb_torch.compiled.acting import pick
from ksieb_torch.compiled.fast_path import LEARNED, NEEDS_REFIT
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.data.batch import Batch, learning_order
from ksieb_torch.data.inputs import Values
from ksieb_torch.data.reader import Reader
from ksieb_torch.models.default import DefaultModel

MOST_KEPT_NUMBERS = 2**15


class KernelFastPath:
    def __init__(self, learner: Learner, reader: Reader, policy: Packed) -> None:
        self._learner = learner
        self._clock = learner.clock
        self._policy = policy
        self._needs_checks = learner.model.checks_features
        self._n_features = reader.n_features
        self._space = reader.space
        self._n_active = int(reader.active.sum())
        self._last_batch: Packed | None = None
        self._named = NamedArrays(reader.columns, len(reader.active)) if reader.columns else None
        self._one = RowToLearn(reader, policy)

    def catch_up(self) -> None:
        catch_up(self._learner, self._policy)

    def learn(self, batch: Batch, inverse_floor: float) -> bool | BeforeRefit:
        rows = rows_of(batch)._replace(order=learning_order(len(batch.arm)))
        return self._learn(Packed(rows), inverse_floor)

    def learn_unchecked(
        self, x: Values, arm: Values, reward: Values, propensity: Values
    ) -> bool | BeforeRefit:
        """With no detour through tensors."""
        if self._needs_checks:
            return False
        epsilon = self._clock.resting_epsilon or self._clock.epsilon()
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
            has_labels = self._one.take_labels(arm, reward, propensity)
            return has_labels and self._learn_one(contexts, ids, floor)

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
        return self._learn(self._batch_of(contexts, ids, given), floor)

    def _batch_of(
        self, x: NDArray[np.float64], ids: NDArray[np.int64] | None, labels: dict[str, Any]
    ) -> Packed:
        """Packing costs as much as learning fifty rows, so a small batch's arrays serve again."""
        packed = self._last_batch
        if packed is None or len(packed.value.x) != len(x):
            rows = blank_rows(x, ids)._replace(order=learning_order(len(x)))
            if x.size > MOST_KEPT_NUMBERS:
                return Packed(rows._replace(**labels))
            packed = self._last_batch = Packed(rows._replace(x=x.copy(), ids=rows.ids.copy()))
        rows = packed.value
        rows.x[...] = x
        rows.arm[...] = labels.get("arm", 0)
        rows.reward[...] = labels["reward"]
        rows.propensity[...] = labels.get("propensity", 1.0)
        if ids is not None:
            rows.ids[...] = ids
        return packed

    def _learn(self, rows: Packed, floor: float) -> bool | BeforeRefit:
        outcome = fast_path.learn(self._policy, rows, floor, False)
        return outcome == LEARNED or (outcome == NEEDS_REFIT and self._before_refit(rows, floor))

    def _learn_one(
        self, contexts: NDArray[np.float64], ids: NDArray[np.int64] | None, floor: float
    ) -> bool | BeforeRefit:
        """Its labels are in place. Where each choice has its own row, it picks one."""
        row = self._one.rows
        has_arms = self._space.row_axes == 1
        if has_arms and ids is None:
            row.x[...] = contexts
        elif pick(contexts.reshape(-1, contexts.shape[-1]), contexts.shape[-2], row.arm, row.x):
            if ids is not None:
                row.ids[0] = ids[0, row.arm.item()]
            if not has_arms:
                row.arm[0] = 0
        else:
            return False
        outcome = self._one.learner()(floor, False)
        if outcome == NEEDS_REFIT:
            return self._before_refit(self._one.packed, floor)
        return outcome == LEARNED

    def _before_refit(self, rows: Packed, floor: float) -> BeforeRefit:
        def learn() -> bool:
            model = self._learner.model
            assert isinstance(model, DefaultModel)
            note_policy(model, self._policy.value, rows.value.arm)
            return fast_path.learn(self._policy, rows, floor, True) == LEARNED

        return BeforeRefit(rows.value.arm, rows.value.reward, learn)

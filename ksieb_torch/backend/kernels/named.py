"""Named columns as kernels take them: the twin of ``as_contexts``."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.backend.kernels.arrays import WHOLE, array
from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.columns import ID, Columns
from ksieb_torch.data.inputs import Values
from ksieb_torch.data.named import converted, read_columns

Arrays = tuple[NDArray[np.int64], NDArray[np.float64], bool]
"""Ids ``[B, K, I]``, numbers ``[B, K, d + E]``, and whether there was no batch axis."""


class NamedArrays:
    def __init__(self, columns: Columns, n_arms: int) -> None:
        self._columns = columns
        self._n_arms = n_arms
        self._arms = np.arange(n_arms) if columns.has_arms else None
        self._n_ids = columns.n_ids
        self._n_numbers = len(columns.feature_names) + columns.n_extra
        self._counted = next((one.name for one in columns.declared if one.of_candidates), "")
        self._plan = [
            (
                column,
                column.name,
                column.kind == ID,
                column.of_candidates,
                (..., column.place if column.is_vector else column.start),
                (column.width,) * column.is_vector,
            )
            for column in columns.declared
        ]

    def read(self, x: Values) -> Arrays:
        if type(x) is dict:
            try:
                if arrays := self._one_request(x):
                    return arrays
            except (KeyError, OverflowError, TypeError, ValueError):
                pass  # The full reading below names the fault.
        if isinstance(x, Contexts):
            ids, numbers = map(array, x.by_choice())
            return ids, numbers, False
        values, shape, single = read_columns(x, self._columns, self._n_arms)
        ids, numbers = self._blanks(*shape)
        for (_, _, is_id, of_candidates, place, tail), value in zip(
            self._plan, values, strict=True
        ):
            if isinstance(value, Tensor):
                value = (value if is_id else value.cpu().double()).numpy(force=True)
            value = value if of_candidates else np.expand_dims(value, -1 - len(tail))
            (ids if is_id else numbers)[place] = value
        return ids, numbers, single

    def _one_request(self, x: dict[str, Any]) -> Arrays | None:
        """The commonest call, written out, since reading would be most of its time."""
        n_choices = len(x[self._counted]) if self._arms is None else self._n_arms
        ids, numbers = self._blanks(1, n_choices)
        for column, name, is_id, of_candidates, place, tail in self._plan:
            value = x[name]
            kind = type(value)
            if of_candidates or tail or not (kind is int or (kind is float and not is_id)):
                if kind is not np.ndarray or value.dtype.kind != ("i" if is_id else "f"):
                    value = converted(column, value)
                shape = (n_choices, *tail) if of_candidates else tail
                if type(value) is not np.ndarray or value.shape != shape:
                    return None
            (ids if is_id else numbers)[place] = value
        return (ids, numbers, True) if n_choices else None

    def _blanks(self, n_requests: int, n_choices: int) -> tuple[Any, Any]:
        ids = np.empty((n_requests, n_choices, self._n_ids), WHOLE)
        if self._arms is not None:
            ids[..., -1] = self._arms
        return ids, np.zeros((n_requests, n_choices, self._n_numbers))

"""A policy's update in two steps, for rows that wait in between."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.inputs import Values
from ksieb_torch.data.reader import Reader
from ksieb_torch.functional.tensors import to_host


class Intake(NamedTuple):
    reader: Reader
    check: Callable[[Batch], None]
    learn: Callable[[Batch, int], None]
    """It takes the number of choices too."""

    def rows_by_request(
        self, x: Values, arm: Values, propensity: Values
    ) -> tuple[list[NDArray[np.int64]], int]:
        """The choices shown at each, checked and packed with no reward, and how many there were."""
        log = self.reader.log(x, arm, np.zeros(np.shape(arm)), propensity)
        batch = self.reader.space.chosen(log)
        self.check(self.empty_batch()._replace(x=batch.x))
        table = to_host(batch.packed())
        ends = np.count_nonzero(log.weight, 1).cumsum()
        n_choices = self.reader.space.n_choices(log.x.shape, int(self.reader.active.sum()))
        return [rows.copy() for rows in np.split(table, ends)[:-1]], n_choices

    def check_rewards(self, rewards: list[float]) -> None:
        self.check(self.empty_batch()._replace(reward=np.array(rewards)))

    def empty_batch(self) -> Batch:
        columns = self.reader.columns
        x = torch.zeros(0, self.reader.n_features, dtype=torch.float64, device=self.reader.device)
        batch = Batch.plain(x, np.zeros(0, np.int64), np.zeros(0))
        if not columns:
            return batch
        ids = batch.ids.new_zeros(0, columns.n_ids)
        return batch._replace(ids=ids, extra=x.new_zeros(0, columns.n_extra))

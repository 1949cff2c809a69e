"""The compiled round of one policy, behind methods that take arrays."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.compiled import fitting, routine
from ksieb_torch.compiled.box import Box
from ksieb_torch.compiled.fitting import Rows
from ksieb_torch.compiled.lanes import Counts, Floats
from ksieb_torch.compiled.state import Fingerprints
from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.tensors import to_host


def rows_of(x: Floats, *columns: Floats | Counts) -> Rows:
    """From the fields of a ``Batch``, and an order."""
    return Rows(*map(np.ascontiguousarray, (x, *columns)), *np.empty((3, len(x))))


def fit_rows(state: Box, batch: Batch, weight: Floats) -> Tensor:
    """Teach the regressions alone. Returns each row's prediction from before."""
    rows = rows_of(to_host(batch.x), *batch[1:], batch.arm)._replace(weight=weight)
    fitting.fit(state, Box(rows))
    return torch.from_numpy(rows.fitted)


class Round:
    """It works on the policy's own memory, and holds until that is changed in any other way.

    ``learn`` takes boxed rows, and an inverse floor: see :func:`routine.learn`.
    """

    def __init__(
        self, state: Box, prints: Fingerprints, inverse_floors: Floats, quiet_until: int
    ) -> None:
        held, self.scoring = state.value.held, Box(state.value.scoring())
        others = np.full(len(held.seen), -1, np.int64), prints, inverse_floors, quiet_until
        policy = Box(routine.Policy(state, self.scoring, *others))
        self.rounds, self.learn = held.total.item, partial(routine.learn, policy)
        routine.derive(policy)

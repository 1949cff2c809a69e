"""The compiled round of one policy or actor, behind methods that take arrays."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.compiled import fitting, routine
from ksieb_torch.compiled.lanes import Counts, Floats
from ksieb_torch.compiled.state import Fingerprints, State, boxed
from ksieb_torch.functional.feedback import Feedback
from ksieb_torch.functional.tensors import to_host


def fit_rows(state: State, batch: Feedback, weight: Floats) -> Tensor:
    """Teach the regressions alone. Returns each row's prediction from before."""
    filled = np.empty((2, len(weight)))
    columns = to_host(batch.x), batch.arm, batch.reward, batch.weight, batch.position, weight
    fitting.fit(boxed(state), fitting.Rows(*map(np.ascontiguousarray, columns), *filled))
    return torch.from_numpy(filled[0])


class Round:
    """It works on the policy's own memory, and holds until that is changed in any other way."""

    def __init__(self, state: State, prints: Fingerprints, inverse_floors: Floats) -> None:
        scoring, pulls = state.scoring(), np.full(len(state.held.seen), -1)
        self.scoring, self._state = boxed(scoring), boxed(state)
        self._policy = boxed((scoring, pulls, prints, inverse_floors))
        self.rounds = state.held.total.item
        routine.derive(self._state, self.scoring, pulls)

    def learn(self, *rows: Floats | Counts | Any) -> bool:
        """See :func:`routine.learn`."""
        return routine.learn(self._state, self._policy, *rows)

"""Naming what is wrong with a state that has been loaded."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from ksieb_torch.nn.journal import State

Invariants = Iterator[tuple[str, Any]]
"""Statements, each with its truth or an array of truths. Each may take the earlier ones as true."""

LARGEST_TALLY = 2**62


def value_faults(name: str, state: State, *, unbounded: bool = False) -> Iterator[str]:
    """Floats must be finite, and whole tallies must be counts. Whole tensors hold codes."""
    if not all(state.shape) or (isinstance(state, Tensor) and not state.is_floating_point()):
        return
    # Either end is NaN if any value is.
    ends = np.array([float(state.min()), float(state.max())])
    if state.dtype == np.int64 and ends[0] < 0:
        yield f"{name} holds a negative count"
    elif np.isnan(ends).any() or not (unbounded or np.isfinite(ends).all()):
        yield f"{name} is not finite"
    elif state.dtype == np.int64 and not unbounded and ends[1] > LARGEST_TALLY:
        yield f"{name} holds a count that is too large"


def broken(invariants: Invariants, where: str = "") -> Iterator[str]:
    """The first that does not hold."""
    for statement, holds in invariants:
        if not (holds.all() if isinstance(holds, Tensor | np.ndarray) else holds):
            yield f"{f'in {where}, ' if where else ''}it is not true that {statement}"
            return

"""Features that must be spoken of together: near copies, and the levels of one text column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

ALIKE = 0.9
FEWEST_ROWS = 30
"""With fewer, unrelated columns can look alike."""


class Group(NamedTuple):
    features: list[int]
    signs: list[int]
    """-1 for a feature that falls as the first one rises."""
    column: str | None = None
    """The text column whose levels these are, if they are."""
    baseline: str | None = None
    """The level that has no feature, against which the others are measured."""


def groups_of(x: Array, text: Sequence[Group]) -> list[Group]:
    """The ``text`` columns, then each set of other features that all correlate closely in ``x``."""
    from scipy.cluster.hierarchy import fcluster, linkage

    levels = [feature for group in text for feature in group.features]
    free = np.setdiff1d(np.flatnonzero(x.std(0) > 1e-9), levels)
    if len(free) < 2 or len(x) < FEWEST_ROWS:
        return list(text)
    correlation = np.asarray(np.corrcoef(x[:, free].T))
    distances = 1 - np.abs(correlation[np.triu_indices(len(free), 1)]).clip(max=1)
    # Complete linkage, so that a chain of neighbours does not join columns that are unalike.
    labels = fcluster(linkage(distances, "complete"), 1 - ALIKE, "distance")
    sets = (np.flatnonzero(labels == label) for label in dict.fromkeys(labels))
    alike = [
        Group(free[each].tolist(), np.sign(correlation[each[0], each]).astype(int).tolist())
        for each in sets
        if len(each) > 1
    ]
    return [*text, *alike]

"""A column's rows in a few named groups: its levels, its values, or ranges of equal counts."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ksieb_torch.experiment.rows import Array, Codes, Source
from ksieb_torch.tables.encoding import BLANK


class Bins(NamedTuple):
    codes: Codes
    labels: list[str]
    cuts: list[str]
    """Where ranges end, if the bins are ranges. Blanks have a last bin of their own."""


def binned(features: Array, source: Source | None, parts: int) -> Bins:
    """``features`` are the source's; without a source, they are one column of numbers."""
    if source and source.levels:
        codes = features @ np.arange(1, len(source.levels))
        return Bins(codes.astype(np.int64), list(source.levels), [])
    if not (source and source.has_blanks):
        return _of_numbers(features[:, 0], features[:, 0], parts)
    blank = features[:, 1] == 1
    codes, labels, cuts = _of_numbers(features[:, 0], features[~blank, 0], parts)
    return Bins(np.where(blank, len(labels), codes), [*labels, BLANK], cuts)


def _of_numbers(values: Array, known: Array, parts: int) -> Bins:
    ordered = np.sort(known)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > 0]
    if len(distinct) <= parts + 1:
        return Bins(np.searchsorted(distinct[:-1], values), [f"{each:g}" for each in distinct], [])
    quantiles = ordered[(len(ordered) - 1) * np.arange(1, parts) // parts]
    cuts = np.unique(quantiles.clip(max=distinct[-2]))
    shown = [f"{cut:.4g}" if abs(cut) < 1000 else f"{cut:,.0f}" for cut in cuts]
    between = [f"over {low}, up to {high}" for low, high in pairwise(shown)]
    labels = [f"up to {shown[0]}", *between, f"over {shown[-1]}"]
    return Bins(np.searchsorted(cuts, values), labels, shown)

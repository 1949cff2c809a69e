"""A small sample of contexts, at which the reward intervals are looked at."""

from collections import deque

import torch
from torch import Tensor

from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.inputs import LARGEST, Values, as_float64
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.stream.columns import column_names

SAMPLED_ROUNDS = 16
"""How many of a step's last rounds are offered."""
MOST_ROWS = 64
MOST_NUMBERS = 2**16
"""A ranker's row may hold thousands of candidates."""


def dense_rows(policy: Bandit, x: Values) -> tuple[Tensor, bool]:
    """``x`` as numbers with a batch axis, and whether it came without one."""
    rows = as_float64("x", x, policy.device, column_names(policy)).detach()
    row_axes = 1 + isinstance(policy, KSiegeRanker)
    if rows.ndim - row_axes not in (0, 1) or rows.shape[-1] != policy.n_features:
        raise ValueError(f"x must have the shape that act takes; got {list(rows.shape)}")
    return (rows[None], True) if rows.ndim == row_axes else (rows, False)


def sample_of(policy: Bandit, x: Values) -> Tensor | Contexts | None:
    """What can be kept of contexts that the policy has taken."""
    try:
        return (named_sample if has_named_columns(policy) else dense_rows)(policy, x)[0]
    except ValueError:
        return None


def has_named_columns(policy: Bandit) -> bool:
    return policy.intake().reader.columns is not None


def named_sample(policy: Bandit, x: Values) -> tuple[Contexts, bool]:
    """A copy of the requests, and whether they came without a batch axis."""
    contexts, single = policy.intake().reader.contexts(x)
    return contexts.detach(), single


class RecentRows:
    """Copies of the last few contexts that have one shape, with their true means if known."""

    def __init__(self) -> None:
        self._batches: deque[tuple[Tensor, Tensor | None]] = deque()
        self._layout: object = None
        self._n_rows = 0
        self._columns: tuple[Contexts | None, Tensor | None] = None, None

    def add(self, x: Tensor | Contexts | None, expected: Tensor | None) -> None:
        """Of named columns, the last batch alone is kept."""
        if not isinstance(x, Tensor):
            last = slice(-MOST_ROWS, None)
            self._columns = x and x.part(last), None if expected is None else expected[last]
            return
        self._columns = None, None
        n_rows = x.shape[0]
        if not n_rows:
            return
        layout = x.shape[1:], None if expected is None else expected.shape[1:]
        if layout != self._layout:
            self._batches.clear()
            self._layout, self._n_rows = layout, 0
        most = min(MOST_ROWS, max(MOST_NUMBERS * n_rows // x.numel(), 1))
        if n_rows > most:
            x, expected, n_rows = x[-most:], None if expected is None else expected[-most:], most
        self._batches.append((x.clone(), None if expected is None else expected.clone()))
        self._n_rows += n_rows
        while self._n_rows > most:
            self._n_rows -= self._batches.popleft()[0].shape[0]

    def rows(self) -> tuple[Tensor | Contexts | None, Tensor | None]:
        """Those that intervals can be asked at, and their true means."""
        named, expected = self._columns
        if named is not None:
            return _without_gaps(named, expected)
        if not self._batches:
            return None, None
        x, means = zip(*self._batches, strict=True)
        expected = None if means[0] is None else torch.cat(means)
        dense, expected = _without_gaps(Contexts(torch.cat(x)), expected)
        return None if dense is None else dense.x, expected


def _without_gaps(
    contexts: Contexts, expected: Tensor | None
) -> tuple[Contexts | None, Tensor | None]:
    """A ranker's masked candidates may hold NaN, which ``act`` lets pass and intervals refuse.

    It scores each candidate alone, so those that are left can stand as one request.
    """
    has_candidates = contexts.x.ndim == 3
    if not has_candidates:
        return contexts, expected
    numbers = contexts.x if contexts.ids is None else contexts.by_choice()[1]
    is_whole = (numbers.abs() <= LARGEST).all(-1)
    if is_whole.all():
        return contexts, expected
    if not is_whole.any():
        return None, None
    ids, extra = (part if part is None else part[is_whole][None] for part in contexts[1:])
    whole = Contexts(contexts.x[is_whole][None], ids, extra)
    if expected is None or expected.shape != is_whole.shape:
        return whole, None
    return whole, expected[is_whole.to(expected.device)][None]

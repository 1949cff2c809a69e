"""Which arms cannot be told from another, and which have barely been tried."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.exploration.base import Standing
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.history.history import History
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.stack.stack import Stack

ROWS_PER_COEFFICIENT = 4
MOST_LEVERAGE = 0.5
MOST_ARMS = 32
PROBE_ROWS = 128
APART = 3.5
"""In deviations of a χ² with a degree of freedom for each coefficient of a line."""
LINK_FREEDOMS = 6.0
"""About how many more degrees of freedom a curve spends than a line."""
SIGNAL_SHARE, NOISE_SHARE = 0.3, 0.08
"""A squared gap is small within these shares of a fit's variance over rows, and of the noise."""
MARGIN_ERRORS = 3.0
GROWTH = 0.2
LENIENT_EVERY, LENIENCY = 3, 2.0
"""A starved arm stays misjudged. So at some checks, near misses among few are alike too."""
CAP_IN_DOUBT = 0.8
"""On every arm, while the leader pays nothing and may be the only one that does not."""
PULLS_PER_PULL = 32.0
"""Before the next update, an arm may be pulled about so many times for each time that it was."""
LARGEST_BATCH = 1024
"""A larger update may be a whole log, which says nothing of how soon the next will come."""


def cap(pulls: Any, batch_size: int) -> Any:
    """The most chance that an arm may get, where that is under 1."""
    return PULLS_PER_PULL * (pulls + 1) / min(max(batch_size, 1), LARGEST_BATCH)


class Standings(Component):
    """Two arms are alike if, over the latest rows, their fits differ by no more than their errors.

    The whole fits are compared, as two curves can differ much where their lines do not.
    """

    _group: Tensor
    _margin: Tensor
    _batch_size: NDArray[np.int64]
    _checks: NDArray[np.int64]
    _next_check: NDArray[np.int64]

    def __init__(self, n_arms: int) -> None:
        super().__init__()
        self._keep("batch_size", np.zeros((), np.int64))
        self._keep_per_arm("group", zeros(), n_arms)
        self._keep_per_arm("margin", zeros(), n_arms)
        self._keep("checks", np.zeros((), np.int64))
        self._keep("next_check", np.zeros((), np.int64))

    def now(self, history: History, doubts_leader: bool) -> Standing | None:
        """A ranker's candidates have none."""
        if len(self._group) == 1:
            return None
        caps = cap(history.rewards.totals()[0], self._batch_size.item()).clip(
            max=CAP_IN_DOUBT if doubts_leader else 1.0
        )
        return Standing(
            self._group.clone(), self._margin.clone(), from_host(caps, self._group.device)
        )

    def note_batch_size(self, rows: int) -> None:
        write(self._batch_size, rows)

    def check_when_due(self, stack: Stack, history: History, level: Tensor) -> None:
        rounds = history.rounds
        if rounds < self._next_check:
            return
        gap = min(GROWTH * rounds, history.forgetting.half_life)
        write(self._next_check, rounds + math.ceil(gap))
        write(self._group, 0.0)
        write(self._margin, 0.0)
        size = history.features.featurizer.n_features + 1
        telling = history.rewards.family.telling_rows(history.rewards.totals())
        arms = np.argsort(-telling.round(6), kind="stable")[:MOST_ARMS]
        arms = arms[telling[arms] + 1e-6 >= ROWS_PER_COEFFICIENT * size]
        if len(arms) > 1:
            known = from_host(arms, level.device)
            add(self._checks, 1)
            distance, error = _compared(stack, history, level, known, size)
            is_lenient = self._checks % LENIENT_EVERY == 0
            alike = distance < 1 + is_lenient * LENIENCY / (len(telling) - 1)
            write(self._group, _groups(alike).to(error), known)
            write(self._margin, MARGIN_ERRORS * error.where(alike, 0.0).amax(1), known)

    def _invariants(self) -> Invariants:
        yield "groups and margins are at least 0", (self._group >= 0) & (self._margin >= 0)


def _groups(alike: Tensor) -> Tensor:
    """From 1: the last arm that each is linked with, however indirectly; else 0."""
    numbers = torch.arange(1, len(alike) + 1, device=alike.device)
    group = numbers * alike.any(1)
    for _ in range(len(alike) - 1):
        group = group.maximum((alike * group).amax(1))
    return group


def _compared(
    stack: Stack, history: History, level: Tensor, arms: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    """For each pair: a distance, under 1 if they are alike, and the error of their gap."""
    snapshot = stack.snapshot(history, arms)
    posterior = stack.posterior(history, 0.0, arms)
    columns = snapshot.columns(history.replay.latest_numbers(PROBE_ROWS)[:, : size - 1])
    features = snapshot.design.features(columns)
    fitted = snapshot.predict(columns, level, features).fitted + level
    leverage = posterior.leverage(features)
    variance = leverage * posterior.arms.noise * (1 + snapshot.curve_weight * LINK_FREEDOMS / size)
    squared_gaps = (fitted[:, None] - fitted).square()
    squared_scores = squared_gaps / (variance[:, None] + variance)
    distance = squared_scores.mean(-1) / (1 + APART * math.sqrt(2 / size))
    # Under much noise any two arms pass that test for long, and to share would be dear.
    signal = fitted.var(-1)
    small = SIGNAL_SHARE * (signal[:, None] + signal) / 2 + NOISE_SHARE * posterior.arms.noise
    # Among many arms, some look close by chance.
    distance = distance.maximum(squared_gaps.mean(-1) / small * math.sqrt(len(history.pulls) - 1))
    # An arm that is known only in a corner of its own would be like any other.
    precision = snapshot.scale.family.slope(fitted)
    is_known = (leverage * precision).mean(-1) < MOST_LEVERAGE
    can_tell = (arms[:, None] != arms) & is_known[:, None] & is_known
    in_rewards = (snapshot.scale.slope(fitted).square() * variance).mean(-1)
    error = (in_rewards[:, None] + in_rewards).sqrt()
    return distance.where(can_tell & error.isfinite(), torch.inf), error

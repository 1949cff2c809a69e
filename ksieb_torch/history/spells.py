"""Noticing a spell in which every reward is the same, as when tracking breaks."""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.data.batch import Batch
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import write

SHORTEST_SPELL = 64
USUAL_RUNS = 40
"""A spell is longer than the shortest by so many of the stream's usual runs of equal rewards."""
FEWEST_TURNS = 32
TELLING_CHANGES = 20
"""After so many changes of reward, the run with which the stream opened is judged."""
LAST_ARM, TURNS, CHANGES, ROWS = range(4)
SHORTEST_OPENING = SHORTEST_SPELL + USUAL_RUNS


class Run(NamedTuple):
    reward: float
    rows: int


def is_long(rows: int, changes: int, rounds: int, pays_best: bool = False) -> bool:
    """Whether a run is too long for a stream whose reward had so many changes in so many rounds.

    A run of the best reward is no fault.
    """
    if pays_best or changes < TELLING_CHANGES:
        return False
    return rows > SHORTEST_SPELL + USUAL_RUNS * rounds / changes


class Spells(Component):
    """A long run is a spell once it has some *turns*: rows whose arm is not the last row's.

    So one arm that has stopped paying is no spell, and is learned. A ranker's rows are all turns.
    """

    _reward: NDArray[np.float64]
    _run: NDArray[np.int64]
    """The last arm, the run's turns, how often the reward has changed, and the run's rows."""
    _opening: NDArray[np.int64]
    """The turns and the rows of the updates before the first change, until they are judged."""

    def __init__(self) -> None:
        super().__init__()
        self._keep("reward", np.zeros(()))
        self._keep("run", np.zeros(4, np.int64))
        self._keep("opening", np.zeros(2, np.int64))

    @property
    def latest_run(self) -> Run:
        return Run(self._reward.item(), self._run.item(ROWS))

    @property
    def changes_until_judged(self) -> int:
        """Which the changes must stay below."""
        return TELLING_CHANGES if self._opening[0] > SHORTEST_OPENING else sys.maxsize

    def record(self, batch: Batch, n_arms: int) -> None:
        arm, turns, changes, rows = self._run.tolist()
        before = self._reward if rows else batch.reward[0]
        changed = np.flatnonzero(np.diff(batch.reward, prepend=before))
        is_turn = (np.diff(batch.arm, prepend=arm) != 0) | (n_arms == 1)
        if len(changed):
            if not changes:
                write(self._opening, (turns, rows))
            is_turn = is_turn[changed[-1] :]
            turns = rows = 0
        run = batch.arm[-1], turns + is_turn.sum(), changes + len(changed), rows + len(is_turn)
        write(self._run, run)
        write(self._reward, batch.reward[-1])

    def run_is_long(self, rounds: int, best_reward: float) -> bool:
        """``rounds`` are those that have been learned."""
        _, _, changes, rows = self._run.tolist()
        return is_long(rows, changes, rounds, self._reward.item() >= best_reward)

    @property
    def run_spans_arms(self) -> bool:
        return bool(self._run[TURNS] >= FEWEST_TURNS)

    def judge_opening(self, rounds: int) -> int:
        """Once, when the time has come: how many of these first ``rounds`` were a spell."""
        changes = self._run.item(CHANGES)
        if changes < self.changes_until_judged:
            return 0
        turns, rows = self._opening.tolist()
        write(self._opening, 0)
        return rows if is_long(turns, changes, rounds - rows) else 0

    def _invariants(self) -> Invariants:
        yield "a run has no more turns than rows", self._run[TURNS] <= self._run[ROWS]

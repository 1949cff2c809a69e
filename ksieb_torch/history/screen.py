"""Keeping accidents in the rewards from being learned."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.tensors import to_host
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records, record_width
from ksieb_torch.history.spells import Run, Spells
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, replace

FACTOR_PER_WITNESS = 10.0
MOST_WITNESSES = 12
FEWEST_OTHERS = 5
EARLY_ROUNDS = 4096
"""Until then, a reward that was learned before it could be judged is taken back."""


class WildReward(NamedTuple):
    arm: int
    reward: float
    round: int


class _Verdict(NamedTuple):
    """Which rewards are wild."""

    of_each: NDArray[np.bool_]
    """Of those that wait, and then of the new ones."""
    of_held: bool
    """Whether any that has been learned is."""


class Screen(Component):
    """A wild reward waits here, unlearned, until enough like it show that it is no accident.

    Rows of a spell are passed over for good. The history counts neither kind among its rounds.
    """

    _passed: NDArray[np.int64]
    """How many of each arm's rows have not been learned."""
    _has_acted: NDArray[np.int64]
    _records: Tensor
    """Of the rows that wait, with the propensity in the place of the weight."""
    _ids: Tensor
    _extra: Tensor

    def __init__(self, n_features: int, n_arms: int, n_ids: int = 0, n_extra: int = 0) -> None:
        super().__init__()
        self.spells = Spells()
        self._keep_per_arm("passed", np.zeros((), np.int64), n_arms)
        self._keep("has_acted", np.zeros((), np.int64))
        self._keep("records", zeros(0, record_width(n_features)), holds_rows=True)
        self._keep("ids", zeros(0, n_ids).long(), holds_rows=True)
        self._keep("extra", zeros(0, n_extra), holds_rows=True)

    @property
    def passed(self) -> NDArray[np.int64]:
        return self._passed.copy()

    @property
    def n_passed(self) -> int:
        return self._passed.sum().item()

    @property
    def has_acted(self) -> bool:
        """If so, the history numbers its rows otherwise than the policy does."""
        return bool(self._has_acted)

    def wild_rewards(self) -> list[WildReward]:
        if not len(self._records):
            return []
        records = Records(self._records.cpu())
        columns = records.arm.long(), records.reward, records.round.long()
        return [WildReward(*row) for row in zip(*(one.tolist() for one in columns), strict=True)]

    def spell(self, history: History) -> Run | None:
        """The one that the stream is in, if any."""
        is_in_spell = self.is_in_long_run(history) and self.spells.run_spans_arms
        return self.spells.latest_run if is_in_spell else None

    def is_in_long_run(self, history: History) -> bool:
        return self.spells.run_is_long(history.rounds, history.rewards.range()[1])

    def goes_on_with_spell(self, history: History, batch: Batch) -> bool:
        """Whether :meth:`is_spell` is sure to hold, once this batch is recorded."""
        spell = self.spell(history)
        return spell is not None and bool((batch.reward == spell.reward).all())

    def is_spell(self, history: History, batch: Batch) -> bool:
        """Whether all of the batch that was last recorded lies in one."""
        spell = self.spell(history)
        return spell is not None and spell.rows >= len(batch.arm)

    def pass_over(self, counts: NDArray[np.int64]) -> None:
        """So many more of each arm's rows."""
        add(self._passed, counts)
        add(self._has_acted, 1 - self._has_acted)

    def holds_a_wild_reward(self, history: History, batch: Batch) -> bool:
        """Whether the history does, now that this batch shows more of what is usual."""
        return self._judge(history, batch.reward).of_held

    def is_clear(self, history: History, reward: NDArray[np.float64]) -> bool:
        """Whether no reward waits, and none that is held or among these is wild."""
        verdict = self._judge(history, reward)
        return not (len(self._records) or verdict.of_held or verdict.of_each.any())

    def admitted(self, history: History, batch: Batch, rounds: int) -> Batch:
        """The batch without its wild rewards, and with any that waited and no longer are."""
        waiting = Records(self._records)
        is_wild = self._judge(history, batch.reward).of_each
        if not (is_wild.any() or len(self._records)):
            return batch
        new = Records.of(
            batch, batch.propensity, rounds + np.arange(len(batch.arm)), 0 * batch.x[:, 0]
        )
        records = Records(torch.cat([waiting.table, new.table]))
        ids, extra = torch.cat([self._ids, batch.ids]), torch.cat([self._extra, batch.extra])
        both = records.as_batch(ids, extra, to_host(records.weight))
        self.pass_over(self._by_arm(both.arm[is_wild]) - self._by_arm(both.arm[: len(self._ids)]))
        self._hold(torch.from_numpy(is_wild).to(ids.device), records.table, ids, extra)
        return both.part(np.flatnonzero(~is_wild))

    def erase(self, place: int, ids: Tensor) -> None:
        self._hold(~torch.isin(self._ids[:, place], ids), self._records, self._ids, self._extra)

    def _judge(self, history: History, reward: NDArray[np.float64]) -> _Verdict:
        new = np.concatenate([to_host(Records(self._records).reward), reward])
        if history.rounds <= EARLY_ROUNDS and history.replay.holds_all:
            is_wild = are_wild(np.concatenate([new, history.replay.rewards()]))
            return _Verdict(is_wild[: len(new)], bool(is_wild[len(new) :].any()))
        # Rare large orders may have been evicted, and the range remembers them.
        low, high = history.rewards.range()
        is_wild = are_wild(np.concatenate([new, [low, high] * FEWEST_OTHERS]), (low + high) / 2)
        return _Verdict(is_wild[: len(new)], False)

    def _hold(self, marked: Tensor, *tables: Tensor) -> None:
        for name, table in zip(("_records", "_ids", "_extra"), tables, strict=True):
            with torch.inference_mode(False):
                replace(self, name, table[marked].clone())

    def _by_arm(self, arm: NDArray[np.int64]) -> NDArray[np.int64]:
        return np.bincount(arm, minlength=len(self._passed))

    def _invariants(self) -> Invariants:
        records = Records(self._records)
        yield "every row has its ids", len(self._ids) == len(self._extra) == len(self._records)
        yield "each row is of an arm", (records.arm >= 0) & (records.arm < len(self._passed))
        yield "each row was passed over", self._by_arm(to_host(records.arm.long())) <= self._passed
        yield "propensities are chances", (records.weight > 0) & (records.weight <= 1)
        yield "weights and positions are in range", records.sample_weight > 0
        yield "positions are at least 0", records.position >= 0


def are_wild(rewards: NDArray[np.float64], centre: float | None = None) -> NDArray[np.bool_]:
    """The ``m`` furthest from the median are, if they lie ``10^m`` times as far as any other."""
    distance = np.abs(rewards - (np.median(rewards) if centre is None else centre))
    furthest = np.sort(distance[distance > 0])[::-1][: MOST_WITNESSES + FEWEST_OTHERS]
    m = np.arange(1, len(furthest) - FEWEST_OTHERS + 1)
    apart = m[furthest[m - 1] > FACTOR_PER_WITNESS**m * furthest[m]]
    return distance > (furthest[apart[-1]] if len(apart) else np.inf)

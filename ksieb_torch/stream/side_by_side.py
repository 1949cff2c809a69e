"""Many seeds of one policy, played at once as tensors with a leading axis of runs."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ksieb_torch.baselines import LinTS, LinUCB, Uniform
from ksieb_torch.functional.checks import Check, Deferred, wait
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.policy.limits import memory_limit
from ksieb_torch.policy.runs import Run, Runs
from ksieb_torch.stream.ahead import is_unchanged
from ksieb_torch.stream.history import History
from ksieb_torch.stream.simulation import BLOCK, Simulation
from ksieb_torch.stream.table import LabelledTable

MOST_BYTES_ON_CPU = 2**30
"""Larger parts would be no faster."""
KINDS = (KSiege, LinTS, LinUCB, Uniform)
"""A subclass may decide in its own way, so it plays alone."""

Maker = Callable[[int], tuple[Any, Any]]
"""From a seed to a new policy and its world."""


class _Entry(NamedTuple):
    seed: int
    run: Run
    world: Simulation | LabelledTable


def run_of(policy: Any, world: Any) -> Run | None:
    """``None`` if this policy has to play this world alone."""
    if type(policy) not in KINDS or not {"act", "update"}.isdisjoint(vars(policy)):
        return None
    if not (isinstance(world, Simulation | LabelledTable) and is_unchanged(world)):
        return None
    run = policy.as_run()
    fits = run and (run.n_features, run.n_arms) == (world.n_features, world.n_arms)
    return run if fits else None


class SideBySide(NamedTuple):
    """``on_rounds`` is told of every so many rounds played, summed over the runs."""

    make: Maker
    rounds: int
    batch_size: int = 1
    device: torch.device = torch.device("cpu")
    on_rounds: Callable[[int], object] = lambda count: None

    def histories(self, seeds: Iterable[int]) -> Iterator[tuple[int, History]]:
        """What :func:`play` would give. A seed that cannot be played in this way is left out."""
        for part in self._parts(seeds):
            shortcuts = Deferred(len(part), self.device)
            histories = self._play(part, shortcuts, self.on_rounds)
            sound = dict(zip((entry.seed for entry in part), shortcuts.sound.tolist(), strict=True))
            yield from (pair for pair in histories if sound[pair[0]])
            # Collinear features, say, need steps for which the host must ask the device.
            for again in self._parts(seed for seed in sound if not sound[seed]):
                yield from self._play(again, wait, lambda count: self.on_rounds(0))

    def _parts(self, seeds: Iterable[int]) -> Iterator[list[_Entry]]:
        """Runs of one recipe, as many as fit in memory."""
        part: list[_Entry] = []
        room = budget = _budget(self.device)
        for seed in seeds:
            policy, world = self.make(seed)
            if (run := run_of(policy, world)) is None:
                continue
            entry = _Entry(seed, run, world)
            size = self._bytes(entry, part[0].world if part else None)
            if part and (size > room or _kind(entry) != _kind(part[0])):
                yield part
                part, room = [], budget
            part.append(entry)
            room -= size
        if part:
            yield part

    def _bytes(self, entry: _Entry, other: Simulation | LabelledTable | None) -> int:
        _, run, world = entry
        rows = 3 * max(BLOCK, self.batch_size) * (run.n_features + 2 * run.n_arms + 4)
        size = run.model.bytes_for(self.rounds, self.batch_size) + 8 * (rows + 8 * self.rounds)
        if isinstance(world, LabelledTable):
            shares = isinstance(other, LabelledTable) and other.x.data_ptr() == world.x.data_ptr()
            size += 24 * len(world) + (0 if shares else world.x.nbytes)
        return size

    def _play(
        self, part: Sequence[_Entry], check: Check, on_rounds: Callable[[int], object]
    ) -> list[tuple[int, History]]:
        """Of the runs whose state stays finite."""
        worlds = [entry.world for entry in part]
        runs = Runs([entry.run for entry in part], self.device, check)
        length = self.batch_size * max(BLOCK // self.batch_size, 1)
        stretches = []
        with torch.inference_mode():
            for start in range(0, self.rounds, length):
                span = slice(start, min(start + length, self.rounds))
                stretches.append(self._play_stretch(runs, worlds, span, on_rounds))
        arm, propensity, reward, regret = (
            torch.cat(column, 1).cpu() for column in zip(*stretches, strict=True)
        )
        numbers = torch.arange(self.rounds, device="cpu")
        knows_regret = isinstance(worlds[0], Simulation)
        finite = (runs.is_finite().cpu() & reward.isfinite().all(1)).tolist()
        rows = zip(
            arm, propensity, reward, regret if knows_regret else [None] * len(arm), strict=True
        )
        return [
            (entry.seed, History(numbers, *row))
            for entry, row, is_finite in zip(part, rows, finite, strict=True)
            if is_finite
        ]

    def _play_stretch(
        self, runs: Runs, worlds: Sequence[Any], span: slice, on_rounds: Callable[[int], object]
    ) -> tuple[Tensor, ...]:
        def gathered(method: str) -> Tensor:
            rows = torch.stack([getattr(world, method)(span) for world in worlds])
            return rows.to(self.device, non_blocking=rows.is_cpu).double()

        paid = gathered("all_rewards")
        means = gathered("expected_rewards") if isinstance(worlds[0], Simulation) else paid
        decisions = []
        for decision in runs.play(gathered("contexts"), paid, self.batch_size):
            decisions.append(decision)
            on_rounds(decision[0].numel())
        arm, propensity = (torch.cat(column, 1) for column in zip(*decisions, strict=True))
        reward, mean = (table.gather(2, arm[..., None])[..., 0] for table in (paid, means))
        return arm, propensity, reward, means.amax(2) - mean


def _kind(entry: _Entry) -> object:
    return entry.run.recipe, entry.run.n_features, entry.run.n_arms, type(entry.world)


def _budget(device: torch.device) -> int:
    """The worlds' rows are drawn on the host, so its memory counts too."""
    if device.type == "cuda":
        return min(torch.cuda.mem_get_info(device)[0] // 2, memory_limit() // 2)
    return min(MOST_BYTES_ON_CPU, memory_limit() // 8)

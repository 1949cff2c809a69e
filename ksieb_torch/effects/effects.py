"""Learning the effects: their weights by filtering, and their priors from the weights."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.columns import ID, Column
from ksieb_torch.effects.layout import Layout, code, key
from ksieb_torch.effects.snapshot import EffectsSnapshot, FrozenTable
from ksieb_torch.effects.standardiser import Standardiser
from ksieb_torch.effects.table import EffectTable, Entries
from ksieb_torch.effects.variances import likeliest_variances
from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.tensors import WORKSPACE, from_host, to_host
from ksieb_torch.history.history import History
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.stack import Normal

GROWTH = 0.5
"""At most, between refits. They also come whenever the stack's do."""
READ_PER_ROUND = 8
EARLY_ROUNDS = 256
"""Until then the rounds double between refits."""
MEASURED_ROUNDS = 2048
MEASURED_ROWS = 1024
KEPT_AT_REFIT = 0.8
"""Of the sums behind the noise, since early rows were predicted under poor priors."""
PAIRS_PER_ID = 4
"""A cross of two id columns may hold so many times ``max_ids`` weights."""
KEPT_AT_EVICTION = 0.85


class Effects(Component):
    """Every weight is an independent Gaussian, with one prior for each term."""

    _prior: Tensor
    _noise: NDArray[np.float64]
    _attenuation: NDArray[np.float64]
    _sums: NDArray[np.float64]
    _counts: NDArray[np.int64]
    """How many weights each term holds."""
    _arrivals: NDArray[np.int64]
    """How many it has ever added."""
    _next_refit: NDArray[np.int64]

    def __init__(self, layout: Layout, max_ids: int) -> None:
        super().__init__()
        self.layout = layout
        self._max_ids = max_ids
        self.table = EffectTable()
        self.standardiser = Standardiser(layout.columns, layout.n_numbers)
        self._guess = np.array([(term.mean, term.variance) for term in layout.terms])
        self._keep("prior", zeros(1) + torch.from_numpy(self._guess))
        self._keep("noise", np.zeros(()))
        self._keep("attenuation", np.zeros(()))
        self._keep("sums", np.zeros(3), decay=1)
        self._keep("counts", np.zeros(len(layout.terms), np.int64))
        self._keep("arrivals", np.zeros(len(layout.terms), np.int64))
        self._keep("next_refit", np.zeros((), np.int64))

    @property
    def refit_round(self) -> int:
        return self._next_refit.item()

    @property
    def information(self) -> float:
        """The precision of all the rows learned."""
        return self._sums.item(2)

    @property
    def rows_at_once(self) -> int:
        return max(WORKSPACE // len(self.layout.arrays[-1]), 1)

    def tallies(self) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """For each term, how many weights it holds, and how many it has ever added."""
        return self._counts.copy(), self._arrivals.copy()

    def limits(self, n_arms: int) -> NDArray[np.int64]:
        """How many weights each term may hold."""
        arm = self.layout.columns.arm if self.layout.columns.has_arms else None
        limits = []
        for term in self.layout.terms:
            n_ids = sum(one is not None and one.kind == ID for one in (term.left, term.right))
            each = n_arms if arm and term.right == arm else PAIRS_PER_ID if n_ids == 2 else 1
            limits.append(len(term.places) * (each * self._max_ids if n_ids else 1))
        return np.array([min(limit, 2**62) for limit in limits], np.int64)

    def snapshot(self, *, frozen: bool = False) -> EffectsSnapshot:
        device = self._prior.device
        return EffectsSnapshot(
            self.layout.wiring(device),
            *self.standardiser.units(),
            prior=self._prior.clone(),
            noise=from_host(self._noise.copy(), device),
            attenuation=from_host(self._attenuation.copy(), device),
            table=FrozenTable(*self.table.by_key()) if frozen else self.table,
        )

    def learn(
        self,
        batch: Batch,
        stack: Normal,
        history: History,
        bias: PositionBias | None,
        filter_rows: Callable[..., None],
    ) -> None:
        """``stack`` is what that predicted for the rows, with its variance over its own noise."""
        if not self._noise:
            return
        snapshot = self.snapshot()
        wiring = snapshot.wiring
        z = wiring.multipliers((batch.numbers - snapshot.centre) * snapshot.inverse_scale)
        left, right = wiring.codes(batch.ids)
        keys = key(left, right)
        self._add_new(keys, left, right, used=z != 0)
        slots, place = self.table.index().find(keys).unique(return_inverse=True)

        # A filter takes one row after another, which a GPU cannot speed up. No id leaves it.
        scale = history.rewards.scale()
        rows = _filter_inputs(batch, stack, scale, history, bias)
        evidence = to_host(self.table.inflated_evidence(slots)).copy()
        arrays = (
            np.array(to_host(one), order="C") for one in (place, z, self._prior[wiring.term], rows)
        )
        sums = np.zeros(3)
        filter_rows(evidence, *arrays, scale.family.known_noise, self.table.inflated_by, sums)
        self.table.set_inflated_evidence(slots, from_host(evidence, slots.device))
        add(self._sums, sums)
        self._evict(self.limits(len(history.pulls)))
        # So that the next few rows, if they are like these, find room.
        self.table.reserve(len(wiring.term))

    def refit(self, batch: Batch, history: History) -> None:
        """Before ``batch`` is learned, whose rewards ``history`` has already."""
        rounds = history.rounds + len(batch.arm)
        is_late = history.rounds > MEASURED_ROUNDS
        if not (is_late and self.standardiser.knows_every_number):
            latest = history.replay.latest_numbers(MEASURED_ROWS)
            numbers = torch.cat([latest, batch.numbers[:MEASURED_ROWS]])
            self.standardiser.measure(numbers, only_new=is_late)
        if spread := history.rewards.spread():
            family = history.rewards.family
            weight, squares = self._sums[:2].tolist()
            write(self._noise, 1.0 if family.known_noise else (squares + spread**2) / (weight + 1))
            write(self._attenuation, math.pi / 8 * family.known_noise)
            write(self._sums, KEPT_AT_REFIT * self._sums[:2], slice(2))
            self._refit_priors(unit=family.units(0.0, spread)[1])
        # Under forgetting refits keep coming, but no faster than the table can be read.
        gap = rounds if rounds < EARLY_ROUNDS else GROWTH * rounds
        gap = min(gap, max(history.forgetting.half_life, self.table.n_weights / READ_PER_ROUND))
        write(self._next_refit, rounds + math.ceil(gap))
        # Growing the table later would cost a slow update of its own.
        self.table.leave_room()

    def change_family(self, precision: float, size: float) -> None:
        """A row now has ``precision`` times its old one, and a weight ``size`` times its own."""
        self.table.rescale(precision, precision * size)
        write(self._prior, self._prior * self._prior.new_tensor([size, 1 / precision]))
        write(self._sums, self._sums * (precision, (precision * size) ** 2, precision))

    def erase(self, column: Column, ids: Tensor) -> None:
        codes = code(ids, self.layout.number_of(column))
        entries = self.table.entries()
        self._remove(entries, torch.isin(entries.left, codes) | torch.isin(entries.right, codes))

    def _invariants(self) -> Invariants:
        yield "the prior's variances are above 0", self._prior[:, 1] > 0
        yield "the noise is at least 0", self._noise >= 0 and self._attenuation >= 0
        yield "the sums are at least 0", self._sums >= 0
        entries = self.table.entries()
        yield "each weight is of known columns", self.layout.knows(torch.cat(entries[:2]))
        term = self.layout.term_of(entries.left, entries.right)
        yield "each term has counted its weights", self._count(term) == self._counts

    def _add_new(self, keys: Tensor, left: Tensor, right: Tensor, used: Tensor) -> None:
        """In the order in which they first come."""
        new = (used & (self.table.index().find(keys) == 0)).flatten().nonzero()[:, 0]
        ordered, order = keys.flatten()[new].sort(stable=True)
        is_first = torch.cat([used.new_ones(min(len(new), 1)), ordered[1:] != ordered[:-1]])
        new = new[order[is_first].sort().values]
        if len(new):
            left, right = left.flatten()[new], right.flatten()[new]
            self.table.append(key(left, right), left)
            counts = self._count(self.layout.term_of(left, right))
            add(self._counts, counts)
            add(self._arrivals, counts)

    def _evict(self, limits: NDArray[np.int64]) -> None:
        """A term that is full lets go of the weights that know least, and the oldest of equals."""
        if not (self._counts > limits).any():
            return
        entries = self.table.entries()
        term = self.layout.term_of(entries.left, entries.right)
        marked = torch.zeros_like(term, dtype=torch.bool)
        for t in np.flatnonzero(self._counts > limits).tolist():
            own = (term == t).nonzero()[:, 0]
            # In single precision, so that rounding does not choose.
            least_first = entries.precision[own].float().sort(stable=True).indices
            marked[own[least_first[: len(own) - math.ceil(KEPT_AT_EVICTION * limits[t])]]] = True
        self._remove(entries, marked)

    def _remove(self, entries: Entries, marked: Tensor) -> None:
        term = self.layout.term_of(entries.left[marked], entries.right[marked])
        add(self._counts, -self._count(term))
        self.table.remove(marked)

    def _refit_priors(self, unit: float) -> None:
        """``unit`` is the size of a fitted value."""
        entries = self.table.entries()
        noise = self._noise.item()
        term = self.layout.term_of(entries.left, entries.right)
        mean, guess = from_host(self._guess, term.device).unbind(1)
        learns = from_host(
            np.array([one.learns_variance for one in self.layout.terms]), term.device
        )
        squared_pull = entries.pull.square() / noise
        learned = likeliest_variances(
            term, entries.precision, squared_pull, self._prior[:, 1], guess
        )
        variance = torch.where(learns, learned, guess * unit**2 / noise)
        write(self._prior, torch.stack([mean * unit, variance], 1))

    def _count(self, term: Tensor) -> NDArray[np.int64]:
        return np.bincount(to_host(term), minlength=len(self._counts))


def _filter_inputs(
    batch: Batch, stack: Normal, scale: RewardScale, history: History, bias: PositionBias | None
) -> Tensor:
    device = batch.x.device
    y = scale.y(from_host(batch.reward, device))
    shown = bias.at(from_host(batch.position, device)) if bias else PositionBias.none(y)
    weight = from_host(batch.sample_weight, device) * history.features.bounds().robustness(batch.x)
    return torch.stack([*stack, shown.as_if_first(y), weight, shown.factor], 1)

"""The effects and their table, as kernels take them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.backend.kernels.arrays import array
from ksieb_torch.compiled import effects as kernels
from ksieb_torch.compiled import views
from ksieb_torch.effects.effects import Effects
from ksieb_torch.effects.snapshot import EffectsSnapshot, FrozenTable

PLACES_PER_KEY = 1.5


class HashIndex:
    """Open addressing, at 6 bytes for each slot of the table."""

    def __init__(self, keys: Tensor) -> None:
        self.keys = keys
        self.places = np.zeros(int(PLACES_PER_KEY * len(keys)) + 1, np.int32)
        self.covered = np.ones((), np.int64)

    def cover(self, size: int) -> None:
        if size != self.covered:
            kernels.cover(self.places, self.keys.numpy(), self.covered, size)

    def find(self, wanted: Tensor) -> Tensor:
        slots = np.empty(wanted.shape, np.int64)
        kernels.find(self.places, self.keys.numpy(), array(wanted).ravel(), slots.ravel())
        return torch.from_numpy(slots)


class _Table(NamedTuple):
    left: Any
    evidence: Any
    size: Any


class _Tallies(NamedTuple):
    sums: Any
    counts: Any
    arrivals: Any


def live_effects(effects: Effects | None, n_arms: int, optimism: float) -> views.Effects:
    """On the state's own memory."""
    if effects is None:
        return NO_EFFECTS
    index = effects.table.index()
    assert isinstance(index, HashIndex)
    table = effects.table.views(_Table)
    snapshot = effects.snapshot()
    weighing = _weighing(snapshot, index, table.evidence, effects.table.inflated_by, optimism)
    term = array(snapshot.wiring.term)
    limits = effects.limits(n_arms)
    tallies = effects.views(_Tallies)
    return views.Effects(weighing, term, table.left, table.size, index.covered, limits, *tallies)


def frozen_weighing(snapshot: EffectsSnapshot, optimism: float) -> views.Weighing:
    """On the actor's own memory, which is large and never written to."""
    table = snapshot.table
    assert isinstance(table, FrozenTable)
    index = HashIndex(table.keys)
    index.cover(len(table.keys))
    return _weighing(snapshot, index, array(table.evidence), 1.0, optimism)


def _weighing(
    snapshot: EffectsSnapshot, index: HashIndex, evidence: Any, inflation: float, optimism: float
) -> views.Weighing:
    wiring = snapshot.wiring
    return views.Weighing(
        column=array(wiring.column),
        left=array(wiring.left),
        right=array(wiring.right),
        differs=array(wiring.differs),
        centre=array(snapshot.centre),
        inverse_scale=array(snapshot.inverse_scale),
        prior=array(snapshot.prior[wiring.term]),
        noise=float(snapshot.noise),
        attenuation=float(snapshot.attenuation),
        optimism=float(optimism),
        places=index.places,
        keys=index.keys.numpy(),
        evidence=evidence,
        inflation=inflation,
    )


def _no_effects() -> views.Effects:
    counts, floats, pairs = np.zeros(0, np.int64), np.zeros(0), np.zeros((0, 2))
    count, places = np.zeros((), np.int64), np.zeros(0, np.int32)
    wiring = counts, counts, counts, counts
    weighing = views.Weighing(
        *wiring, floats, floats, pairs, 0.0, 0.0, 0.0, places, counts, pairs, 1.0
    )
    return views.Effects(weighing, counts, counts, count, count, counts, floats, counts, counts)


NO_EFFECTS = _no_effects()

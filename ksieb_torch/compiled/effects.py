"""Twins of ``effects``. Its hash and its filter are compiled as they are."""

import math

import numpy as np

from ksieb_torch.compiled import constants
from ksieb_torch.compiled.acting import all_finite
from ksieb_torch.compiled.constants import COLUMN_BITS, LARGEST_MULTIPLIER, LEADING
from ksieb_torch.compiled.history import mix
from ksieb_torch.compiled.jit import entry, inlined, inner, leaf
from ksieb_torch.compiled.lanes import Counts, Floats, shaped
from ksieb_torch.compiled.views import Effects, Model, Rows, Weighing

_filter_rows = leaf(constants.filter_rows)


@inlined
def _probe(places: Counts, keys: Counts, key: int) -> int:
    """The place, by linear probing, that holds the key's slot, or else is free for it."""
    place = (((key >> 33) & 0x7FFFFFFF) * len(places)) >> 31
    while places[place] and keys[places[place]] != key:
        place = place + 1 if place + 1 < len(places) else 0
    return place


@entry
def cover(places: Counts, keys: Counts, covered: Counts, size: int) -> None:
    for slot in range(covered[()], size):
        places[_probe(places, keys, keys[slot])] = slot
    covered[()] = size


@entry
def find(places: Counts, keys: Counts, wanted: Counts, slots: Counts) -> None:
    for k in range(len(wanted)):
        slots[k] = places[_probe(places, keys, wanted[k])]


@entry
def filter_rows(
    evidence: Floats,
    slots: Counts,
    multipliers: Floats,
    prior: Floats,
    rows: Floats,
    is_binary: bool,
    inflation: float,
    sums: Floats,
) -> None:
    _filter_rows(evidence, slots, multipliers, prior, rows, is_binary, inflation, sums)


@leaf
def _read_inputs(
    weighing: Weighing, ids: Counts, numbers: Floats, codes: Counts, values: Floats
) -> None:
    """Twin of ``Wiring.codes`` and ``Wiring.multipliers``, before the inputs are paired."""
    for k in range(len(codes)):
        j = k - 1 - len(ids)
        raw = 0 if k == 0 else ids[k - 1] if j < 0 else j
        codes[k] = mix(raw) & ~COLUMN_BITS | weighing.column[k]
        values[k] = 1.0
        if j >= 0:
            z = (numbers[j] - weighing.centre[j]) * weighing.inverse_scale[j]
            values[k] = z / math.sqrt(1 + (z / LARGEST_MULTIPLIER) ** 2) if z else 0.0


@inner
def _predict(
    weighing: Weighing, ids: Counts, numbers: Floats, slots: Counts, z: Floats, offsets: Floats
) -> None:
    """``slots`` and ``z`` are left with each row's, or if they have one row, with the last's."""
    codes = np.empty(len(weighing.column), np.int64)
    values = np.empty(len(weighing.column))
    for row in range(len(ids)):
        _read_inputs(weighing, ids[row], numbers[row], codes, values)
        own = min(row, len(slots) - 1)
        mean = variance = between = 0.0
        for j in range(len(weighing.left)):
            left, right = weighing.left[j], weighing.right[j]
            multiplier = z[own, j] = values[left] * values[right]
            if multiplier:
                place = _probe(weighing.places, weighing.keys, mix(codes[left]) ^ codes[right])
                slot = slots[own, j] = weighing.places[place]
                prior_mean, prior_variance = weighing.prior[j, 0], weighing.prior[j, 1]
                v = 1 / (1 / prior_variance + weighing.evidence[slot, 0] / weighing.inflation)
                pull = weighing.evidence[slot, 1] / weighing.inflation
                mean += multiplier * v * (pull + prior_mean / prior_variance)
                variance += multiplier * multiplier * v
                between += multiplier * multiplier * v * weighing.differs[j]
        mean /= math.sqrt(1 + weighing.attenuation * weighing.noise * variance)
        bonus = weighing.optimism * math.sqrt(weighing.noise * between)
        offsets[0, row] = mean if weighing.noise else 0.0
        offsets[1, row] = bonus if weighing.noise else LEADING * mean


@entry
def predict(weighing: Weighing, ids: Counts, numbers: Floats, offsets: Floats) -> bool:
    """Twin of ``EffectsSnapshot.of_rows``: each mean and bonus. Returns whether all is finite."""
    shape = 1, len(weighing.left)
    _predict(weighing, ids, numbers, np.empty(shape, np.int64), np.empty(shape), offsets)
    return all_finite(shaped(numbers, (numbers.size,)))


@inner
def find_offsets(effects: Effects, rows: Rows, slots: Counts, z: Floats) -> bool:
    """Returns whether the table, and each term, has room for the weights that are new."""
    offsets = np.empty((2, len(slots)))
    _predict(effects.weighing, rows.ids, rows.x, slots, z, offsets)
    counts = effects.counts.copy()
    size = effects.size[()]
    for row in range(len(slots)):
        rows.offset[row] = offsets[0, row]
        for j in range(slots.shape[1]):
            if effects.weighing.noise and z[row, j] and not slots[row, j]:
                term = effects.term[j]
                size += 1
                counts[term] += 1
                if counts[term] > effects.limits[term] or size > len(effects.left):
                    return False
    return True


@inner
def learn(effects: Effects, model: Model, rows: Rows, slots: Counts, z: Floats) -> None:
    """Twin of ``Effects.learn``, after :func:`find_offsets` and the stack."""
    weighing = effects.weighing
    options = model.options
    codes = np.empty(len(weighing.column), np.int64)
    values = np.empty(len(weighing.column))
    inputs = np.empty((len(slots), 5))
    for row in range(len(slots)):
        _read_inputs(weighing, rows.ids[row], rows.x[row], codes, values)
        for j in range(slots.shape[1]):
            if z[row, j] and not slots[row, j]:
                slots[row, j] = _slot_for(
                    effects, j, codes[weighing.left[j]], codes[weighing.right[j]]
                )
        position = rows.position[row]
        factor = model.positions.factor[position] if position else 1.0
        lift = model.positions.lift[position] if position else 0.0
        inputs[row, 0] = rows.fitted[row] + model.level.now[()]
        inputs[row, 1] = rows.leverage[row]
        inputs[row, 2] = ((rows.reward[row] - options.origin) / options.span - lift) / factor
        inputs[row, 3] = rows.sample_weight[row] * rows.robustness[row]
        inputs[row, 4] = factor
    is_binary = options.is_binary != 0
    evidence = weighing.evidence
    _filter_rows(
        evidence, slots, z, weighing.prior, inputs, is_binary, weighing.inflation, effects.sums
    )


@leaf
def _slot_for(effects: Effects, j: int, left: int, right: int) -> int:
    """A new one, unless an earlier row of the batch has made it."""
    weighing = effects.weighing
    key = mix(left) ^ right
    place = _probe(weighing.places, weighing.keys, key)
    if not weighing.places[place]:
        slot = weighing.places[place] = effects.size[()]
        weighing.keys[slot] = key
        effects.left[slot] = left
        effects.size[()] = effects.covered[()] = slot + 1
        effects.counts[effects.term[j]] += 1
        effects.arrivals[effects.term[j]] += 1
    return weighing.places[place]

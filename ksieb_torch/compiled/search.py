"""The search for an arm's direction and link: the twin of ``stack.search.Search``."""

import math
from typing import NamedTuple

import numpy as np

from ksieb_torch.compiled.algebra import (
    ROWS_PER_SUM,
    add_cross_products,
    add_products,
    dot,
    factorize,
    take,
)
from ksieb_torch.compiled.constants import (
    FREE,
    INDEX,
    INTERCEPT,
    LEAST_GAIN,
    LINK,
    LOOSEST,
    LOOSEST_ON_LOGITS,
    MAX_HALVINGS,
    N_LANDMARKS,
    SAME_START_DEGREES,
    STIFFEST,
)
from ksieb_torch.compiled.features import link_features, weigh
from ksieb_torch.compiled.jit import entry, inner, leaf
from ksieb_torch.compiled.lanes import (
    WIDTH,
    Floats,
    larger,
    load,
    panels,
    panels_for,
    splat,
    sqrt,
    store,
)

EVIDENCE = LINK
RIDGE = LINK + 1
LOSS = LINK + 2
"""A ``LinkFit`` is one array here: its coefficients, and then these."""


class Sums(NamedTuple):
    """What stands behind ``Search.gram_of``."""

    z: Floats
    """``[d, n]``: the held rows first."""
    held: Floats
    """``[2, held]``: ``y``, and the root of its weight."""
    transfer: Floats
    """``[m, n]``: features times its transpose carry the ``evicted`` sums. It may have no rows."""
    evicted: Floats
    weight: float
    mean: float
    unit: float
    n_rows: float
    slope_variance: float
    """Zero if the noise is not known."""


class Basis(NamedTuple):
    kernel: int
    inverse_length_scale: float
    landmarks: Floats
    nystrom: Floats
    slope_map: Floats


class Bases(NamedTuple):
    """The same, stacked."""

    kernel: int
    inverse_length_scale: Floats
    landmarks: Floats
    nystrom: Floats
    slope_map: Floats


@leaf
def _basis(bases: Bases, number: int) -> Basis:
    parts = bases.landmarks[number], bases.nystrom[number], bases.slope_map[number]
    return Basis(bases.kernel, bases.inverse_length_scale[number], *parts)


@leaf
def _add_product(out: Floats, left: Floats, right: Floats) -> None:
    """``out += left @ right.T``."""
    for i in range(len(left)):
        for j in range(len(right)):
            product = 0.0
            for k in range(left.shape[1]):
                product += left[i, k] * right[j, k]
            out[i, j] += product


@inner
def _mirror(direction: Floats) -> tuple[Floats, float]:
    """``sphere.frame`` is ``sign·(m mᵀ/|m₀| - I)``."""
    mirror = direction.copy()
    sign = -1.0 if direction[0] < 0 else 1.0
    mirror[0] += sign
    return mirror, sign


@inner
def _gram(sums: Sums, basis: Basis, direction: Floats, slope: Floats) -> Floats:
    """Standardised, over the link's features, those of the turn if it has a ``slope``, and y."""
    (d, n_columns) = sums.z.shape
    n_old = len(sums.transfer)
    n_held = sums.held.shape[1]
    size = LINK + (d if len(slope) else 1)
    (mirror, sign) = _mirror(direction)
    gram = np.zeros((size, size))
    moved = np.zeros((size, n_old + 1))
    work = panels(panels_for(ROWS_PER_SUM), size)
    old = panels(panels_for(ROWS_PER_SUM), n_old + 1)
    spare = panels(2, max(d, N_LANDMARKS))
    for start in range(0, n_columns if n_old else n_held, ROWS_PER_SUM):
        blocks = panels_for(min(n_columns - start, ROWS_PER_SUM))
        for block in range(blocks):
            z = spare[0]
            features = work[block]
            take(sums.z, start + block * WIDTH, z)
            u = basis.inverse_length_scale * dot(direction, z)
            link_features(basis.kernel, u, basis.landmarks, basis.nystrom, features, spare[1])
            if len(slope):
                steepness = sign * basis.inverse_length_scale * dot(slope, features)
                along = dot(mirror, z) / abs(mirror[0])
                for j in range(1, d):
                    store(features, LINK - 1 + j, steepness * (mirror[j] * along - load(z, j)))
            store(features, size - 1, 0.0)
            store(old[block], n_old, 0.0)
            take(sums.transfer, start + block * WIDTH, old[block])
        if n_old:
            add_cross_products(moved, work, old, blocks, n_old < 0)
        count = max(min(n_held - start, ROWS_PER_SUM), 0)
        for block in range(panels_for(count)):
            take(sums.held, start + block * WIDTH, spare[1])
            weigh(work[block], size, load(spare[1], 0), load(spare[1], 1))
        add_products(gram, work, count)
    if n_old:
        moved[size - 1, n_old] = 1.0
        half = np.zeros((size, n_old + 1))
        _add_product(half, moved, sums.evicted)
        _add_product(gram, half, moved)
    for i in range(size):
        for j in range(size):
            gram[i, j] /= sums.weight
        gram[i, size - 1] = (gram[i, size - 1] - gram[i, INTERCEPT] * sums.mean) / sums.unit
    for j in range(size):
        gram[size - 1, j] = (gram[size - 1, j] - gram[INTERCEPT, j] * sums.mean) / sums.unit
    return gram


@leaf
def _index_ridge(sums: Sums, basis: Basis) -> float:
    return basis.inverse_length_scale**2 / sums.slope_variance if sums.slope_variance else 0.0


@leaf
def _solve_for_ridges(gram: Floats, index_ridge: float, work: Floats, out: Floats) -> None:
    """A link for each lane's ridge in ``out[RIDGE]``, its loss, and ``sqrt(det(I + K/ridge))``.

    The straight part is eliminated first, so the later pivots are those of what it leaves.
    Where the system is not definite, the results are not finite.
    """
    ridge = load(out, RIDGE)
    size = splat(1.0)
    for i in range(LINK + 1):
        row = (i + INTERCEPT) % LINK if i < LINK else LINK
        for j in range(i + 1):
            value = splat(gram[row, (j + INTERCEPT) % LINK if j < LINK else LINK])
            for k in range(j):
                value -= load(work, (i, k)) * load(work, (j, k))
            if j < i:
                store(work, (i, j), value * load(work, (j, j)))
            elif i == LINK:
                store(out, LOSS, value)
            else:
                own = (
                    ridge
                    if row < INTERCEPT
                    else splat(FREE + (index_ridge if row == INDEX else 0.0))
                )
                pivot = (value if row < INTERCEPT else larger(value, 0.0)) + own
                size *= sqrt(pivot / own) if row < INTERCEPT else splat(1.0)
                store(work, (i, i), 1.0 / sqrt(pivot))
    for i in range(LINK - 1, -1, -1):
        value = load(work, (LINK, i))
        for k in range(i + 1, LINK):
            value -= load(work, (k, i)) * load(out, (k + INTERCEPT) % LINK)
        store(out, (i + INTERCEPT) % LINK, value * load(work, (i, i)))
    store(out, EVIDENCE, size)


@inner
def _link(sums: Sums, basis: Basis, direction: Floats) -> Floats:
    """Twin of ``fit_link``."""
    gram = _gram(sums, basis, direction, direction[:0])
    d = len(direction)
    n_rows = sums.n_rows
    loosest = LOOSEST_ON_LOGITS if sums.slope_variance else LOOSEST
    steps = 4 * (STIFFEST - loosest) + 1
    best = np.zeros(LOSS + 1)
    work = panels(LINK + 1, len(gram))
    spare = panels(2, len(best))
    tried = spare[0]
    slopes = spare[1]
    best[EVIDENCE] = -math.inf
    is_definite = True
    for first in range(0, steps, WIDTH):
        for lane in range(WIDTH):
            tried[RIDGE, lane] = 10.0 ** (loosest + (first + lane) / 4)
        _solve_for_ridges(gram, _index_ridge(sums, basis), work, tried)
        for i in range(LINK):
            store(slopes, i, basis.inverse_length_scale * dot(basis.slope_map[i], tried))
        squared = splat(0.0)
        for i in range(LINK):
            squared += load(slopes, i) * dot(gram[i, :LINK], slopes)
        store(slopes, LINK, larger(squared, 0.0))
        for lane in range(min(steps - first, WIDTH)):
            looser_was_definite = is_definite
            is_definite = math.isfinite(tried[LOSS, lane])
            if not (is_definite and looser_was_definite):
                continue
            misfit = loss = tried[LOSS, lane] = max(tried[LOSS, lane], 1e-10 * n_rows)
            steepness = slopes[LINK, lane]
            if not sums.slope_variance:
                misfit = max(n_rows - 2, 1.0) * math.log(loss)
                steepness = steepness / loss * n_rows
            cost = (
                misfit + 2 * math.log(tried[EVIDENCE, lane]) + (d - 1) * math.log1p(steepness / d)
            )
            tried[EVIDENCE, lane] = -cost / 2
            if tried[EVIDENCE, lane] > best[EVIDENCE]:
                for k in range(len(best)):
                    best[k] = tried[k, lane]
    return best


@inner
def _gauss_newton(
    sums: Sums, basis: Basis, direction: Floats, slope: Floats, ridge: Floats
) -> tuple[Floats, float]:
    system = _gram(sums, basis, direction, slope)
    (mirror, sign) = _mirror(direction)
    target = system[-1].copy()
    solver = np.zeros(system.shape)
    turn = np.zeros(len(direction))
    for k in range(len(ridge)):
        system[k, k] += ridge[k]
    if not factorize(system, solver):
        return turn, math.inf
    promised = along = 0.0
    for k in range(len(target)):
        promised += solver[-1, k] * target[k]
    for j in range(1, len(turn)):
        turn[j] = sign * solver[-1, LINK - 1 + j]
        along += turn[j] * mirror[j] / abs(mirror[0])
    for j in range(len(turn)):
        turn[j] -= along * mirror[j]
    return turn, promised


@inner
def _unit(vector: Floats, turn: Floats, share: float) -> Floats:
    """Twin of ``sphere.unit``, of ``vector + share·turn``."""
    out = vector.copy()
    largest = 0.0
    squares = 0.0
    for j in range(len(out)):
        out[j] += share * turn[j]
        largest = max(largest, abs(out[j]))
    for j in range(len(out)):
        out[j] = out[j] / largest if largest > 0 else j == 0
        squares += out[j] * out[j]
    for j in range(len(out)):
        out[j] /= math.sqrt(squares)
    return out


@entry
def best_index(
    sums: Sums, bases: Bases, candidates: Floats, most_steps: int, slope: Floats, ridge: Floats
) -> int:
    """Twin of ``Search.best``. Returns the basis; the direction replaces the first candidate."""
    first = _unit(candidates[0], candidates[0], 0.0)
    nothing = np.zeros(LOSS + 1)
    chosen = 0
    direction = first
    link = nothing
    nothing[EVIDENCE] = -math.inf
    n_bases = len(bases.landmarks)
    for start in range(n_bases + len(candidates) - 1):
        number = start if start < n_bases else 0
        rival = max(start + 1 - n_bases, 0)
        tried = _unit(candidates[rival], first, 0.0)
        cosine = 0.0
        for j in range(len(first)):
            cosine += tried[j] * first[j]
        if not rival or abs(cosine) < math.cos(math.radians(SAME_START_DEGREES)):
            trial = _link(sums, _basis(bases, number), tried)
            if trial[EVIDENCE] > link[EVIDENCE] + 1e-4:
                chosen, direction, link = number, tried, trial

    basis = _basis(bases, chosen)
    d = len(first)
    for step in range(most_steps + 1):
        noise = 1.0 if sums.slope_variance else link[LOSS] / max(sums.n_rows - d - 1, 1.0)
        for i in range(LINK):
            slope[i] = 0.0
            for k in range(LINK):
                slope[i] += basis.slope_map[i, k] * link[k]
        for k in range(len(ridge)):
            ridge[k] = link[RIDGE] if k < INTERCEPT else FREE if k < LINK else d * noise
        ridge[INDEX] += _index_ridge(sums, basis)
        if step == most_steps:
            break
        turn, promised = _gauss_newton(sums, basis, direction, slope, ridge)
        if not link[LOSS] - promised > LEAST_GAIN * noise:
            break
        for halvings in range(MAX_HALVINGS):
            turned = _unit(direction, turn, 1 / (1 << halvings))
            trial = _link(sums, basis, turned)
            if trial[EVIDENCE] > link[EVIDENCE]:
                direction, link = turned, trial
                break
        else:
            break
    for j in range(d):
        candidates[0, j] = direction[j]
    return chosen

"""Matrix products and Cholesky factors on panels.

BLAS is not used: its threads would fight torch's, and small products are all overhead there.
"""

import math

import numpy as np

from ksieb_torch.compiled.jit import inlined, inner, leaf
from ksieb_torch.compiled.lanes import (
    WIDTH,
    Floats,
    Lanes,
    load,
    panels,
    panels_for,
    splat,
    store,
    total,
)


@inlined
def dot(weights: Floats, panel: Floats) -> Lanes:
    """``weights @ panel``, over as many of its columns as there are weights."""
    result = splat(0.0)
    for k in range(len(weights)):
        result += weights[k] * load(panel, k)
    return result


@inlined
def _four_dots(matrix: Floats, top: int, panel: Floats, first: int, last: int) -> tuple[Lanes, ...]:
    """``matrix[top : top + 4, first:last] @ panel[first:last]``, repeating the last row."""
    bottom = len(matrix) - 1
    second, third, fourth = min(top + 1, bottom), min(top + 2, bottom), min(top + 3, bottom)
    a = b = c = d = splat(0.0)
    for k in range(max(first, 0), last):
        column = load(panel, k)
        a += matrix[top, k] * column
        b += matrix[second, k] * column
        c += matrix[third, k] * column
        d += matrix[fourth, k] * column
    return a, b, c, d


@leaf
def multiply(matrix: Floats, panel: Floats, out: Floats, is_lower: bool) -> None:
    """``out[:m] = matrix @ panel``. A matrix that ``is_lower`` has zeros above its diagonal."""
    height, width = matrix.shape
    for top in range(0, height, 4):
        a, b, c, d = _four_dots(matrix, top, panel, 0, min(top + 4, width) if is_lower else width)
        store(out, min(top + 3, height - 1), d)
        store(out, min(top + 2, height - 1), c)
        store(out, min(top + 1, height - 1), b)
        store(out, top, a)


@leaf
def add_cross_products(out: Floats, left: Floats, right: Floats, count: int, same: bool) -> None:
    """``out += left @ right.T`` over ``count`` panels of each, whose spare lanes are zero."""
    height, width = out.shape
    for i in range(0, height, 2):
        below = min(i + 1, height - 1)
        for j in range(0, i + 1 if same else width, 2):
            beside = min(j + 1, width - 1)
            a = b = c = d = splat(0.0)
            for block in range(count):
                upper, lower = load(left, (block, i)), load(left, (block, below))
                first, second = load(right, (block, j)), load(right, (block, beside))
                a += upper * first
                b += upper * second
                c += lower * first
                d += lower * second
            # All are read before any is written, because an odd size repeats a row or a column.
            sums = out[i, j] + total(a), out[i, beside] + total(b)
            more = out[below, j] + total(c), out[below, beside] + total(d)
            out[i, j], out[i, beside] = sums
            out[below, j], out[below, beside] = more
            if same:
                out[j, i], out[beside, i] = sums
                out[j, below], out[beside, below] = more


@inner
def add_products(gram: Floats, columns: Floats, n_rows: int) -> None:
    """Twin of ``tensors.products``, for the first ``n_rows`` in some panels."""
    if n_rows > 2:
        add_cross_products(gram, columns, columns, panels_for(n_rows), True)
        return
    row = np.empty(len(gram))
    for lane in range(n_rows):
        for i in range(len(row)):
            row[i] = columns[0, i, lane]
        for i in range(len(row)):
            for j in range(len(row)):
                gram[i, j] += row[i] * row[j]


@inner
def rank_one_update(solver: Floats, panel: Floats, lane: int) -> None:
    """Twin of ``cholesky.rank_one_update``, in place, for one of the panel's rows."""
    size = len(solver)
    column = np.empty(size)
    running = np.empty(size)
    before = 1.0
    for k in range(size):
        column[k] = panel[k, lane]
        running[k] = 0.0
    for i in range(size):
        projected = 0.0
        for k in range(i + 1):
            projected += solver[i, k] * column[k]
        after = before + projected * projected if i < size - 1 else before
        step = projected / before
        shrink = math.sqrt(before / after)
        for k in range(i + 1):
            old = solver[i, k]
            solver[i, k] = (old - running[k] * step) * shrink
            running[k] += projected * old
        before = after


@leaf
def _substitute(lower: Floats, panel: Floats, first: int, last: int, start: int) -> bool:
    """Solve ``lower @ panel = panel`` in rows ``first`` to ``last``.

    From ``start`` on, the panel holds the system's own columns, and so gives ``lower`` its rows.
    """
    for top in range(first, last, 4):
        known = _four_dots(lower, top, panel, first, top)
        for i in range(top, min(top + 4, last)):
            row = load(panel, i) - known[i - top]
            for k in range(top, i):
                row -= lower[i, k] * load(panel, k)
            if i >= start:
                store(panel, i, row)
                if not panel[i, i - start] > 0:
                    return False
                lower[i, i] = math.sqrt(panel[i, i - start])
            store(panel, i, row * (1 / lower[i, i]))
            for below in range(max(i + 1, start), last):
                lower[below, i] = panel[i, below - start]
    return True


@inner
def inverse_factor(system: Floats, out: Floats) -> bool:
    """Whether ``system``, which is overwritten by its factor ``L``, is definite; if so, ``L⁻¹``."""
    size, first = len(system), len(system[:0])  # A literal zero would be compiled apart.
    panel = panels(1, size)[0]
    for start in range(0, size, WIDTH):
        end = min(start + WIDTH, size)
        for i in range(end):
            store(panel, i, 0.0)
            for column in range(start, end):
                panel[i, column - start] = system[i, column]
        if not _substitute(system, panel, first, end, start):
            return False
    for start in range(0, size, WIDTH):
        end = min(start + WIDTH, size)
        for i in range(size):
            store(panel, i, 0.0)
        for i in range(start, end):
            panel[i, i - start] = 1.0
        _substitute(system, panel, start, size, size)
        for i in range(size):
            for column in range(start, end):
                out[i, column] = panel[i, column - start]
    return True


@inner
def factorize(system: Floats, solver: Floats) -> bool:
    """Twin of ``cholesky.factorize_``. If it fails, ``solver`` is left as it was."""
    last = len(system) - 1
    system[last, last] = 2 * system[last, last] + 1
    if not inverse_factor(system, solver):
        return False
    corner = solver[last, last]
    for k in range(last + 1):
        solver[last, k] /= corner
    return True

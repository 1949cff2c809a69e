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

WIDE = 64
"""Beyond this size, a Gram matrix repays turning its panels into strips."""
ROWS_PER_SUM = 256
"""Enough to repay a pass over a Gram matrix, and few enough to stay in the cache."""


@leaf
def take(columns: Floats, start: int, panel: Floats) -> None:
    """``columns[:, start : start + WIDTH]``, with zeros past their end."""
    count = columns.shape[1] - start
    for k in range(len(columns)):
        store(panel, k, load(columns, (k, start)) if count >= WIDTH else splat(0.0))
        for lane in range(count if count < WIDTH else 0):
            panel[k, lane] = columns[k, start + lane]


@leaf
def put(panel: Floats, columns: Floats, start: int) -> None:
    """The reverse of :func:`take`."""
    count = columns.shape[1] - start
    for k in range(len(columns)):
        if count >= WIDTH:
            store(columns, (k, start), load(panel, k))
        for lane in range(count if count < WIDTH else 0):
            columns[k, start + lane] = panel[k, lane]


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


@inlined
def squared_length(lower: Floats, panel: Floats) -> Lanes:
    """Of ``lower @ panel``, where ``lower`` has zeros above its diagonal."""
    whole = len(lower) - len(lower) % 4
    squares = splat(0.0)
    for top in range(0, whole, 4):
        a, b, c, d = _four_dots(lower, top, panel, 0, top + 4)
        squares += (a * a + b * b) + (c * c + d * d)
    for i in range(max(whole, 0), len(lower)):
        a = dot(lower[i, : i + 1], panel)
        squares += a * a
    return squares


@leaf
def multiply_vector(matrix: Floats, vector: Floats, out: Floats, is_lower: bool) -> None:
    """The same for one row's numbers, vectorised along them."""
    height, width = matrix.shape
    whole = width - width % WIDTH
    for top in range(0, height, 4):
        second, third = min(top + 1, height - 1), min(top + 2, height - 1)
        fourth = min(top + 3, height - 1)
        end = min(top + 4, width) if is_lower else width
        a = b = c = d = splat(0.0)
        for k in range(0, min(end, whole), WIDTH):
            part = load(vector, k)
            a += load(matrix, (top, k)) * part
            b += load(matrix, (second, k)) * part
            c += load(matrix, (third, k)) * part
            d += load(matrix, (fourth, k)) * part
        out[fourth] = total(d)
        out[third] = total(c)
        out[second] = total(b)
        out[top] = total(a)
        for k in range(whole, end):
            for i in range(top, fourth + 1):
                out[i] += matrix[i, k] * vector[k]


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


@inlined
def _add_part(row: Floats, start: int, values: Lanes, spare: Floats) -> None:
    """``row[start : start + WIDTH] += values``, as far as the row goes."""
    if start + WIDTH <= len(row):
        store(row, start, load(row, start) + values)
        return
    store(spare, 0, values)
    for lane in range(len(row) - start):
        row[start + lane] += spare[lane]


@leaf
def _mirror_lower(matrix: Floats) -> None:
    size = len(matrix)
    for top in range(0, size, WIDTH):
        for j in range(min(top + WIDTH, size)):
            for i in range(max(top, j + 1), min(top + WIDTH, size)):
                matrix[j, i] = matrix[i, j]


@inner
def add_strip_products(gram: Floats, strips: Floats, is_lower: bool) -> None:
    """``gram += R.T @ R``, where ``strips [count, n, WIDTH]`` are ``R``'s columns, side by side."""
    size = len(gram)
    spare = np.empty(WIDTH)
    for top in range(0, size, 4):
        left = strips[top // WIDTH]
        lane = top % WIDTH
        for block in range(top // WIDTH + 1):
            a = b = c = d = splat(0.0)
            for k in range(top if is_lower else 0, len(left)):
                right = load(strips, (block, k))
                a += left[k, lane] * right
                b += left[k, lane + 1] * right
                c += left[k, lane + 2] * right
                d += left[k, lane + 3] * right
            tile = a, b, c, d
            for i in range(min(size - top, 4)):
                _add_part(gram[top + i], block * WIDTH, tile[i], spare)
    _mirror_lower(gram)


@inner
def add_products(gram: Floats, columns: Floats, n_rows: int) -> None:
    """Twin of ``tensors.products``, for the first ``n_rows`` in some panels."""
    size = len(gram)
    if n_rows > 2 and size > WIDE:
        strips = panels(panels_for(size), panels_for(n_rows) * WIDTH)
        for block in range(panels_for(n_rows)):
            for strip in range(len(strips)):
                for lane in range(WIDTH):
                    k = min(strip * WIDTH + lane, size - 1)
                    for own in range(WIDTH):
                        strips[strip, block * WIDTH + own, lane] = columns[block, k, own]
        add_strip_products(gram, strips, size < 0)
        return
    if n_rows > 2:
        add_cross_products(gram, columns, columns, panels_for(n_rows), True)
        return
    row = np.empty(size)
    whole = size - size % WIDTH
    for lane in range(n_rows):
        for i in range(size):
            row[i] = columns[0, i, lane]
        for i in range(size):
            own = row[i]
            for j in range(0, whole, WIDTH):
                store(gram, (i, j), load(gram, (i, j)) + own * load(row, j))
            for j in range(max(whole, 0), size):
                gram[i, j] += own * row[j]


@inner
def rank_one_update(solver: Floats, panel: Floats, lane: int) -> None:
    """Twin of ``cholesky.rank_one_update``, in place, for one of the panel's rows."""
    size = len(solver)
    work = np.empty((3, size))
    column, projected, running = work[0], work[1], work[2]
    for k in range(size):
        column[k] = panel[k, lane]
        running[k] = 0.0
    multiply_vector(solver, column, projected, size > 0)
    whole = size - size % WIDTH
    before = 1.0
    for i in range(size):
        p = projected[i]
        after = before + p * p if i < size - 1 else before
        step = p / before
        shrink = math.sqrt(before / after)
        for k in range(0, min(i + 1, whole), WIDTH):
            old = load(solver, (i, k))
            store(solver, (i, k), (old - load(running, k) * step) * shrink)
            store(running, k, load(running, k) + p * old)
        for k in range(whole, i + 1):
            last = solver[i, k]
            solver[i, k] = (last - running[k] * step) * shrink
            running[k] += p * last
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
def inverse_factor(system: Floats, strips: Floats) -> bool:
    """Whether ``system``, which is overwritten by its factor ``L``, is definite.

    If so, ``strips`` are the columns of ``L⁻¹``, but for the zeros above each strip's diagonal.
    """
    size, first = len(system), len(system[:0])  # A literal zero would be compiled apart.
    for start in range(0, size, WIDTH):
        end = min(start + WIDTH, size)
        take(system[:end], start, strips[0])
        if not _substitute(system, strips[0], first, end, start):
            return False
    for start in range(0, size, WIDTH):
        strip = strips[start // WIDTH]
        for i in range(start, size):
            store(strip, i, 0.0)
        for i in range(start, min(start + WIDTH, size)):
            strip[i, i - start] = 1.0
        _substitute(system, strip, start, size, size)
    return True


@inner
def invert(matrix: Floats, strips: Floats) -> float:
    """In place. Returns the log determinant, or NaN if the matrix is not definite."""
    if not inverse_factor(matrix, strips):
        return math.nan
    log_det = 0.0
    for i in range(len(matrix)):
        log_det += 2 * math.log(matrix[i, i])
        for j in range(len(matrix)):
            matrix[i, j] = 0.0
    add_strip_products(matrix, strips, len(matrix) > 0)
    return log_det


@inner
def factorize(system: Floats, solver: Floats) -> bool:
    """Twin of ``cholesky.factorize_``. If it fails, ``solver`` is left as it was.

    It must have zeros above its diagonal.
    """
    size = len(system)
    last = size - 1
    system[last, last] = 2 * system[last, last] + 1
    strips = panels(panels_for(size), size)
    if not inverse_factor(system, strips):
        return False
    whole = size - size % WIDTH
    for i in range(size):
        for k in range(0, min(i + 1, whole), WIDTH):
            store(solver, (i, k), load(strips, (k // WIDTH, i)))
        for k in range(whole, i + 1):
            solver[i, k] = strips[k // WIDTH, i, k % WIDTH]
    corner = solver[last, last]
    for k in range(size):
        solver[last, k] /= corner
    return True

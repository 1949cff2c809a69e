"""Sums over the held rows, and inverses, for refitting the regressions."""

import math

import numpy as np

from ksieb_torch.compiled.algebra import add_products, dot, inverse_factor
from ksieb_torch.compiled.features import design_features, weigh
from ksieb_torch.compiled.fitting import CHUNK
from ksieb_torch.compiled.jit import entry, leaf
from ksieb_torch.compiled.lanes import WIDTH, Floats, load, panels, panels_for, store
from ksieb_torch.compiled.views import Design


@leaf
def take(columns: Floats, start: int, panel: Floats) -> None:
    """``columns[:, start : start + WIDTH]``, with zeros past their end."""
    count = max(min(columns.shape[1] - start, WIDTH), 0)
    for k in range(len(columns)):
        store(panel, k, 0.0)
        source = columns[k, start:]
        for lane in range(count):
            panel[k, lane] = source[lane]


@entry
def design_gram(design: Design, columns: Floats, weights: Floats, gram: Floats) -> None:
    """Twin of ``Design.gram``, into zeros. ``weights [A, 2, n]``: responses, and roots."""
    size, n_rows = gram.shape[1], columns.shape[2]
    work = panels(panels_for(CHUNK), size)
    spare = panels(3, size)
    for arm in range(len(columns)):
        for start in range(0, n_rows, CHUNK):
            count = min(n_rows - start, CHUNK)
            for block in range(panels_for(count)):
                take(columns[arm], start + block * WIDTH, spare[0])
                take(weights[arm], start + block * WIDTH, spare[1])
                design_features(design, spare[0], work[block], spare[2])
                weigh(work[block], size, load(spare[1], 0), load(spare[1], 1))
            add_products(gram[arm], work, count)


@entry
def design_values(design: Design, columns: Floats, coefficients: Floats, out: Floats) -> None:
    """Twin of ``Design.values``."""
    spare = panels(3, coefficients.shape[1] + 1)
    for arm in range(len(columns)):
        for start in range(0, columns.shape[2], WIDTH):
            take(columns[arm], start, spare[0])
            design_features(design, spare[0], spare[1], spare[2])
            store(spare[2], 0, dot(coefficients[arm], spare[1]))
            for lane in range(min(columns.shape[2] - start, WIDTH)):
                out[arm, start + lane] = spare[2, 0, lane]


@entry
def inverses(matrices: Floats) -> float:
    """Twin of ``hierarchy.inverse``, in place. It gives NaN if a matrix is not definite."""
    size = matrices.shape[1]
    log_det = 0.0
    root = np.empty((size, size))
    work = panels(panels_for(size), size)
    for arm in range(len(matrices)):
        if not inverse_factor(matrices[arm], root):
            return math.nan
        for k in range(len(work) * WIDTH):
            for j in range(size):
                work[k // WIDTH, j, k % WIDTH] = root[k, j] if k < size else 0.0
        for k in range(size):
            log_det -= 2 * math.log(root[k, k])
            for j in range(size):
                matrices[arm, k, j] = 0.0
        add_products(matrices[arm], work, size)
    return log_det

"""The twin of ``stein.curvature``."""

import numpy as np

from ksieb_torch.compiled.algebra import (
    ROWS_PER_SUM,
    add_cross_products,
    dot,
    factorize,
    take,
)
from ksieb_torch.compiled.jit import entry, inner
from ksieb_torch.compiled.lanes import WIDTH, Floats, load, panels, panels_for, shaped, store


@inner
def _add_products(
    out: Floats, z: Floats, y: Floats, weight: Floats, mean: Floats, slopes: Floats
) -> None:
    """Over centred ``[z, y]``, by ``weight``; and by the residual too, if there are ``slopes``."""
    d, n_rows = z.shape
    centred = panels(panels_for(ROWS_PER_SUM), d + 1)
    weighted = panels(panels_for(ROWS_PER_SUM), d + 1)
    spare = panels(1, 1)[0]
    for start in range(0, n_rows, ROWS_PER_SUM):
        blocks = panels_for(min(n_rows - start, ROWS_PER_SUM))
        for block in range(blocks):
            panel = centred[block]
            take(z, start + block * WIDTH, panel)
            take(y, start + block * WIDTH, panel[d:])
            take(weight, start + block * WIDTH, spare)
            for k in range(d + 1):
                store(panel, k, load(panel, k) - mean[k])
            share = load(spare, 0)
            if len(slopes):
                share *= dot(slopes, panel)
            for k in range(d + 1):
                store(weighted[block], k, load(panel, k) * share)
        add_cross_products(out, weighted, centred, blocks, d > 0)


@entry
def curvature(z: Floats, y: Floats, weight: Floats, matrix: Floats, whiten: Floats) -> bool:
    """Fills in the last two, which hold zeros. Returns whether the columns could be whitened."""
    d, n_rows = z.shape
    total = 0.0
    for row in range(n_rows):
        total += weight[row]
    share = np.empty((1, n_rows))
    mean = np.zeros(d + 1)
    for row in range(n_rows):
        share[0, row] = weight[row] / total
    for k in range(d + 1):
        values = z[k] if k < d else y
        average = 0.0
        for row in range(n_rows):
            average += share[0, row] * values[row]
        mean[k] = average

    system = np.zeros((d + 1, d + 1))
    solver = np.zeros((d + 1, d + 1))
    responses = shaped(y, (1, n_rows))
    _add_products(system, z, responses, share, mean, mean[:0])
    for k in range(d):
        system[k, k] += d / n_rows
    if not factorize(system, solver):
        return False
    _add_products(matrix, z, responses, share, mean, solver[d])
    for i in range(d):
        for j in range(d):
            whiten[i, j] = solver[i, j]
    return True

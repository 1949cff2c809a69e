"""From a panel of rows ``[1, x, y]`` to each regression's features."""

import math

from ksieb_torch.compiled.algebra import dot, multiply, multiply_vector, squared_length
from ksieb_torch.compiled.constants import INDEX, INTERCEPT, N_LANDMARKS
from ksieb_torch.compiled.jit import inlined, leaf
from ksieb_torch.compiled.lanes import (
    WIDTH,
    Counts,
    Floats,
    Lanes,
    absolute,
    clamp,
    exp,
    larger,
    load,
    shaped,
    splat,
    sqrt,
    store,
)
from ksieb_torch.compiled.views import MATERN32, MATERN52, RBF, Curves, Design

FAR = 24.0
"""From the first landmark, in length scales. Every Gaussian is zero there, but for rounding."""
LONG_ROW = 48
"""One row with more features than this is better vectorised along itself."""


@leaf
def gather(x: Floats, rows: Counts, centre: Floats, reach: Floats, panel: Floats) -> Lanes:
    """Make ``panel`` the clipped ``[1, x[rows], 0]``, and return ``Bounds.robustness``."""
    for j in range(len(centre)):
        store(panel, 1 + j, centre[j] if len(rows) == 0 else x[rows[0], j])
    for lane in range(1, min(len(rows), WIDTH)):
        for j in range(len(centre)):
            panel[1 + j, lane] = x[rows[lane], j]
    store(panel, 0, 1.0)
    store(panel, len(centre) + 1, 0.0)
    excess = splat(1.0)
    for j in range(len(centre)):
        value = load(panel, 1 + j)
        excess = larger(excess, absolute(value - centre[j]) * (1 / reach[j]))
        store(panel, 1 + j, clamp(value, centre[j] - reach[j], centre[j] + reach[j]))
    return 1.0 / (excess * excess)


@inlined
def covariance(kernel: int, gap: Lanes) -> Lanes:
    """Twin of ``functional.kernels``."""
    if kernel == RBF:
        return exp(-0.5 * gap * gap)
    r = absolute(gap) * math.sqrt(3.0 if kernel == MATERN32 else 5.0)
    return (1.0 + r + r * r * (0.0 if kernel == MATERN32 else 1 / 3)) * exp(0.0 - r)


@leaf
def bumps(kernel: int, u: Lanes, landmarks: Floats, out: Floats) -> None:
    """The kernel between the index and each of ``landmarks [M, 1]``."""
    step = landmarks[1, 0] - landmarks[0, 0]
    uneven = 0.0
    for k in range(1, len(landmarks)):
        uneven += abs(landmarks[k, 0] - landmarks[k - 1, 0] - step)
    if kernel != RBF or not (uneven < 1e-13 and 0 < step * len(landmarks) < FAR / 2):
        for k in range(len(landmarks)):
            store(out, k, covariance(kernel, u - landmarks[k, 0]))
        return
    # On an even grid each Gaussian is the last one times a ratio, which shrinks at a fixed rate.
    gap = clamp(u - landmarks[0, 0], -FAR, FAR)
    bump = exp(-0.5 * gap * gap)
    ratio = exp(step * (gap - step / 2))
    rate = math.exp(-step * step)
    for k in range(len(landmarks)):
        store(out, k, bump)
        bump, ratio = bump * ratio, ratio * rate


@leaf
def link_features(
    kernel: int, u: Lanes, landmarks: Floats, nystrom: Floats, out: Floats, spare: Floats
) -> None:
    """Twin of ``LinkBasis.features``."""
    bumps(kernel, u, landmarks, spare)
    multiply(nystrom, spare, out, N_LANDMARKS > 0)
    store(out, INTERCEPT, 1.0)
    store(out, INDEX, u)


@leaf
def _surface_at_first(design: Design, columns: Floats, out: Floats, spare: Floats) -> None:
    """The surface's features of the first row alone, vectorised along the landmarks."""
    n_landmarks, d = design.landmarks.shape
    z, near, features = spare[:d], spare[d:], spare[d + n_landmarks + WIDTH :]
    for j in range(d):
        z[j] = (columns[1 + j, 0] - design.centre[j]) * design.inverse_length_scale[j]
    for k in range(n_landmarks):
        squared = 0.0
        for j in range(d):
            gap = z[j] - design.landmarks[k, j]
            squared += gap * gap
        near[k] = squared
    for k in range(0, n_landmarks, WIDTH):
        store(near, k, covariance(MATERN52, sqrt(load(near, k))))
    multiply_vector(design.nystrom, near, features, n_landmarks > 0)
    for k in range(n_landmarks):
        store(out, k, features[k])


@leaf
def design_features(
    design: Design, columns: Floats, out: Floats, spare: Floats, n_rows: int
) -> None:
    """Twin of ``Design.features``. ``spare`` is as high as ``out``."""
    d, n_landmarks = len(design.centre), len(design.landmarks)
    store(out, 0, 1.0)
    if n_landmarks and n_rows == 1:
        _surface_at_first(design, columns, out[1 + d :], shaped(spare, (spare.size,)))
    elif n_landmarks:
        for j in range(d):
            centred = load(columns, 1 + j) - design.centre[j]
            store(out, 1 + j, centred * design.inverse_length_scale[j])
        lengths = splat(0.0)
        for j in range(d):
            lengths += load(out, 1 + j) * load(out, 1 + j)
        multiply(design.landmarks, out[1:], spare, n_landmarks < 0)
        for k in range(n_landmarks):
            own = 0.0
            for j in range(d):
                own += design.landmarks[k, j] * design.landmarks[k, j]
            squared = larger(lengths + own - 2 * load(spare, k), 0.0)
            store(spare, k, covariance(MATERN52, sqrt(squared)))
        multiply(design.nystrom, spare, out[1 + d :], n_landmarks > 0)
    for j in range(d):
        store(out, 1 + j, load(columns, 1 + j) - design.centre[j])
    store(out, 1 + d + n_landmarks, load(columns, 1 + d))


@inlined
def stacked(
    base: Lanes, curve: Lanes, weight: float, offset: Lanes, limits: tuple[float, float]
) -> tuple[Lanes, Lanes]:
    """Twin of ``StackSnapshot.predict``, given its two parts: the fitted value, and the curve."""
    curve = clamp(curve, limits[0] - offset, limits[1] - offset)
    return base + weight * (curve - base), curve


@inlined
def regression_at(
    solver: Floats, features: Floats, spare: Floats, n_rows: int
) -> tuple[Lanes, Lanes]:
    """The fit and ``jᵀA⁻¹j``, at features whose ``y`` is zero."""
    if n_rows == 1 and len(solver) > LONG_ROW:
        fitted, leverage = _regression_at_first(solver, features, shaped(spare, (spare.size,)))
        return splat(fitted), splat(leverage)
    return 0.0 - dot(solver[-1], features), squared_length(solver[:-1], features)


@leaf
def _regression_at_first(solver: Floats, features: Floats, spare: Floats) -> tuple[float, float]:
    size = len(solver)
    column, projected = spare[:size], spare[size : 2 * size]
    for k in range(size):
        column[k] = features[k, 0]
    multiply_vector(solver, column, projected, size > 0)
    leverage = 0.0
    for k in range(size - 1):
        leverage += projected[k] * projected[k]
    return -projected[size - 1], leverage


@leaf
def anchor_features(
    kernel: int, curves: Curves, arm: int, columns: Floats, out: Floats, spare: Floats
) -> None:
    """Twin of ``Anchor.features``."""
    matrix = curves.anchor[arm]
    multiply(matrix, columns, out[N_LANDMARKS:], len(matrix) < 0)
    link_features(kernel, load(out, INDEX), curves.landmarks[arm], curves.nystrom[arm], out, spare)
    steepness = dot(curves.slope[arm, 0], out)
    for k in range(INDEX + 1, N_LANDMARKS + len(matrix) - 1):
        store(out, k, steepness * load(out, k))


@leaf
def weigh(features: Floats, size: int, response: Lanes, root: Lanes) -> None:
    """Make the first ``size`` columns ``root·[features, response]``."""
    for k in range(size - 1):
        store(features, k, load(features, k) * root)
    store(features, size - 1, response * root)

"""The choices' scores."""

import numpy as np

from ksieb_torch.compiled.algebra import dot, multiply
from ksieb_torch.compiled.constants import LARGEST
from ksieb_torch.compiled.families import intercept_bonus, mean_at_ucb
from ksieb_torch.compiled.features import bumps, design_features, gather, regression_at, stacked
from ksieb_torch.compiled.jit import entry, inner, leaf
from ksieb_torch.compiled.lanes import (
    WIDTH,
    Counts,
    Floats,
    load,
    panels,
    shaped,
    splat,
    store,
)
from ksieb_torch.compiled.views import LEAST, MOST, SPREAD, Scoring
from ksieb_torch.stack.search import N_LANDMARKS

REFUSED = -1.0


@leaf
def all_finite(values: Floats) -> bool:
    wrong = 0
    for k in range(len(values)):
        wrong += not abs(values[k]) <= LARGEST
    return wrong == 0


@leaf
def _score_panel(scoring: Scoring, work: Floats, offsets: Floats, first: int, out: Floats) -> None:
    columns, features, spare, lines = work[0], work[1], work[2], work[3]
    options = scoring.options
    limits = scoring.rewards[LEAST], scoring.rewards[MOST]
    noise, between_arms = scoring.noise[()], scoring.between_arms[()]
    design_features(scoring.design, columns, features, spare, len(out))
    for arm in range(len(scoring.solver)):
        fitted, leverage = regression_at(scoring.solver[arm], features, spare, len(out))
        offset = added = splat(0.0)
        if offsets.shape[1]:
            for lane in range(WIDTH):
                choice = (first + min(lane, len(out) - 1)) * out.shape[1] + arm
                spare[0, lane] = offsets[0, choice]
                spare[1, lane] = offsets[1, choice]
            offset, added = load(spare, 0), load(spare, 1)
        offset += scoring.level[()]
        if scoring.curve_weight[arm] > 0:
            multiply(scoring.lines[arm], columns, lines, arm < 0)
            bumps(options.kernel, load(lines, 0), scoring.landmarks[arm], spare)
            link = load(lines, 1) + dot(scoring.kernel_coefficients[arm, 0], spare)
            slope = load(lines, 2) + dot(scoring.kernel_coefficients[arm, 1], spare)
            curve = link + slope * load(lines, 3)
            fitted = stacked(fitted, curve, scoring.curve_weight[arm], offset, limits)[0]
        rows, wins = scoring.totals[0, arm], scoring.totals[1, arm]
        bonus = intercept_bonus(options.is_binary, noise, between_arms, rows, wins)
        variance = leverage * noise
        ucb = mean_at_ucb(
            options.is_binary, fitted + offset, variance, bonus, options.optimism, added
        )
        store(spare, 0, options.span * ucb)
        for lane in range(len(out)):
            out[lane, arm] = spare[0, lane]


@inner
def score_rows(scoring: Scoring, x: Floats, offsets: Floats, values: Floats) -> float:
    """Twin of ``Scores.ucb``. Returns the spread, or ``REFUSED`` if ``x`` is not finite.

    ``offsets`` has the effects' mean and bonus for each of the values, or for none.
    """
    if not all_finite(shaped(x, (x.size,))):
        return REFUSED
    out = shaped(values, (len(x), len(scoring.solver)))
    work = panels(4, max(scoring.solver.shape[1], N_LANDMARKS))
    rows = np.empty(WIDTH, np.int64)
    for start in range(0, len(x), WIDTH):
        count = min(len(x) - start, WIDTH)
        for lane in range(count):
            rows[lane] = start + lane
        gather(x, rows[:count], scoring.centre, scoring.reach, work[0])
        _score_panel(scoring, work, offsets, start, out[start : start + count])
    return scoring.rewards[SPREAD]


@entry
def score(scoring: Scoring, x: Floats, offsets: Floats, values: Floats) -> float:
    return score_rows(scoring, x, offsets, values)


@entry
def pick(x: Floats, n_choices: int, arm: Counts, out: Floats) -> bool:
    """Each request's chosen row, from all the candidates' ``x``; or false, if there is none."""
    for row, choice in enumerate(arm):
        if not 0 <= choice < n_choices:
            return False
        for j in range(x.shape[1]):
            out[row, j] = x[row * n_choices + choice, j]
    return True

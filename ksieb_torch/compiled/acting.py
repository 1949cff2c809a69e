"""Scores, action distributions and draws."""

import math

import numpy as np

from ksieb_torch.compiled.algebra import dot, multiply
from ksieb_torch.compiled.constants import GREED, LARGEST, TIE
from ksieb_torch.compiled.families import intercept_bonus, mean_at_ucb
from ksieb_torch.compiled.features import bumps, design_features, gather, regression_at, stacked
from ksieb_torch.compiled.jit import entry, leaf
from ksieb_torch.compiled.lanes import WIDTH, Counts, Floats, load, panels, splat, store
from ksieb_torch.compiled.views import LEAST, MOST, SPREAD, Scoring
from ksieb_torch.stack.search import N_LANDMARKS

EPSILON_GREEDY = 0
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
    design_features(scoring.design, columns, features, spare)
    for arm in range(len(scoring.solver)):
        fitted, leverage = regression_at(scoring.solver[arm], features, spare, len(out))
        offset = added = splat(0.0)
        if offsets.shape[1]:
            for lane in range(WIDTH):
                choice = (first + min(lane, len(out) - 1)) * out.shape[1] + arm
                spare[0, lane] = offsets[0, choice]
                spare[1, lane] = offsets[1, choice]
            offset, added = load(spare, 0), load(spare, 1)
        if scoring.curve_weight[arm] > 0:
            multiply(scoring.lines[arm], columns, lines, arm < 0)
            bumps(options.kernel, load(lines, 0), scoring.landmarks[arm], spare)
            link = load(lines, 1) + dot(scoring.kernel_coefficients[arm, 0], spare)
            slope = load(lines, 2) + dot(scoring.kernel_coefficients[arm, 1], spare)
            curve = link + slope * load(lines, 3)
            fitted = stacked(fitted, curve, scoring.curve_weight[arm], offset, limits)[0]
        rows, wins = scoring.totals[0, arm], scoring.totals[1, arm]
        bonus = intercept_bonus(options.is_binary, scoring.noise, scoring.between_arms, rows, wins)
        variance = leverage * scoring.noise
        ucb = mean_at_ucb(
            options.is_binary, fitted + offset, variance, bonus, options.optimism, added
        )
        store(spare, 0, options.span * ucb)
        for lane in range(len(out)):
            out[lane, arm] = spare[0, lane]


@entry
def score(scoring: Scoring, x: Floats, offsets: Floats, values: Floats) -> float:
    """Twin of ``Scores.ucb``. Returns the spread, or ``REFUSED`` if ``x`` is not finite.

    ``offsets`` has the effects' mean and bonus for each of the values, or for none.
    """
    if not all_finite(x.reshape(x.size)):
        return REFUSED
    out = values.reshape(len(x), len(scoring.solver))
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
def pick(x: Floats, n_choices: int, arm: Counts, out: Floats) -> bool:
    """Each request's chosen row, from all the candidates' ``x``; or false, if there is none."""
    for row, choice in enumerate(arm):
        if not 0 <= choice < n_choices:
            return False
        for j in range(x.shape[1]):
            out[row, j] = x[row * n_choices + choice, j]
    return True


@leaf
def _best_allowed(values: Floats, allowed: Floats) -> tuple[float, float]:
    """With how many are allowed: none, if ``allowed`` holds anything but 0 and 1."""
    best = -math.inf
    available = 0.0
    for choice in range(len(values)):
        if allowed[choice] * (1 - allowed[choice]) != 0:
            return best, 0.0
        best = max(best, values[choice] if allowed[choice] else -math.inf)
        available += allowed[choice]
    return best, available


@leaf
def _allows_none(allowed: Floats) -> bool:
    count = 0
    for choice in range(len(allowed)):
        count += allowed[choice] != 0
    return count == 0


@leaf
def _draw(weights: Floats, uniform: float) -> int:
    """Twin of ``exploration.base.draw``."""
    whole = 0.0
    for choice in range(len(weights)):
        whole += weights[choice]
    # With no branch on the weights, which no processor could foresee.
    reached, drawn, last = 0.0, 0, 0
    for choice in range(len(weights)):
        reached += weights[choice]
        drawn += reached <= uniform * whole
        last = choice if weights[choice] > 0 else last
    return min(drawn, last)


@entry
def choose(
    values: Floats,
    spread: float,
    mask: Floats,
    explorer: int,
    epsilon: float,
    rounds: int,
    uniforms: Floats,
    arm: Counts,
    propensity: Floats,
) -> bool:
    """Twin of the explorers: turn ``values`` into probabilities, and draw for each of ``uniforms``.

    ``mask`` has a row for each, or one for all. Returns whether it left a choice in every row.
    """
    rate = GREED * math.sqrt(rounds + 1.0) / (spread or 1.0)
    for row in range(len(values)):
        probs = values[row]
        allowed = mask[min(row, len(mask) - 1)]
        best, available = _best_allowed(probs, allowed)
        if not available:
            return False
        share = min(epsilon / max(available - 1, 1.0), 1 / available)
        steep = rate * math.sqrt(available)
        ties, others = 0.0, 0.0
        for choice in range(len(probs)):
            gap = best - probs[choice]
            tied = allowed[choice] * (gap <= TIE * spread)
            own = (allowed[choice] - tied) * share
            if explorer != EPSILON_GREEDY:
                own = (allowed[choice] - tied) / (available + steep * max(gap, 0.0))
            ties = ties + tied
            others = others + own
            probs[choice] = own - tied
        rest = (1 - others) / ties
        for choice in range(len(probs)):
            probs[choice] = rest if probs[choice] < 0 else probs[choice]
        if len(uniforms):
            arm[row] = _draw(probs, uniforms[row])
            propensity[row] = probs[arm[row]]
    return True


@entry
def choose_slates(
    values: Floats,
    spread: float,
    mask: Floats,
    epsilon: float,
    pad: bool,
    uniforms: Floats,
    arm: Counts,
    propensity: Floats,
) -> bool:
    """Twin of ``BestOrRandom``. Returns whether ``mask`` left enough choices in every row."""
    (n_rows, n_choices) = values.shape
    k = arm.shape[1]
    waiting, tied, free = np.empty(n_choices), np.empty(n_choices), np.empty(n_choices)
    candidates = np.empty(n_choices)
    for row in range(n_rows):
        allowed = mask[min(row, len(mask) - 1)]
        available = _best_allowed(values[row], allowed)[1]
        if available < k and not (pad and (available or _allows_none(allowed))):
            return False
        for position in range(k):
            arm[row, position] = -1
            propensity[row, position] = 0.0
        chance = min(epsilon * available / max(available - 1, 1.0), 1.0)
        explores = uniforms[row * (k + 1)] < chance
        left = 0.0
        size = 0.0
        for choice in range(n_choices):
            waiting[choice] = free[choice] = allowed[choice]
        for position in range(min(k, int(available))):
            if not left:
                best = _best_allowed(values[row], waiting)[0]
                for choice in range(n_choices):
                    tied[choice] = waiting[choice] * (best - values[row, choice] <= TIE * spread)
                    waiting[choice] -= tied[choice]
                    left += tied[choice]
                size = left
            for choice in range(n_choices):
                candidates[choice] = free[choice] * (1.0 if explores else tied[choice])
            drawn = _draw(candidates, uniforms[row * (k + 1) + 1 + position])
            arm[row, position] = drawn
            free[drawn] = 0.0
            left = left - 1
            propensity[row, position] = (1 - chance) * tied[drawn] / size + chance / available
    return True

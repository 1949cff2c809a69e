"""Action distributions and draws: the twins of ``exploration``."""

import math

import numpy as np

from ksieb_torch.compiled.constants import AUTO_GREED, GREED, TIE, WHOLE
from ksieb_torch.compiled.jit import entry, inlined, inner, leaf
from ksieb_torch.compiled.lanes import Counts, Floats
from ksieb_torch.compiled.views import AUTO, CAP, EPSILON_GREEDY, GROUP, MARGIN, Exploring

AHEAD, LEADS, BEHIND = -2.0, -1.0, 1.0
"""Marks of choices. One that is not allowed has 0."""


@inlined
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


@inlined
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


@leaf
def _rate(exploring: Exploring, spread: float, rounds: int) -> float:
    """``γ``, for each unit of reward and each root of the number of choices."""
    if exploring.explorer == AUTO:
        return AUTO_GREED * math.sqrt(min(rounds, exploring.memory) + 1.0) / (spread or 1.0)
    return GREED * math.sqrt(rounds + 1.0) / (spread or 1.0)


@leaf
def _leading_score(caps: Floats, values: Floats, allowed: Floats, best: float, tie: float) -> float:
    """Each pass takes the caps of the next best, until they add up to 1."""
    while True:
        total = 0.0
        following = -math.inf
        for choice in range(len(values)):
            if best - values[choice] <= tie:
                total += allowed[choice] * caps[choice]
            elif allowed[choice]:
                following = max(following, values[choice])
        if total >= WHOLE or following == -math.inf:
            return best
        best = following


@inlined
def _behind(
    exploring: Exploring, values: Floats, lead: float, steep: float, available: float, marks: Floats
) -> tuple[float, float]:
    """Each choice that ``marks`` has as behind gets its chance there, or if it is close, leads.

    Returns the sum of those chances, and how many lead.
    """
    standing = exploring.standing
    group = 0.0
    for choice in range(standing.shape[1] if exploring.explorer == AUTO else 0):
        group = max(group, standing[GROUP, choice] * (marks[choice] == LEADS))
    for choice in range(len(values) if group else 0):
        is_close = lead - values[choice] <= standing[MARGIN, choice]
        if marks[choice] == BEHIND and is_close and standing[GROUP, choice] == group:
            marks[choice] = LEADS
    far = n_leading = 0.0
    for choice in range(len(values)):
        chance = (marks[choice] == BEHIND) / (available + steep * max(lead - values[choice], 0.0))
        far += chance
        n_leading += marks[choice] == LEADS
        marks[choice] = chance if marks[choice] == BEHIND else marks[choice]
    return far, n_leading


@inner
def choose_rows(
    exploring: Exploring,
    values: Floats,
    spread: float,
    mask: Floats,
    epsilon: float,
    rounds: int,
    uniforms: Floats,
    arm: Counts,
    propensity: Floats,
) -> bool:
    """Turn ``values`` into probabilities, and draw for each of ``uniforms``.

    ``mask`` has a row for each, or one for all. Returns whether it left a choice in every row.
    """
    rate = _rate(exploring, spread, rounds)
    tie = TIE * spread
    marks = np.empty(values.shape[1])
    caps = exploring.standing[CAP]
    has_caps = False
    for cap in caps:
        has_caps |= exploring.explorer == AUTO and cap < WHOLE
    for row in range(len(values)):
        probs = values[row]
        allowed = mask[min(row, len(mask) - 1)]
        best, available = _best_allowed(probs, allowed)
        if not available:
            return False
        lead = _leading_score(caps, probs, allowed, best, tie) if has_caps else best
        capped = n_leading = 0.0
        for choice in range(len(probs)):
            gap = lead - probs[choice]
            marks[choice] = (BEHIND if gap > tie else LEADS) if allowed[choice] else 0.0
            if has_caps and allowed[choice] and gap < -tie:
                marks[choice] = AHEAD
                capped += caps[choice]
            n_leading += marks[choice] == LEADS
        if exploring.explorer == EPSILON_GREEDY:
            share = min(epsilon / max(available - 1, 1.0), 1 / available)
            far = share * (available - n_leading)
        else:
            share = 1.0
            steep = rate * math.sqrt(available)
            far, n_leading = _behind(exploring, probs, lead, steep, available, marks)
        each = (1 - far) * (1 - capped) / n_leading
        for choice in range(len(probs)):
            probs[choice] = each if marks[choice] == LEADS else share * marks[choice]
        for choice in range(len(probs) if capped else 0):
            if marks[choice] == AHEAD:
                probs[choice] = (1 - far) * caps[choice]
        if len(uniforms):
            arm[row] = _draw(probs, uniforms[row])
            propensity[row] = probs[arm[row]]
    return True


@entry
def choose(
    exploring: Exploring,
    values: Floats,
    spread: float,
    mask: Floats,
    epsilon: float,
    rounds: int,
    uniforms: Floats,
    arm: Counts,
    propensity: Floats,
) -> bool:
    return choose_rows(exploring, values, spread, mask, epsilon, rounds, uniforms, arm, propensity)


@entry
def choose_slates(
    exploring: Exploring,
    values: Floats,
    spread: float,
    mask: Floats,
    epsilon: float,
    rounds: int,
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
    challenges = exploring.explorer == AUTO
    if challenges and k == 1:
        epsilon = 0.0
    rate = _rate(exploring, spread, rounds)
    for row in range(n_rows):
        allowed = mask[min(row, len(mask) - 1)]
        best, available = _best_allowed(values[row], allowed)
        if available < k and not (pad and (available or _allows_none(allowed))):
            return False
        for position in range(k):
            arm[row, position] = -1
            propensity[row, position] = 0.0
        chance = min(epsilon * available / max(available - 1, 1.0), 1.0)
        uniform = uniforms[row * (k + 1)]
        explores = uniform < chance
        filled = min(k, int(available))
        left = 0.0
        size = 0.0
        for choice in range(n_choices):
            waiting[choice] = free[choice] = allowed[choice]
        for position in range(filled):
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
            propensity[row, position] = tied[drawn] / size

        taken = 0.0
        if challenges and available > k:
            for choice in range(n_choices):
                waiting[choice] = LEADS if tied[choice] else waiting[choice]
            steep = rate * math.sqrt(available)
            far, n_leading = _behind(exploring, values[row], best, steep, available, waiting)
            each = (1 - far) / n_leading
            for choice in range(n_choices):
                if waiting[choice] == LEADS:
                    waiting[choice] = each * (1 - tied[choice])
            taken = (far + each * (n_leading - size)) / k
        width = (1 - chance) * taken
        place = (uniform - chance) / width if width > 0 else -1.0
        if 0 <= place < k:
            arm[row, int(place)] = _draw(waiting, place - int(place))
            propensity[row, int(place)] = 0.0
        for position in range(filled):
            challenge = waiting[arm[row, position]] / k if taken else 0.0
            planned = (1 - taken) * propensity[row, position] + challenge
            propensity[row, position] = (1 - chance) * planned + chance / available
    return True

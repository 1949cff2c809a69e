"""A whole update in one call, if it stays within the model's allowance.

Ctrl-C cannot cut a kernel short, so this is all or nothing with no journal.
"""

from typing import Any, NamedTuple

import numpy as np

from ksieb_torch.compiled import constants, effects, families, history, level
from ksieb_torch.compiled.acting import all_finite
from ksieb_torch.compiled.constants import (
    HEAVIEST,
    INDEX,
    INTERCEPT,
    LINK,
    N_LANDMARKS,
    PAGE,
)
from ksieb_torch.compiled.fitting import curve_weight, fit_rows
from ksieb_torch.compiled.jit import entry, inlined, inner, leaf
from ksieb_torch.compiled.lanes import Counts, Floats, shaped
from ksieb_torch.compiled.views import (
    CAP,
    LEAST,
    MOST,
    SPREAD,
    Curves,
    Effects,
    Features,
    Fingerprints,
    Rewards,
    Rows,
)

Allowance = Any
"""As ``models.allowance`` has it."""
DECLINED, LEARNED, NEEDS_REFIT = range(3)
cap = inlined(constants.cap)
deviation = inlined(constants.deviation)
is_long = inlined(constants.is_long)
is_surprising = inlined(constants.is_surprising)


class Policy(NamedTuple):
    model: Any
    scoring: Any
    effects: Effects
    scored_pulls: Counts
    """As ``scoring`` knows them."""
    spare_pulls: Counts
    fingerprints: Fingerprints
    inverse_floors: Floats
    allowance: Allowance
    passed: int
    """The rows that the policy counts, and its history does not."""


@leaf
def _is_valid(rows: Rows) -> bool:
    for row in range(len(rows.arm)):
        if not (0 < rows.propensity[row] <= 1 and 0 < rows.sample_weight[row] <= HEAVIEST):
            return False
    return all_finite(shaped(rows.x, (rows.x.size,))) and all_finite(rows.reward)


@leaf
def _rewards_are_allowed(allowance: Allowance, rewards: Rewards, reward: Floats) -> bool:
    low, high = least, most = rewards.range[0], rewards.range[1]
    for value in reward:
        if not allowance.new_rewards and value != low and value != high:
            return False
        least, most = min(least, value), max(most, value)
    return most - least <= allowance.range_growth * (high - low)


@leaf
def _by_counts(policy: Policy, rows: Rows, refit_follows: bool) -> int:
    """What the counts make of the rows. The replay buffer must have the pages for them."""
    allowance = policy.allowance
    replay = policy.model.history.replay
    if not 0 < len(rows.arm) <= allowance.rows_at_once:
        return DECLINED
    pulls = policy.spare_pulls
    for row, arm in enumerate(rows.arm):
        if not (0 <= arm < len(pulls) and rows.position[row] < allowance.positions):
            return DECLINED
        pulls[arm] = replay.seen[arm]
    rounds = replay.total[()] + len(rows.arm)
    pages = replay.pages_taken[()]
    is_due = rounds >= allowance.rounds
    for arm in rows.arm:
        pages += pulls[arm] < replay.capacity and pulls[arm] % PAGE == 0
        pulls[arm] += 1
        is_due |= pulls[arm] >= allowance.pulls[arm]
    if pages * PAGE > len(replay.pool) or (is_due and rounds >= allowance.rounds_with_refit):
        return DECLINED
    return NEEDS_REFIT if is_due and not refit_follows else LEARNED


@leaf
def _drift_is_allowed(allowance: Allowance, sums: Floats, beyond: Floats, n_rows: int) -> bool:
    for j in range(len(beyond)):
        scale = deviation(sums[0, 0], sums[0, 1 + j], sums[1 + j, 1 + j])
        if beyond[j] > allowance.wild_share * n_rows or scale > allowance.feature_scale[j]:
            return False
    return True


@inner
def _learn_features(allowance: Allowance, features: Features, x: Floats, rounds: int) -> bool:
    """Unless a check finds more drift than is allowed. Returns whether it learned them."""
    since = rounds - features.last_check[()]
    checks = since >= allowance.rounds_between_checks
    sums = features.featurizer.sums.copy() if checks else features.featurizer.sums
    beyond = features.winsoriser.beyond.copy() if checks else features.winsoriser.beyond
    history.add_moments(features, x, sums, beyond)
    if checks:
        if not _drift_is_allowed(allowance, sums, beyond, since):
            return False
        features.last_check[()] = rounds
        for i in range(len(sums)):
            for j in range(len(sums)):
                features.featurizer.sums[i, j] = sums[i, j]
        for j in range(len(beyond)):
            features.winsoriser.beyond[j] = 0.0
    return True


@leaf
def _fold_curve(curves: Curves, arm: int, lines: Floats, kernel_coefficients: Floats) -> None:
    """Twin of ``Curves.folded``, for one arm."""
    minus = curves.solver.matrix[arm, -1]
    slope = curves.slope[arm, 0]
    anchor = curves.anchor[arm]
    for j in range(len(anchor)):
        lines[0, j] = anchor[1, j]
        lines[1, j] = -minus[INTERCEPT] * anchor[0, j] - minus[INDEX] * anchor[1, j]
        lines[2, j] = slope[INTERCEPT] * anchor[0, j] + slope[INDEX] * anchor[1, j]
        lines[3, j] = 0.0
    for k in range(len(anchor) - 3):
        for j in range(len(anchor)):
            lines[3, j] -= minus[LINK + k] * anchor[2 + k, j]
    for j in range(N_LANDMARKS):
        link = steepness = 0.0
        for k in range(j, N_LANDMARKS):
            link -= minus[k] * curves.nystrom[arm, k, j]
            steepness += slope[k] * curves.nystrom[arm, k, j]
        kernel_coefficients[0, j] = link
        kernel_coefficients[1, j] = steepness


@leaf
def _refresh_scoring(policy: Policy) -> None:
    """For the arms that have been pulled since the last time."""
    scoring = policy.scoring
    options = scoring.options
    stack = policy.model.stack
    rewards = policy.model.history.rewards
    pulls = policy.model.history.replay.seen
    rows = total = squares = 0.0
    for arm in range(len(pulls)):
        count, centred = rewards.sums[arm, 0], rewards.sums[arm, 1]
        rows += count
        total += centred
        squares += rewards.sums[arm, 2]
        if policy.scored_pulls[arm] != pulls[arm]:
            policy.scored_pulls[arm] = pulls[arm]
            scoring.totals[0, arm] = count
            shift = rewards.origin[()] - options.origin
            scoring.totals[1, arm] = (centred + count * shift) / options.span
            scoring.curve_weight[arm] = curve_weight(stack.stacking, arm)
            if scoring.curve_weight[arm] > 0:
                _fold_curve(stack.curves, arm, scoring.lines[arm], scoring.kernel_coefficients[arm])
    scoring.rewards[SPREAD] = deviation(rows, total, squares)
    scoring.rewards[LEAST], scoring.rewards[MOST] = families.limits(options.is_binary, rewards)


@entry
def refresh_scoring(policy: Policy) -> None:
    _refresh_scoring(policy)


@entry
def learn(policy: Policy, rows: Rows, inverse_floor: float, refit_follows: bool) -> int:
    """Unless the result is ``LEARNED``, nothing has changed. Bad input is ``DECLINED``."""
    model = policy.model
    allowance = policy.allowance
    rounds = model.history.replay.total[()]
    shape = min(len(rows.arm), allowance.rows_at_once), len(policy.effects.term)
    has_effects = shape[1] > 0
    slots = np.empty(shape, np.int64) if has_effects else rows.ids
    multipliers = np.empty(shape) if has_effects else rows.x
    if not _is_valid(rows):
        return DECLINED
    outcome = _by_counts(policy, rows, refit_follows)
    if outcome != LEARNED:
        return outcome
    pays_best = rows.reward[-1] >= model.history.rewards.range[1]
    gap = level.gap(model.level, rows.reward)
    turns, changes, length = history.run_after(model.spells, rows, len(policy.scored_pulls))
    if not (
        changes < allowance.changes
        and not is_long(length, changes, rounds + len(rows.arm), pays_best)
        and not is_surprising(gap, len(rows.arm), policy.scoring.rewards[SPREAD])
        and _rewards_are_allowed(allowance, model.history.rewards, rows.reward)
        and (not has_effects or effects.find_offsets(policy.effects, rows, slots, multipliers))
        and _learn_features(allowance, model.history.features, rows.x, rounds + len(rows.arm))
    ):
        return DECLINED

    policy.inverse_floors[()] += len(rows.arm) * inverse_floor
    history.take_fingerprints(policy.fingerprints, rows, rounds + policy.passed)
    for k, count in enumerate((rows.arm[-1], turns, changes, length)):
        model.spells.run[k] = count
    model.spells.reward[()] = rows.reward[-1]
    for row in range(len(rows.arm)):
        rows.offset[row] = model.level.now[()] + (rows.offset[row] if has_effects else 0.0)
    history.record(model.history, rows)
    for arm in rows.arm:
        model.stack.schedule.wait[arm] -= 1
    fit_rows(model, rows)
    history.record_recent(model, rows, rounds + policy.passed)
    if policy.effects.weighing.noise:
        effects.learn(policy.effects, model, rows, slots, multipliers)
    if len(model.positions.factor):
        history.learn_positions(model, rows)
    level.learn(model, rows, gap)
    model.standings.batch_size[()] = len(rows.arm)
    for arm in range(policy.scoring.standing.shape[1]):
        pulls = model.history.rewards.sums[arm, 0]
        policy.scoring.standing[CAP, arm] = min(cap(pulls, len(rows.arm)), 1.0)
    _refresh_scoring(policy)
    return LEARNED

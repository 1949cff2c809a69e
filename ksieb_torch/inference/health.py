"""Whether the latest rows are as the policy expects them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ksieb_torch.functional.families import RewardScale
from ksieb_torch.history import recent
from ksieb_torch.history.screen import WildReward
from ksieb_torch.history.spells import Run
from ksieb_torch.history.winsoriser import REACH
from ksieb_torch.inference.diagnostics import wild_warning

LATEST_ROWS = 512
WINDOWS = (256, 512, 1024, 2048, 4096)
"""A large change shows first in a short one, and a change in rare clicks only in a long one."""
SURPRISE = 4.0
"""In standard errors."""
NOTABLE = 0.2
"""A smaller gap is no alarm, however sure: as a share of the rate, or of the rewards' deviation."""
FEWEST_ROWS = 64
SUSPECT_SHIFT, ARMS_SHIFT, CANDIDATES_SHIFT = 1.0, 1.5, 2.5
"""In deviations. A ranker's rows are its own choices, which move as it learns."""
SPREAD_CHANGE = 4.0
WILD_ROUNDS = 10_000
"""For so long a wild reward is warned of. It is counted for good."""


@dataclass(frozen=True)
class Health:
    """A policy's latest rows, beside what it expected of them. With no rows, means are NaN.

    Args:
        rows: How many rows the next three are of: about 512.
        predicted: The mean reward that it predicted for them, before it learned them, at
            the level that has been usual. In a spell, that of the rows before.
        observed: The mean that they paid.
        explored: The share of them that had a propensity below one half.
        feature_shift: The furthest that any feature's mean has moved, in its usual deviations.
        failed_refits: How many refits have ever broken down, and were not kept.
        warnings: In plain words. One about a feature names it.
        wild_rewards: How many rewards are left out, as they lie far beyond all others.
        level: How far all arms' rewards have moved, as ``diagnostics`` gives it.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=2).health().warnings
    ()
    """

    rows: int
    predicted: float
    observed: float
    explored: float
    feature_shift: float
    failed_refits: int
    warnings: tuple[str, ...]
    wild_rewards: int = 0
    level: float = 0.0


class Vitals(NamedTuple):
    """What a model has to show."""

    sums: NDArray[np.float64]
    """As ``RecentRewards.running_sums`` gives them."""
    latest_x: NDArray[np.float64]
    scale: RewardScale | None = None
    """``None`` if its predictions are not meant to match the rewards."""
    noise: float = 0.0
    spread: float = 0.0
    failed_refits: int = 0
    has_just_failed: bool = False
    spell: Run | None = None
    wild_rewards: Sequence[WildReward] = ()
    level: float = 0.0


def health_of(
    vitals: Vitals, rounds: int, earlier_x: NDArray[np.float64], names: list[str], ranks: bool
) -> Health:
    warnings = _reward_warnings(vitals, rounds)
    shift = 0.0
    if min(len(earlier_x), len(vitals.latest_x)) >= FEWEST_ROWS:
        limit = SUSPECT_SHIFT if warnings else CANDIDATES_SHIFT if ranks else ARMS_SHIFT
        shift, moved = _feature_warnings(earlier_x, vitals.latest_x, names, limit)
        warnings += moved
    if vitals.spell:
        warnings.append(
            f"The latest {vitals.spell.rows:,} rows all paid {vitals.spell.reward:.6g}, as if "
            "tracking were broken. No more are learned until a reward differs."
        )
    latest = (wild for wild in vitals.wild_rewards if rounds - wild.round <= WILD_ROUNDS)
    warnings += map(wild_warning, latest)
    if vitals.has_just_failed:
        warnings.append("A refit has just broken down. The fit before it is still in use.")
    sums = _window(vitals.sums, LATEST_ROWS).tolist()
    weight = sums[recent.WEIGHT] or math.nan
    return Health(
        rows=round(sums[recent.ROWS]),
        predicted=sums[recent.PREDICTED] / weight,
        observed=sums[recent.OBSERVED] / weight,
        explored=sums[recent.EXPLORED] / (sums[recent.ROWS] or math.nan),
        feature_shift=shift,
        failed_refits=vitals.failed_refits,
        warnings=tuple(warnings),
        wild_rewards=len(vitals.wild_rewards),
        level=vitals.level,
    )


def _window(sums: NDArray[np.float64], rows: int) -> NDArray[np.float64]:
    return sums[min(int(np.searchsorted(sums[:, recent.ROWS], rows)), len(sums) - 1)]


def _reward_warnings(vitals: Vitals, rounds: int) -> list[str]:
    """A window is judged once the policy had three times as many rows to learn from before it."""
    if vitals.scale is None:
        return []
    for size in (size for size in WINDOWS if 4 * size <= rounds):
        rows, _, weight, squared_weight, predicted, observed, squares = _window(vitals.sums, size)
        if rows < FEWEST_ROWS or not squared_weight > 0:
            continue
        predicted, observed = predicted / weight, observed / weight
        if vitals.scale.family.known_noise:
            chances = (np.array([predicted, observed]) - vitals.scale.origin) / vitals.scale.span
            surprise, size_of_gap = _binomial_gap(
                chances[0], chances[1], weight**2 / squared_weight
            )
        else:
            gap = abs(observed - predicted)
            # A window without its rare large rewards would look surer than it is.
            variance = max(squares / squared_weight - gap**2, vitals.noise, 1e-300)
            surprise = gap / math.sqrt(variance) * weight / math.sqrt(squared_weight)
            size_of_gap = gap / vitals.spread if vitals.spread else 0.0
        if surprise > SURPRISE and size_of_gap > NOTABLE:
            return [
                f"The latest {rows:,.0f} rows paid {observed:.3g} on average, where "
                f"{predicted:.3g} was predicted. Check how rewards are tracked, and whether the "
                "features still mean what they did."
            ]
    return []


def _binomial_gap(expected: float, found: float, rows: float) -> tuple[float, float]:
    """The root of the likelihood ratio's statistic, and the gap as a share of the rarer value."""
    expected = min(max(expected, 1e-12), 1 - 1e-12)
    pairs = (found, expected), (1 - found, 1 - expected)
    divergence = sum(p * math.log(p / q) for p, q in pairs if p > 0)
    size = abs(found - expected) / min(expected, 1 - expected)
    return math.sqrt(2 * rows * max(divergence, 0.0)), size


def _feature_warnings(
    earlier: NDArray[np.float64], latest: NDArray[np.float64], names: list[str], limit: float
) -> tuple[float, list[str]]:
    """With the largest shift. Quartiles keep their place until the change is much of the past."""
    low, median, high = np.quantile(earlier, [0.25, 0.5, 0.75], axis=0)
    usual = (high - low) / 1.349
    reach = np.where(usual > 0, 2 * REACH * usual, np.inf)
    earlier, latest = ((rows - median).clip(-reach, reach) for rows in (earlier, latest))
    both = np.concatenate([earlier, latest])
    deviation = np.where(usual > 0, np.maximum(usual, earlier.std(0) / 2), both.std(0))
    shifts = (latest.mean(0) - earlier.mean(0)) / np.where(deviation > 0, deviation, np.inf)

    warnings = []
    worst = int(np.abs(shifts).argmax())
    if (count := int((np.abs(shifts) > limit).sum())) > 0:
        others = f", and {count - 1:,} more features have moved too" * (count > 1)
        warnings.append(f"{names[worst]!r} has moved by {shifts[worst]:+.1f} deviations{others}.")
    # A feature with few values may come to have one, through the policy's own choices.
    distinct = (np.diff(np.sort(earlier, 0), axis=0) > 0).mean(0)
    spread = np.subtract(*np.quantile(latest, [0.75, 0.25], axis=0)) / 1.349
    has_stopped = (latest.min(0) == latest.max(0)) & (distinct > 0.5)
    for column in np.flatnonzero(has_stopped)[:1]:
        warnings.append(f"{names[column]!r} has stopped varying.")
    for column in np.flatnonzero((spread > SPREAD_CHANGE * deviation) & (distinct > 0.5))[:1]:
        times = spread[column] / deviation[column]
        warnings.append(f"{names[column]!r} varies {times:.0f} times as much as it did.")
    return float(abs(shifts[worst])), warnings

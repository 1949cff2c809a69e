"""The reasons not to rely on an arm's value, and how large a log would have to be."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ksieb_torch.experiment.rows import Rows, is_stated_split
from ksieb_torch.experiment.scores import ArmScores, Scores
from ksieb_torch.inference.means import Mean, for_all
from ksieb_torch.report.words import named

MOST_OUT_OF_REACH = 0.02
LEAST_EFFECTIVE_ROWS = 30
LEAST_EFFECTIVE_SHARE = 0.5
BEYOND_CHANCE = 0.999
LEAST_WEIGHT_GAP = 0.05
FEW_CARRIERS = 10
MANY_UNITS = 50
MODEST = 0.2
POWER = 0.8


class Need(NamedTuple):
    rows: int
    lift: float


def poor_overlap(scores: Scores, arm: int, found: ArmScores) -> list[str]:
    """Why the arm's rows cannot stand for all rows. Nothing is claimed of such an arm."""
    rows, warnings = scores.rows, []
    if (out := scores.propensities.out_of_reach[arm]) > MOST_OUT_OF_REACH:
        warnings.append(
            f"The arms hardly overlap: {out:.0%} of the rows had next to no chance of getting it, "
            "so its value there is a model's guess."
        )
    count, effective = len(rows.by_arm[arm]), found.effective_rows
    if effective < min(LEAST_EFFECTIVE_ROWS, LEAST_EFFECTIVE_SHARE * count):
        warnings.append(
            f"Poor overlap: with their importance weights, its {count:,} rows count as only "
            f"{effective:,.0f}."
        )
    weight, by_chance = _mean_weight(rows, arm)
    if abs(weight - 1) > max(by_chance, LEAST_WEIGHT_GAP):
        warnings.append(
            f"Its importance weights add up to {weight:.0%} of the rows, where they "
            "should match them: the propensities are wrong, rows were lost, or some rows could "
            "never get it."
        )
    return warnings


def wrong_split(rows: Rows) -> list[str]:
    """A split that is too far from the stated one for chance, though it may be near in size."""
    if not is_stated_split(rows.propensity, rows.arm):
        return []
    weights, by_chance = np.array([_mean_weight(rows, arm) for arm in range(len(rows.by_arm))]).T
    # A chance that was rounded, such as 0.33, moves every arm's weights alike.
    gaps = np.abs(weights / weights.mean() - 1)
    if (gaps <= by_chance).all():
        return []
    arm, count = int((gaps / by_chance.clip(min=1e-12)).argmax()), len(rows.arm)
    got = len(rows.by_arm[arm])
    return [
        f"The split is not the one stated: {named([rows.arm_names[arm]])} has {got:,} of "
        f"{count:,} rows, where about {got / weights[arm] * weights.mean():,.0f} were due. If rows "
        "were lost or added on the way, that may lie behind a difference."
    ]


def _mean_weight(rows: Rows, arm: int) -> tuple[float, float]:
    """Of an arm's given importance weights over all rows, and how far from 1 chance may put it."""
    if rows.propensity is None:
        return 1.0, 0.0
    weight = Mean.of((rows.arm == arm) / rows.propensity, rows.units)
    by_chance = weight.reach(for_all(BEYOND_CHANCE, len(rows.arm_names)))[0]
    # An arm that got too few rows by chance also shows too little spread.
    return weight.estimate, by_chance / math.sqrt(min(weight.estimate, 1.0))


def absences(scores: Scores) -> list[str]:
    """Where an arm's lift is carried over from the strata in which it ran."""
    warnings, names = [], scores.rows.arm_names
    for grouping, absent in scores.propensities.strata.absences():
        if not grouping.is_of_features and absent.max() > MOST_OUT_OF_REACH:
            where = f"{'their' if grouping.is_period else 'the same'} {grouping.noun}"
            warnings.append(
                f"For {absent.max():.0%} of the rows, {named([names[absent.argmax()]])} never ran "
                f"in {where} of {named([grouping.column])}. The arms are compared where they ran "
                "side by side, and are taken to differ by as much elsewhere."
            )
    return warnings


def wild_rewards(found: ArmScores) -> list[str]:
    value = found.value
    if value.chance or value.spare_units < MANY_UNITS or value.degrees_of_freedom >= FEW_CARRIERS:
        return []
    return ["A few rows carry most of its variance, so its interval may be too narrow."]


def deciding_columns(rows: Rows) -> list[str]:
    """Those of which each value goes with one arm alone, though the values repeat."""
    names = []
    for source in rows.sources:
        features = rows.x[:, source.features]
        values, codes = np.unique_inverse(features @ np.arange(1, features.shape[1] + 1))
        pairs = np.unique(codes * len(rows.arm_names) + rows.arm)
        if len(pairs) == len(values) <= len(codes) / 10:
            names.append(source.name)
    return names


def rows_needed(rows: Rows, variances: list[float], level: float) -> Need | None:
    """For a log like this to show a modest lift at this level four times in five.

    Modest is a fifth of the reward's standard deviation, or of its mean if that is less and no
    reward is negative.
    """
    reward = rows.reward
    if not np.ptp(reward):
        return None
    lift = MODEST * float(min(reward.std(), reward.mean() if reward.min() >= 0 else math.inf))
    errors_apart = ndtri((1 + level) / 2) + ndtri(POWER)
    count = len(reward) * 2 * float(np.median(variances)) * (errors_apart / lift) ** 2
    return Need(max(int(float(f"{count:.2g}")), 1), lift)

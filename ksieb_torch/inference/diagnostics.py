"""Each arm's diagnostics, and the warnings that follow from them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ksieb_torch.history.screen import WildReward

WINDOW_GAMMA = 0.25
"""The paper's ridge window is empty for γ above 1/3, so it is drawn at its own example of 1/4."""
MISFIT_THRESHOLD = 4.0
COLLINEAR = 1e-8
ROWS_PER_UNKNOWN = 5
CLEAR_MOVE = 3.0
"""In standard errors of the level."""


@dataclass(frozen=True)
class ArmDiagnostics:
    """What one arm's intervals rest on. ``docs/intervals.md`` has the formulas.

    Args:
        name: The arm's.
        pulls: How many rows it has learned.
        effective_sample_size: How many those count for, once weighted.
        max_weight: The largest of their weights.
        min_eigenvalue: 1 if its features are unrelated, and 0 if some follow from others.
        r_t: The paper's measure of how little the schedule explores.
        r_tilde_t: The same, from the propensities of the arm's rows.
        ridge: The link's.
        ridge_in_window: Whether that lies where the paper's theory asks.
        misfit: A z-score for what one direction leaves unexplained.
        identified: Whether its reward shows a direction.
        warnings: Sentences that say why not to trust its intervals.
        explained: The share of the rewards' variance that the predictions explain.
        explained_by_index: The share that the link along the index does alone.
        surface: Whether the predictions go beyond one direction.
        level: How far all arms' rewards have moved since the stream began: in logits for rewards
            with two values, and otherwise in their units. It is zero in a still world.

    >>> from ksieb_torch import KSiege
    >>> [(arm.name, arm.pulls) for arm in KSiege(n_features=1, n_arms=2).diagnostics()]
    [('arm0', 0), ('arm1', 0)]
    """

    name: str
    pulls: int
    effective_sample_size: float
    max_weight: float
    min_eigenvalue: float
    r_t: float
    r_tilde_t: float
    ridge: float
    ridge_in_window: bool
    misfit: float
    identified: bool
    warnings: tuple[str, ...] = ()
    explained: float = 0.0
    explained_by_index: float = 0.0
    surface: bool = False
    level: float = 0.0


class FitReport(NamedTuple):
    """What only an arm's model can say about it."""

    ridge: float = 0.0
    misfit: float = 0.0
    warnings: tuple[str, ...] = ()
    explained: float = 0.0
    explained_by_index: float = 0.0
    surface: bool = False
    level: float = 0.0


def wild_warning(wild: WildReward) -> str:
    return (
        f"A reward of {wild.reward:.6g}, in round {wild.round + 1:,}, lies far beyond all others. "
        "It is left out as an accident, unless more like it come."
    )


def level_warnings(level: float, variance: float) -> list[str]:
    if level**2 <= CLEAR_MOVE**2 * variance:
        return []
    return [
        f"The level of all arms' rewards has {'risen' if level > 0 else 'fallen'} since the stream "
        "began. Its predictions are for now, and take all arms to have moved alike."
    ]


def ridge_in_window(ridge: float, r_tilde: float, rounds: int) -> bool:
    """Whether ``max(t^(γ/2)·sqrt(r̃), t^((γ-1)/2)) < λ < t^-γ``."""
    t = max(rounds, 1)
    lower = t ** (WINDOW_GAMMA / 2) * math.sqrt(max(r_tilde, 1 / t))
    return lower < ridge < t**-WINDOW_GAMMA


def with_warnings(arm: ArmDiagnostics, n_features: int) -> ArmDiagnostics:
    """``arm``, with the reasons not to trust its intervals put before its model's own."""
    warnings = []
    if arm.pulls == 0:
        return replace(
            arm, warnings=("It has never been pulled, so nothing is known about it.", *arm.warnings)
        )
    needed = ROWS_PER_UNKNOWN * (n_features + 3)
    if arm.pulls < needed:
        warnings.append(
            f"It has too few rows for its intervals to be trusted: {arm.pulls:,}, "
            f"where {needed:,} or more are needed."
        )
    elif arm.effective_sample_size < needed - 1e-6:
        warnings.append(
            f"Its {arm.pulls:,} rows count as only {int(arm.effective_sample_size):,} once they "
            "are weighted, too few for its intervals to be trusted."
        )
    if not arm.identified:
        warnings.append("Its reward shows no direction yet, so its loadings mean nothing.")
    if arm.pulls >= needed and arm.min_eigenvalue < COLLINEAR:
        warnings.append(
            "Some features are constant in its rows, or follow exactly from others, so the data "
            "cannot tell their loadings apart."
        )
    if arm.misfit > MISFIT_THRESHOLD:
        described = "loadings and its link" if arm.surface else "intervals"
        warnings.append(
            f"One direction fits its reward badly. Its {described} describe the nearest "
            "single-index model, not the true reward."
        )
    return replace(arm, warnings=(*warnings, *arm.warnings))

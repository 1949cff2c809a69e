"""The picture on TensorBoard's first screen: the arms' shares, and the clearest drivers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ksieb_torch.plots.labels import shortened
from ksieb_torch.plots.links import CURVE_COLOUR, DATA_COLOUR, arm_names
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker

MOST_SHARES, MOST_DRIVERS = 10, 6
RISK = 0.05
"""The chance that any driver ever shown as clear is none."""
LONGEST_NAME, LONGEST_LABEL = 14, 32
INCHES, DOTS_PER_INCH = (3.04, 2.12), 100
"""The room in the smallest card, as TensorBoard scales a picture without smoothing."""
LINES = 13.3
BAR_COLOUR, GRID_COLOUR, UNCLEAR_COLOUR = "#bcd7ee", "#dddddd", "#a0a4aa"
ZERO, UNIT = 0.85, 0.13
"""Where a loading of 0 lies, and how long one of 1 is, as fractions of the width."""


class Driver(NamedTuple):
    arm: str
    feature: str
    loading: float
    lower: float
    upper: float


def largest_shares(names: Sequence[str], pulls: Sequence[int]) -> list[tuple[str, float]]:
    """Largest first, with the arms that find no room as one line.

    >>> largest_shares(["red", "blue"], [1, 3])
    [('blue', 0.75), ('red', 0.25)]
    """
    total = max(sum(pulls), 1)
    ranked = sorted(zip(names, pulls, strict=True), key=lambda pair: -pair[1])
    if len(ranked) > MOST_SHARES:
        rest = [count for _, count in ranked[MOST_SHARES - 1 :]]
        ranked[MOST_SHARES - 1 :] = [(f"{len(rest):,} others", sum(rest))]
    return [(name, count / total) for name, count in ranked]


def clearest_drivers(policy: Bandit) -> list[Driver]:
    """The loadings whose bounds lie furthest from zero: every arm's first, before any second.

    If none excludes zero, they are the largest of the arms that show a direction.
    """
    arms, features = arm_names(policy), policy.feature_names
    # The picture picks among all loadings at every look, so the bounds must allow for both.
    level = 1 - RISK / (len(arms) * len(features))
    region = policy.index_interval(level, standardized=True, anytime=True)
    estimate, lower, upper, identified = (
        part.numpy(force=True)
        for part in (region.estimate, region.lower, region.upper, region.identified)
    )
    margin = np.maximum(lower, -upper) * identified[:, None]
    if not (margin > 0).any():
        margin = np.abs(estimate) * identified[:, None]
    rank = np.argsort(-margin, 1, kind="stable").argsort(1)
    found = [(arm, feature) for arm, feature in np.argwhere(margin > 0).tolist()]
    shown = sorted(found, key=lambda at: (rank[at], -margin[at]))[:MOST_DRIVERS]
    return [
        Driver(arms[at[0]], features[at[1]], estimate[at], lower[at], upper[at])
        for at in sorted(shown, key=lambda at: (at[0], rank[at]))
    ]


def overview_figure(policy: Bandit) -> Figure:
    """It is laid out as lines of text, without axes, whose ticks are most of a figure's cost."""
    figure = Figure(figsize=INCHES, dpi=DOTS_PER_INCH)
    page = figure.add_axes((0, 0, 1, 1), xlim=(0, 1), ylim=(LINES - 0.4, -0.6))
    page.set_axis_off()
    line = 0.0
    has_arms = not isinstance(policy, KSiegeRanker)
    if has_arms:
        line = _draw_shares(page, largest_shares(arm_names(policy), policy.pulls.tolist()))
    _draw_drivers(page, clearest_drivers(policy), line, has_arms)
    return figure


def _draw_shares(page: Axes, shares: list[tuple[str, float]]) -> float:
    """In two columns. Returns the next free line."""
    _print(page, 0.02, 0, "Share of all pulls", weight="bold")
    n_lines, largest = -(-len(shares) // 2), max(share for _, share in shares) or 1
    for number, (name, share) in enumerate(shares):
        left, line = 0.02 + 0.5 * (number // n_lines), 1 + number % n_lines
        page.add_artist(
            Rectangle((left, line - 0.45), 0.46 * share / largest, 0.85, facecolor=BAR_COLOUR)
        )
        _print(page, left + 0.01, line, shortened(name, LONGEST_NAME))
        _print(page, left + 0.45, line, f"{share:.1%}", ha="right")
    return n_lines + 1.3


def _draw_drivers(page: Axes, drivers: list[Driver], top: float, names_arms: bool) -> None:
    clear = all(each.lower > 0 or each.upper < 0 for each in drivers)
    title = "Clearest drivers" if clear else "Largest, but not yet clear"
    _print(page, 0.02, top, title, weight="bold")
    if not drivers:
        _print(page, 0.03, top + 1, "No feature is clear yet.")
        return
    lines = top + 1 + np.arange(len(drivers))
    for line, each in zip(lines, drivers, strict=True):
        arm = f"{shortened(each.arm, LONGEST_NAME)}: " if names_arms else ""
        _print(page, 0.03, line, arm + shortened(each.feature, LONGEST_LABEL - len(arm)))
    for value, label in ((-1, "−1"), (0, "0"), (1, "1")):
        _print(page, ZERO + UNIT * value, top, label, ha="center", color=DATA_COLOUR)
        colour = GRID_COLOUR if value else DATA_COLOUR
        page.plot([ZERO + UNIT * value] * 2, [top + 0.5, lines[-1] + 0.5], color=colour, lw=0.8)
    loading, lower, upper = ZERO + UNIT * np.array([each[2:] for each in drivers]).T
    colour = CURVE_COLOUR if clear else UNCLEAR_COLOUR
    page.hlines(lines, lower, upper, color=colour, linewidth=2)
    page.plot(loading, lines, "o", color=colour, markersize=4)


def _print(page: Axes, left: float, line: float, text: str, **style: Any) -> None:
    page.text(left, line, text, va="center", size=8, parse_math=False, usetex=False, **style)

"""Lifts with their intervals, one above another."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ksieb_torch.plots.course import ARM_COLOURS, GREY
from ksieb_torch.plots.labels import shortened

LINE_LENGTH = 26
FARTHEST = 3
"""An interval this many times as long as the usual one may run off the edge."""


class LiftBar(NamedTuple):
    label: str
    estimate: float
    lower: float
    upper: float
    is_clear: bool
    colour: str = ARM_COLOURS[0]
    remark: str = ""
    """Follows the label, and is never cut."""

    @property
    def lines(self) -> list[str]:
        lines = textwrap.wrap(shortened(self.label, 2 * LINE_LENGTH - 4), LINE_LENGTH) or [""]
        last = f"{lines[-1]} {self.remark}".strip()
        return [*lines[:-1], last] if len(last) <= LINE_LENGTH else [*lines, self.remark]


def draw_lifts(axes: Axes, bars: Sequence[LiftBar], title: str) -> None:
    """Draw lifts with their intervals. One that runs out of view ends in an arrow.

    Args:
        axes: Empty Matplotlib axes.
        bars: One or more, from the top down. Bounds may be infinite. A clear bar has a full dot.
        title: Of the axis.

    >>> from matplotlib.figure import Figure
    >>> draw_lifts(axes := Figure().subplots(), [LiftBar("new", 2.0, 1.0, 4.0, True)], "lift")
    >>> np.round(axes.get_xlim(), 1).tolist()
    [-0.2, 4.2]
    """
    estimates, lower, upper = np.array([bar[1:4] for bar in bars]).T
    lengths = (upper - lower)[np.isfinite(upper - lower) & (upper > lower)]
    longest = FARTHEST * np.median(lengths) if len(lengths) else np.abs(estimates).max() or 1.0
    low = min(np.maximum(lower, estimates - longest).min(), 0)
    high = max(np.minimum(upper, estimates + longest).max(), 0)
    for place, bar in enumerate(bars):
        colour, ends = bar.colour, np.clip([bar.lower, bar.upper], low, high)
        face = colour if bar.is_clear else "white"
        axes.plot(
            ends,
            [place, place],
            color=colour,
            lw=2.4 if bar.is_clear else 1.3,
            solid_capstyle="butt",
        )
        axes.plot(bar.estimate, place, "o", color=colour, markerfacecolor=face, markersize=6.5)
        for end, bound, arrow in zip(ends, (bar.lower, bar.upper), "<>", strict=True):
            if end != bound:
                axes.plot(end, place, arrow, color=colour, markersize=5)
    axes.axvline(0, color=GREY, lw=0.8, zorder=0)
    margin = 0.05 * (high - low) or 1.0
    axes.set(xlim=(low - margin, high + margin), ylim=(len(bars) - 0.4, -0.6))
    axes.set_yticks(range(len(bars)), ["\n".join(bar.lines) for bar in bars], parse_math=False)
    axes.set_xlabel(title, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.grid(axis="y", color="#eef0f3")

"""An experiment's course by the calendar: each arm's share of the rows, and its reward."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ksieb_torch.plots.course import draw_layers, legend_above
from ksieb_torch.plots.labels import shortened

MOST_TICKS = 4


def draw_period_shares(
    axes: Axes, starts: Sequence[str], rows: Mapping[str, Sequence[int]], colours: Mapping[str, str]
) -> None:
    """Every arm's ``rows`` in each period. Those without a colour share one."""
    total = np.sum(list(rows.values()), 0)
    shares = {arm: np.array(rows[arm]) / total for arm in colours}
    draw_layers(axes, np.arange(len(starts) + 1) - 0.5, shares, colours, len(rows))
    _by_period(axes, starts)


def draw_period_rewards(
    axes: Axes,
    starts: Sequence[str],
    rewards: Mapping[str, Sequence[float | None]],
    colours: Mapping[str, str],
    is_rate: bool,
) -> None:
    """Each coloured arm's mean reward in each period, with a gap where it had no rows."""
    for arm, colour in colours.items():
        means, label = np.array(rewards[arm], float), f"'{shortened(arm, 16)}'"
        axes.plot(means, "o-", color=colour, label=label, lw=1.5, markersize=3)
    if is_rate:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(axis="y", color="#eef0f3")
    _by_period(axes, starts)


def _by_period(axes: Axes, starts: Sequence[str]) -> None:
    step = -(-len(starts) // MOST_TICKS)
    places = range(step // 3, len(starts), step)
    axes.set_xticks(places, [starts[place].replace(" ", "\n") for place in places])
    axes.set_xlim(-0.5, len(starts) - 0.5)
    legend_above(axes)

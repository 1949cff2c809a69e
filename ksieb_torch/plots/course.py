"""A run's course: the mean reward so far, and each arm's share of the pulls."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from ksieb_torch.plots.labels import shortened

BLUE, AMBER, GREEN = "#1f66b3", "#c9781a", "#2e8b6b"
ARM_COLOURS = ("#4a86c5", "#e8a652", "#5fb094", "#d4746b", "#9885c2", "#b5926f", "#e0a3c6")
OTHER_ARMS = "#d5d9e0"


class RewardLine(NamedTuple):
    totals: Sequence[float]
    label: str
    colour: str = BLUE
    dashes: str = "-"


def draw_rewards(axes: Axes, rounds: Sequence[int], lines: Sequence[RewardLine]) -> None:
    """Each line's running totals are those after each of the ``rounds``."""
    # The first few rounds swing widely, and would flatten the rest.
    start = len(rounds) // 20
    means = [(np.array(line.totals) / rounds)[start:] for line in lines]
    marker = "o" if len(rounds) == 1 else ""
    for mean, (_, label, colour, dashes) in zip(means, lines, strict=True):
        axes.plot(rounds[start:], mean, dashes, color=colour, label=label, lw=1.8, marker=marker)
    settled = np.concatenate(means)
    margin = 0.15 * (np.ptp(settled) or abs(settled[0]) or 1.0)
    axes.set(ylim=(settled.min() - margin, settled.max() + margin), ylabel="mean reward so far")
    axes.grid(axis="y", color="#eef0f3")
    _by_round(axes, rounds[-1], columns=2 if max(len(line.label) for line in lines) < 30 else 1)


def draw_shares(
    axes: Axes, edges: NDArray[np.int64], shares: Mapping[str, NDArray[np.float64]], n_arms: int
) -> None:
    """Some arms' ``shares`` between the rounds ``edges``. Those left without a colour share one."""
    layers = [
        (f"'{shortened(arm, 16)}'", share, colour)
        for (arm, share), colour in zip(shares.items(), ARM_COLOURS, strict=False)
    ]
    floor = np.zeros(len(edges) - 1)
    if others := n_arms - len(layers):
        rest = 1 - sum((share for _, share, _ in layers), floor)
        layers.append((f"{others:,} more", rest, OTHER_ARMS))
    for label, share, colour in layers:
        axes.stairs(floor + share, edges, baseline=floor, fill=True, color=colour, label=label)
        floor = floor + share
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    _by_round(axes, edges[-1], columns=3 if max(len(layer[0]) for layer in layers) > 12 else 4)


def _by_round(axes: Axes, last: int, columns: int) -> None:
    axes.set(xlim=(0, last), xlabel="round")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    legend = axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.2)
    for text in legend.get_texts():
        text.set_parse_math(False)

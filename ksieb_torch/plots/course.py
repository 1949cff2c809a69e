"""A run's course: the mean reward so far, and each arm's share of the pulls."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.typing import NDArray

from ksieb_torch.plots.labels import shortened

Array = NDArray[np.float64]

INK, GREY = "#1c2430", "#8a94a3"
ARM_COLOURS = ("#3274b8", "#dd9130", "#3f9f7f", "#cc5f55", "#8a74ba", "#a37e58", "#d486b3")
OTHER_ARMS = "#d5d9e0"


class RewardLine(NamedTuple):
    totals: Sequence[float]
    label: str
    colour: str = INK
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
    _by_round(axes, rounds[-1])


def draw_shares(
    axes: Axes,
    edges: NDArray[np.int64],
    shares: Mapping[str, Array],
    colours: Mapping[str, str],
    n_arms: int,
) -> None:
    """Some arms' ``shares`` between the rounds ``edges``."""
    draw_layers(axes, edges, shares, colours, n_arms)
    _by_round(axes, edges[-1])


def draw_layers(
    axes: Axes, edges: NDArray, shares: Mapping[str, Array], colours: Mapping[str, str], n_arms: int
) -> None:
    """The coloured arms from the top down, as in every other chart; the rest share one layer."""
    layers = [(f"'{shortened(arm, 16)}'", shares[arm], colour) for arm, colour in colours.items()]
    top = np.ones(len(edges) - 1)
    if others := n_arms - len(layers):
        rest = top - sum(share for _, share, _ in layers)
        layers.append((f"{others:,} more", rest, OTHER_ARMS))
    for label, share, colour in layers:
        axes.stairs(top, edges, baseline=top - share, fill=True, color=colour, label=label)
        top = top - share
    axes.set_ylim(0, 1)
    axes.yaxis.set_major_formatter(PercentFormatter(1))


def legend_above(axes: Axes) -> None:
    longest = max(map(len, axes.get_legend_handles_labels()[1]))
    columns = 4 if longest <= 12 else 3 if longest <= 18 else 2 if longest < 30 else 1
    legend = axes.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderaxespad=0.2,
        columnspacing=1.0,
        handlelength=1.5,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _by_round(axes: Axes, last: int) -> None:
    axes.set(xlim=(0, last), xlabel="round")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    legend_above(axes)

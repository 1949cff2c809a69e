"""Several policies' running totals, each with its band."""

from collections.abc import Mapping
from itertools import cycle, product

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ksieb_torch.plots.labels import shortened

COLOURS = ("#1f66b3", "#c9781a", "#2e8b6b", "#c2453a", "#7b52ab", "#8a6a47", "#55595f")
DASHES = ("-", "--", ":")
LONGEST_NAME = 28
FAR_BEHIND = 4
"""A regret over so many times the median policy's leaves the view, or it would flatten the rest."""


def draw_totals(
    axes: Axes,
    rounds: Tensor,
    bands: Mapping[str, tuple[Tensor, Tensor, Tensor]],
    measure: str,
    n_seeds: int,
) -> None:
    """``bands`` has each policy's mean, lower bound and upper bound, from the best to the worst."""
    styles = cycle(product(DASHES, COLOURS))
    lines = []
    for (mean, lower, upper), (dashes, colour) in zip(bands.values(), styles, strict=False):
        marker = "o" if len(rounds) == 1 else ""
        lines += axes.plot(rounds, mean, dashes, color=colour, lw=1.8, marker=marker)
        axes.fill_between(rounds, lower, upper, color=colour, alpha=0.2, linewidth=0)
    finals = [float(mean[-1]) for mean, _, _ in bands.values()]
    if measure == "regret":
        in_view = [one for one in finals if one <= FAR_BEHIND * finals[len(finals) // 2]]
        cuts = len(in_view) < len(finals) and max(in_view) > 0
        axes.set_ylim(0, 1.3 * max(in_view) if cuts else None)
    labels = [
        f"{shortened(name, LONGEST_NAME)}: {final:{',.0f' if abs(final) >= 100 else '#.3g'}}"
        for name, final in zip(bands, finals, strict=True)
    ]
    legend = axes.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    title = f"Mean of {n_seeds:,} seeds, with its 95% band" if n_seeds > 1 else "One seed"
    axes.set_title(title, loc="left", fontsize="medium")
    axes.set(xlim=(0, int(rounds[-1])), xlabel="round", ylabel=f"total {measure}")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_axisbelow(True)
    axes.grid(axis="y", color="#eef0f3")
    axes.spines[["top", "right"]].set_visible(False)

"""Each arm's link, with its band, over its data."""

from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ksieb_torch.plots.labels import shortened
from ksieb_torch.policy.bandit import Bandit

Array = NDArray[np.float64]

GRID_POINTS = 61
MOST_DOTS = 600
MOST_BINS = 15
ROWS_PER_BIN = 15
FEWEST_OF_A_VALUE = 5
LONGEST_TITLE = 40
NEARLY_ALL = 0.999
CURVE_COLOUR, DATA_COLOUR = "#1f6fb4", "#55595f"


@dataclass(frozen=True)
class LinkPlot:
    """One arm's rows and fitted link, along its index in standardised units.

    Attributes:
        name: The arm's.
        index: ``[n]``: where each of its held rows lies along its index.
        reward: ``[n]``: what they paid.
        grid: ``[m]``: evenly spaced places along the index, over the bulk of the rows.
        estimate: ``[m]``: the link there.
        lower: ``[m]``: its band's lower bound, which is infinite where it is not known.
        upper: ``[m]``: the upper bound.
    """

    name: str
    index: Array
    reward: Array
    grid: Array
    estimate: Array
    lower: Array
    upper: Array

    @property
    def two_valued(self) -> bool:
        return len(np.unique(self.reward)) <= 2

    @property
    def has_band(self) -> bool:
        """Not if it runs from 0 to 1 for a rate everywhere, and so says nothing."""
        span = np.ptp(self.reward) if self.two_valued and len(self.reward) else 0.0
        widths = self.upper - self.lower
        return not (span and np.isfinite(widths).all() and (widths >= NEARLY_ALL * span).all())


def arm_names(policy: Bandit) -> list[str]:
    """A name for each of the policy's models. A ranker has one."""
    return getattr(policy, "arm_names", ["all candidates"])


def link_plots(policy: Bandit, level: float = 0.95) -> list[LinkPlot]:
    """What :func:`draw_link` needs, for every arm.

    Args:
        policy: A ``KSiege`` or ``KSiegeRanker``, which is left unchanged.
        level: Of the bands.

    Returns:
        One for each arm, in order; a ranker has just one.

    Raises:
        ValueError: If ``level`` is not between 0 and 1.

    >>> from ksieb_torch import KSiege
    >>> policy, x = KSiege(1, 2, seed=0), torch.linspace(-1, 1, 40)[:, None]
    >>> policy.update(x, torch.arange(40) % 2, x[:, 0], 0.5)
    >>> [(plot.name, plot.index.shape, plot.estimate.shape) for plot in link_plots(policy)]
    [('arm0', (20,), (61,)), ('arm1', (20,), (61,))]
    """
    rows = []
    for arm, direction in enumerate(policy.index_interval(level, standardized=True).estimate):
        x, reward, _ = policy.held_rows(arm, standardized=True)
        rows.append(((x @ direction).numpy(force=True), reward.numpy(force=True).copy()))
    grids = np.stack([np.linspace(*_extent(*each), GRID_POINTS) for each in rows], 1)
    band = policy.link_interval(torch.from_numpy(grids), level, standardized=True)
    curves = [grids, *(part.numpy(force=True) for part in (band.estimate, band.lower, band.upper))]
    return [
        LinkPlot(name, *rows[arm], *(curve[:, arm] for curve in curves))
        for arm, name in enumerate(arm_names(policy))
    ]


def draw_link(axes: Axes, plot: LinkPlot, colour: str = CURVE_COLOUR) -> None:
    """Draw an arm's link. Far outliers are left out and counted; 0/1 rewards are binned.

    Args:
        axes: Empty Matplotlib axes. Their range is set to hold the whole curve.
        plot: One of :func:`link_plots`.
        colour: Of the curve and its band.

    >>> from matplotlib.figure import Figure
    >>> line, axes = np.linspace(-1, 1, 9), Figure().subplots()
    >>> draw_link(axes, LinkPlot("offer", line, line, line, line, line - 0.1, line + 0.1))
    >>> axes.get_title()
    'offer'
    """
    axes.set_title(shortened(plot.name, LONGEST_TITLE), y=1, parse_math=False, usetex=False)
    axes.set_xlabel("index (standardised)")
    axes.set_ylabel("reward")
    axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.yaxis.set_major_locator(MaxNLocator(5))
    if not len(plot.reward):
        axes.set(xticks=[], yticks=[])
        axes.text(
            0.5, 0.5, "never pulled", ha="center", color=DATA_COLOUR, transform=axes.transAxes
        )
        return

    in_view = (plot.index >= plot.grid[0]) & (plot.index <= plot.grid[-1])
    index, reward = plot.index[in_view], plot.reward[in_view]
    if plot.two_valued and len(reward) >= 3 * ROWS_PER_BIN:
        bins = _bins(index, plot)
        index, reward = np.array([(index[rows].mean(), reward[rows].mean()) for rows in bins]).T
        axes.plot(index, reward, "o", color=DATA_COLOUR, markersize=4)
        notes = [f"dots: means of up to {max(map(len, bins)):,} rows"]
    else:
        shown = slice(None, None, -(-len(reward) // MOST_DOTS))
        opacity = 0.7 if len(reward) < 100 else 0.3
        axes.plot(index[shown], reward[shown], ".", color=DATA_COLOUR, alpha=opacity, mew=0)
        notes = []

    # Rates may be tiny, so the view of two values is that of their bins' means.
    low, high = (reward.min(), reward.max()) if plot.two_valued else _bulk(reward)
    low, high = _view(low, high, plot)
    hidden = (~in_view).sum() + ((reward < low) | (reward > high)).sum()
    if hidden:
        notes.append(f"{hidden:,} out of view")
    if not np.isfinite(plot.upper - plot.lower).all():
        notes.append("band unbounded")
    elif not plot.has_band:
        notes.append("no band")
    if plot.has_band:
        lower, upper = (np.clip(bound, low, high) for bound in (plot.lower, plot.upper))
        axes.fill_between(plot.grid, lower, upper, color=colour, alpha=0.22, linewidth=0)
    axes.plot(plot.grid, plot.estimate, color=colour, linewidth=1.8)
    axes.set(xlim=_padded(plot.grid[0], plot.grid[-1], 0.02), ylim=(low, high))
    if notes:
        place = {"xy": (0.01, 1), "xycoords": "axes fraction", "va": "top"}
        axes.annotate("; ".join(notes), **place, fontsize="x-small", color=DATA_COLOUR)  # type: ignore[arg-type]


def _extent(index: Array, reward: Array) -> tuple[float, float]:
    """The index's bulk. Of two rewards each has its own, or a few misses would all be cut off."""
    values, counts = np.unique(reward, return_counts=True)
    common = values[(counts >= FEWEST_OF_A_VALUE) & (len(values) == 2)]
    ends = np.array([_bulk(index), *(_bulk(index[reward == value]) for value in common)])
    return ends[:, 0].min(), ends[:, 1].max()


def _bulk(values: Array) -> tuple[float, float]:
    """The range of the values, less those far beyond the middle nine tenths."""
    if not len(values):
        return -1.0, 1.0
    low, high = np.quantile(values, [0.05, 0.95], method="nearest")
    if high > low:
        values = values[(values >= 2 * low - high) & (values <= 2 * high - low)]
    low, high = values.min(), values.max()
    return (low, high) if high > low else _padded(low, high, 0)


def _view(low: float, high: float, plot: LinkPlot) -> tuple[float, float]:
    """The range of the data and the whole curve, stretched by up to half for a finite band."""
    low, high = min(low, plot.estimate.min()), max(high, plot.estimate.max())
    band = np.concatenate([plot.lower, plot.upper])
    band = band[np.isfinite(band)].clip(*_padded(low, high, 0.25))
    return _padded(band.min(initial=low), band.max(initial=high), 0.08)


def _padded(low: float, high: float, fraction: float) -> tuple[float, float]:
    size = max(abs(low), abs(high))
    margin = fraction * (high - low) if high - low > 1e-12 * size else 0.5 * (size or 1.0)
    return low - margin, high + margin


def _bins(index: Array, plot: LinkPlot) -> list[NDArray[np.intp]]:
    """Bins of equal counts, halved where the curve leaps, as a mean there lies off the curve."""
    curve, leap = np.interp(index, plot.grid, plot.estimate), np.ptp(plot.reward) / 2

    def halved(rows: NDArray[np.intp]) -> list[NDArray[np.intp]]:
        if len(rows) < ROWS_PER_BIN or not np.ptp(curve[rows]) > leap > 0:
            return [rows]
        return [part for half in np.array_split(rows, 2) for part in halved(half)]

    bins = np.array_split(index.argsort(kind="stable"), min(len(index) // ROWS_PER_BIN, MOST_BINS))
    return [part for rows in bins for part in halved(rows)]

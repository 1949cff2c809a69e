"""What the figures share."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reproduction.results import mean_and_margin

COLOURS = {"preset": "#d95f02", "preset-options": "#7b52ab", "default": "#1f6fb4"}
GREY = "#55595f"
ARM_STYLES = ("-", "--")


def panels(title: str, n_rows: int, n_columns: int, height: float = 2.6, **sharing) -> np.ndarray:
    figure = Figure((max(3.3 * n_columns, 6.5), height * n_rows + 0.9), layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(n_rows, n_columns, squeeze=False, **sharing)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return grid


def mean_with_band(axes: Axes, values: np.ndarray, estimator: str, label: str = "") -> None:
    """The mean over replications in each round, with its 95% band."""
    mean, margin = mean_and_margin(values)
    t, colour = np.arange(1, len(mean) + 1), COLOURS[estimator]
    axes.plot(t, mean, color=colour, label=label or estimator)
    axes.fill_between(t, mean - margin, mean + margin, color=colour, alpha=0.2, linewidth=0)


def each_arm(axes: Axes, times: tuple[int, ...], values: np.ndarray, estimator: str) -> None:
    for arm, style in enumerate(ARM_STYLES):
        label = f"{estimator}, arm {arm + 1}"
        axes.plot(times, values[:, arm], style, marker=".", color=COLOURS[estimator], label=label)


def with_error_bars(axes: Axes, places: np.ndarray, interval: np.ndarray, **style) -> None:
    estimate, lower, upper = interval
    axes.errorbar(places, estimate, [estimate - lower, upper - estimate], fmt=".", **style)


def save(grid: np.ndarray, path: Path) -> None:
    """With one legend, under the panels."""
    figure, entries = grid.flat[0].figure, {}
    for axes in grid.flat:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=4, frameon=False, fontsize=9
    )
    figure.savefig(path, dpi=90)

"""The figures of the studies on real tables."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from reproduction import results
from reproduction.datasets import Dataset
from reproduction.drawing import (
    COLOURS,
    GREY,
    each_arm,
    mean_with_band,
    panels,
    save,
    with_error_bars,
)
from reproduction.published import LOADINGS
from reproduction.results import Runs, Study

ROWS_PER_BIN = 30


def draw_real_data(study: Study, name: str, dataset: Dataset, folder: Path) -> None:
    by_estimator = study[None]
    for subject, grid in {
        "errors": _errors(by_estimator, name),
        "loadings": _loadings(by_estimator, name, dataset),
        "widths": _widths(by_estimator, name, dataset),
        "curves": _curves(by_estimator, name, dataset),
    }.items():
        save(grid, folder / f"{name}-{subject}.png")


def _errors(by_estimator: dict[str, Runs], name: str) -> np.ndarray:
    grid = panels(f"{name}: mistakes per round so far, with a 95% band for the mean", 1, 2)
    ((error, excess),) = grid
    for estimator, runs in by_estimator.items():
        mean_with_band(error, results.running_mean(runs["regret"]), estimator)
        mean_with_band(excess, results.excess_error(runs), estimator)
    error.set(xlabel="round", ylabel="error", ylim=(0, 0.6))
    excess.set(xlabel="round", ylabel="excess over the logistic model", ylim=(-0.05, 0.4))
    excess.axhline(0, color=GREY, linewidth=0.6)
    return grid


def _loadings(by_estimator: dict[str, Runs], name: str, dataset: Dataset) -> np.ndarray:
    printed_arm, printed = LOADINGS[name]
    order = [dataset.feature_names.index(feature) for feature in printed]
    time, places = next(iter(by_estimator.values())).job.times[-1], np.arange(len(order))
    grid = panels(f"{name}: loadings at t = {time}", 2, 2, sharex=True, sharey="row")
    for arm, (one_run, means) in enumerate(grid.T):
        if arm == printed_arm:
            theirs = np.transpose(list(printed.values()))
            with_error_bars(one_run, places - 0.25, theirs, color="black", label="paper")
        for place, (estimator, runs) in enumerate(by_estimator.items()):
            loadings, colour = runs["loadings"][:, -1, :, arm][..., order], COLOURS[estimator]
            with_error_bars(one_run, places + 0.25 * place, loadings[0], color=colour)
            size = np.abs(loadings[:, 0]).mean(0)
            means.bar(places + 0.35 * place - 0.17, size, 0.35, color=colour, label=estimator)
        one_run.axhline(0, color=GREY, linewidth=0.6)
        one_run.set_title(_arm_title(arm, dataset), fontsize=10)
        _name_ticks(means, list(printed))
    grid[0, 0].set_ylabel("first run, with 95% intervals")
    grid[1, 0].set_ylabel("mean absolute loading")
    return grid


def _widths(by_estimator: dict[str, Runs], name: str, dataset: Dataset) -> np.ndarray:
    grid = panels(f"{name}: widths of the 95% intervals over runs", 2, 3, height=2.9, sharey="row")
    for place, (estimator, runs) in enumerate(by_estimator.items()):
        widths, times = results.loading_widths(runs), runs.job.times
        each_arm(grid[0, 0], times, widths.mean((0, 3)), estimator)
        each_arm(grid[1, 0], times, runs["link_length"].mean(0), estimator)
        for arm, (by_feature, by_time) in enumerate(grid[:, 1:].T):
            _boxes(by_feature, widths[:, -1, arm], place, estimator)
            _boxes(by_time, runs["link_length"][..., arm], place, estimator)
            by_feature.set_title(f"{_arm_title(arm, dataset)}, t = {times[-1]}", fontsize=10)
            _name_ticks(by_feature, dataset.feature_names)
            by_time.set_xticks(range(len(times)), times, fontsize=8)
            by_time.set_xlabel("round")
    for (mean, *_), subject in zip(grid, ("loadings", "link"), strict=True):
        mean.set(xlabel="round", ylabel=f"width for the {subject}")
    grid[0, 0].set_title("mean", fontsize=10)
    for axes in grid.flat:
        axes.set_yscale("log")
    return grid


def _curves(by_estimator: dict[str, Runs], name: str, dataset: Dataset) -> np.ndarray:
    time = next(iter(by_estimator.values())).job.times[-1]
    title = f"{name}: the first run's success curves at t = {time}, with 95% bands"
    grid = panels(title, len(by_estimator), 2, height=2.3, sharey=True)
    for row, (estimator, runs) in zip(grid, by_estimator.items(), strict=True):
        record, colour = runs.records[0], COLOURS[estimator]
        for arm, axes in enumerate(row):
            u, estimate, lower, upper = record["curve"][-1, ..., arm]
            axes.plot(u, estimate, color=colour, label=estimator)
            axes.fill_between(u, lower, upper, color=colour, alpha=0.2, linewidth=0)
            pulled = np.flatnonzero(record["arm"][:time] == arm)
            _binned_successes(axes, record["index"][pulled, arm], 1 - record["regret"][pulled])
            axes.set(xlabel="index", ylim=(-0.15, 1.15))
            axes.set_title(_arm_title(arm, dataset), fontsize=10)
        row[0].set_ylabel("chance of success")
    return grid


def _binned_successes(axes: Axes, index: np.ndarray, success: np.ndarray) -> None:
    if len(index):
        bins = np.array_split(index.argsort(), max(len(index) // ROWS_PER_BIN, 1))
        means = np.transpose([(index[rows].mean(), success[rows].mean()) for rows in bins])
        axes.plot(*means, ".", color=GREY, label=f"means of about {ROWS_PER_BIN} pulls")


def _boxes(axes: Axes, values: np.ndarray, place: int, estimator: str) -> None:
    """One box for each column of ``values``. Far outliers are left out."""
    line = {"color": COLOURS[estimator]}
    axes.boxplot(
        values,
        positions=np.arange(values.shape[1]) + 0.4 * place - 0.2,
        widths=0.3,
        showfliers=False,
        manage_ticks=False,
        **dict.fromkeys(("boxprops", "whiskerprops", "capprops", "medianprops"), line),
    )


def _arm_title(arm: int, dataset: Dataset) -> str:
    return f"arm {arm + 1} (class {dataset.arm_names[arm]})"


def _name_ticks(axes: Axes, names: list[str]) -> None:
    axes.set_xticks(range(len(names)), names, rotation=45, ha="right", fontsize=8)

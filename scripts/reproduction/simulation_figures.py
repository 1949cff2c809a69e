"""The figures of the studies on generated data."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from reproduction import results
from reproduction.drawing import (
    COLOURS,
    GREY,
    each_arm,
    mean_with_band,
    panels,
    save,
    with_error_bars,
)
from reproduction.results import Runs, Study

ONE_RUN_SCENARIO = (2, 0.2)


def draw_simulation(study: Study, folder: Path) -> None:
    for name, title, draw in (
        ("index-coverage", "Coverage of the 95% set for the index", _index_coverage),
        ("link-coverage", "Coverage of the true mean reward by 95% intervals", _link_coverage),
        ("link-length", "Mean length of the 95% intervals for the reward", _link_length),
        ("regret", "Regret per round so far, with a 95% band for the mean", _regret),
    ):
        save(_by_scenario(study, title, draw), folder / f"simulation-{name}.png")
    save(_one_run(study[ONE_RUN_SCENARIO]), folder / "simulation-one-run.png")


def draw_growth(study: Study, folder: Path) -> None:
    (by_estimator,) = study.values()
    grid = panels("Regret with a common link and $ε_t = t^{-1/2}$", 1, 1, height=3.2)
    axes = grid[0, 0]
    for estimator, runs in by_estimator.items():
        regret = runs["regret"]
        label = f"{estimator}: slope {results.growth_slope(regret):.2f}"
        mean_with_band(axes, regret.cumsum(1), estimator, label)
        t = results.fitted_rounds(runs.job.rounds)
        start = regret[:, : t[0]].sum(1).mean()
        axes.plot(t, start * np.sqrt(t / t[0]), ":", color=GREY, label="slope 1/2")
    axes.set(xscale="log", yscale="log", xlabel="round", ylabel="cumulative regret")
    axes.set(xlim=(min(10, t[0]), t[-1]), ylim=(1, None))
    save(grid, folder / "growth.png")


def _by_scenario(study: Study, title: str, draw: Callable[[Axes, Runs], None]) -> np.ndarray:
    grid = panels(title, 2, 3, height=2.3, sharex=True, sharey=True)
    for axes, ((d, noise), by_estimator) in zip(grid.flat, study.items(), strict=True):
        axes.set_title(f"d = {d}, σ = {noise}", fontsize=10)
        for runs in by_estimator.values():
            draw(axes, runs)
    for axes in grid[-1]:
        axes.set_xlabel("round")
    return grid


def _over_time(axes: Axes, runs: Runs, measure: str) -> None:
    each_arm(axes, runs.job.times, runs[measure].mean(0), runs.job.estimator)


def _uniform_band(axes: Axes, runs: Runs, measure: str) -> None:
    if runs.job.estimator == "preset":
        values = runs[measure].mean((0, 2))
        axes.plot(runs.job.times, values, color=GREY, label="uniform band", zorder=1)


def _nominal_level(axes: Axes) -> None:
    axes.axhline(0.95, color="black", linestyle=":", linewidth=0.8, label="0.95")
    axes.set_ylim(-0.03, 1.03)


def _index_coverage(axes: Axes, runs: Runs) -> None:
    _over_time(axes, runs, "index_coverage")
    _nominal_level(axes)


def _link_coverage(axes: Axes, runs: Runs) -> None:
    _over_time(axes, runs, "link_coverage")
    _uniform_band(axes, runs, "uniform_coverage")
    _nominal_level(axes)


def _link_length(axes: Axes, runs: Runs) -> None:
    _over_time(axes, runs, "link_length")
    _uniform_band(axes, runs, "uniform_length")
    axes.set_yscale("log")


def _regret(axes: Axes, runs: Runs) -> None:
    mean_with_band(axes, results.running_mean(runs["regret"]), runs.job.estimator)
    axes.set_ylim(0, 0.3)


def _one_run(by_estimator: dict[str, Runs]) -> np.ndarray:
    d, noise = ONE_RUN_SCENARIO
    title = f"The first run at d = {d}, σ = {noise}: 95% intervals at the next context"
    grid = panels(title, 1, 2, height=3, sharey=True)
    for arm, axes in enumerate(grid[0]):
        for place, (estimator, runs) in enumerate(by_estimator.items()):
            record, times = runs.records[0], np.array(runs.job.times)
            places = times + (place - (len(by_estimator) - 1) / 2) * np.ptp(times) / 50
            interval = record["next_interval"][..., arm].T
            with_error_bars(axes, places, interval, color=COLOURS[estimator], label=estimator)
        axes.plot(times, record["next_truth"][:, arm], "k_", markersize=16, label="true mean")
        axes.set(title=f"arm {arm + 1}", xlabel="round")
    grid[0, 0].set_ylabel("mean reward")
    return grid

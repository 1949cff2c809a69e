"""The results as Markdown tables."""

from collections.abc import Iterable, Sequence

import numpy as np

from reproduction import results
from reproduction.datasets import Dataset
from reproduction.published import LOADINGS
from reproduction.results import Runs, Study

OVER_TIME = {
    "index_coverage": "Coverage of the index set, arm 1 / arm 2",
    "link_coverage": "Coverage of the true mean reward, arm 1 / arm 2",
    "link_length": "Length of the link's interval, arm 1 / arm 2",
}
AT_THE_END = {
    "index_error": "Index error (°)",
    "index_coverage": "Index coverage",
    "link_coverage": "Link coverage",
    "link_coverage_at_estimated_index": "Link coverage at the estimated index",
    "link_length": "Link length",
    "uniform_coverage": "Uniform band's coverage",
    "uniform_length": "Uniform band's length",
}


def simulation(study: Study) -> str:
    cells = [
        ([f"{d}, {noise}", name], runs)
        for (d, noise), by_estimator in study.items()
        for name, runs in by_estimator.items()
    ]
    job, setting = cells[0][1].job, ["d, σ", "Estimator"]
    text = _table(
        f"Simulation at t = {job.times[-1]}, mean of both arms",
        [*setting, "Runs", *AT_THE_END.values(), f"Regret over {job.rounds:,} rounds"],
        (
            [*names, len(runs), *(runs[key][:, -1].mean() for key in AT_THE_END), _regret(runs)]
            for names, runs in cells
        ),
    )
    for key, title in OVER_TIME.items():
        rows = ([*names, *map(_by_arm, runs[key].mean(0))] for names, runs in cells)
        text += _table(title, [*setting, *(f"t = {t}" for t in job.times)], rows)
    return text


def real_data(study: Study, name: str, dataset: Dataset) -> str:
    by_estimator = study[None]
    job = next(iter(by_estimator.values())).job
    first, last = job.times[0], job.times[-1]
    rows = (
        [
            estimator,
            len(runs),
            _with_margin(runs["regret"].mean(1), 3),
            f"{runs['logistic_error'].mean():.3f}",
            _with_margin(results.excess_error(runs)[:, -1], 3),
            _first_and_last(results.loading_widths(runs).mean(-1)),
            _first_and_last(runs["link_length"]),
        ]
        for estimator, runs in by_estimator.items()
    )
    header = ["Estimator", "Runs", "Error", "Logistic model's error", "Excess error"]
    header += [f"{what} width, t = {first} → {last}" for what in ("Loadings'", "Link's")]
    text = _table(f"{name}: {job.rounds:,} rounds; widths are medians over runs", header, rows)
    text += _against_the_paper(by_estimator, name, dataset)
    for estimator, runs in by_estimator.items():
        text += _first_run(runs, f"{name}: the first run of the {estimator}", dataset)
    return text


def growth(study: Study) -> str:
    (by_estimator,) = study.values()
    rows = []
    for estimator, runs in by_estimator.items():
        regret = runs["regret"]
        slope = _interval(results.growth_slope(regret), *results.growth_slope_interval(regret), 2)
        rows.append([estimator, len(runs), _regret(runs), slope, "0.5"])
    t = results.fitted_rounds(runs.job.rounds)
    header = ["Estimator", "Runs", f"Regret over {t[-1]:,} rounds", "Slope (95%)", "Theory"]
    return _table(f"Regret growth: the log-log slope over t = {t[0]:,} to {t[-1]:,}", header, rows)


def _against_the_paper(by_estimator: dict[str, Runs], name: str, dataset: Dataset) -> str:
    arm, printed = LOADINGS[name]
    rows = []
    for feature, theirs in printed.items():
        column = dataset.feature_names.index(feature)
        rows.append([feature, _interval(*theirs)])
        for runs in by_estimator.values():
            width = np.median(results.loading_widths(runs)[:, -1, arm, column])
            rows[-1].append(f"{results.median_loadings(runs)[arm, column]:.3f} ± {width / 2:.3f}")
    title = f"{name}: arm {arm + 1}'s median loading ± median half-width, t = {runs.job.times[-1]}"
    return _table(title, ["Feature", "Paper (one run, t = 900)", *by_estimator], rows)


def _first_run(runs: Runs, title: str, dataset: Dataset) -> str:
    times, loadings = runs.job.times, runs.records[0]["loadings"]
    shown = range(len(times))[::-3][::-1]
    rows = (
        [arm + 1, feature, *(_interval(*loadings[at, :, arm, column]) for at in shown)]
        for arm in range(2)
        for column, feature in enumerate(dataset.feature_names)
    )
    return _table(title, ["Arm", "Feature", *(f"t = {times[at]}" for at in shown)], rows)


def _regret(runs: Runs) -> str:
    return _with_margin(runs["regret"].sum(1), 1)


def _with_margin(values: np.ndarray, digits: int) -> str:
    mean, margin = results.mean_and_margin(values)
    return f"{mean:.{digits}f} ± {margin:.{digits}f}"


def _first_and_last(widths: np.ndarray) -> str:
    return " → ".join(f"{np.median(widths[:, at]):.3f}" for at in (0, -1))


def _interval(estimate: float, lower: float, upper: float, digits: int = 3) -> str:
    return f"{estimate:.{digits}f} ({lower:.{digits}f}, {upper:.{digits}f})"


def _by_arm(values: np.ndarray) -> str:
    return " / ".join(f"{value:.2f}" for value in values)


def _table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Sequence[object]) -> str:
        texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
        return f"| {' | '.join(texts)} |\n"

    return f"## {title}\n\n{line(header)}{'|---' * len(header)}|\n{''.join(map(line, rows))}\n"

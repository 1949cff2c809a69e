"""Finished runs, grouped, and the statistics that both tables and figures show."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from reproduction.cache import Record
from reproduction.plan import Job

BOOTSTRAP_DRAWS = 1000


@dataclass(frozen=True)
class Runs:
    """The replications of one estimator in one setting."""

    job: Job
    """The first of them. The others differ only in their seed."""
    records: list[Record]

    def __getitem__(self, name: str) -> np.ndarray:
        return np.stack([record[name] for record in self.records])

    def __len__(self) -> int:
        return len(self.records)


Study = dict[tuple[int, float] | None, dict[str, Runs]]
"""By scenario, then by estimator."""


def grouped(finished: Iterable[tuple[Job, Record]]) -> dict[str, Study]:
    studies: dict[str, Study] = defaultdict(lambda: defaultdict(dict))
    for job, record in finished:
        runs = studies[job.study][job.scenario].setdefault(job.estimator, Runs(job, []))
        runs.records.append(record)
    return studies


def mean_and_margin(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over replications, and the half-width of its 95% interval."""
    return values.mean(0), stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)


def running_mean(per_round: np.ndarray) -> np.ndarray:
    return per_round.cumsum(-1) / np.arange(1, per_round.shape[-1] + 1)


def excess_error(runs: Runs) -> np.ndarray:
    return running_mean(runs["regret"] - runs["logistic_error"])


def loading_widths(runs: Runs) -> np.ndarray:
    """``[replication, time, arm, feature]``."""
    _, lower, upper = np.moveaxis(runs["loadings"], 2, 0)
    return upper - lower


def median_loadings(runs: Runs) -> np.ndarray:
    """``[arm, feature]`` at the last time, signed so that the reward rises along the index."""
    return np.median(runs["loadings"][:, -1, 0], 0)


def fitted_rounds(rounds: int) -> np.ndarray:
    """The last nine tenths of a run, evenly on a log scale. The start is mostly learning cost."""
    return np.unique(np.geomspace(max(rounds // 10, 1), rounds, 50).round().astype(int))


def growth_slope(regret: np.ndarray) -> float:
    """The least-squares slope of log mean cumulative regret on log t, from ``[runs, rounds]``."""
    t = fitted_rounds(regret.shape[1])
    return float(np.polyfit(np.log(t), np.log(regret.mean(0).cumsum()[t - 1]), 1)[0])


def growth_slope_interval(regret: np.ndarray) -> np.ndarray:
    """A 95% percentile interval, from resampling whole runs."""
    draws = np.random.default_rng(0).integers(len(regret), size=(BOOTSTRAP_DRAWS, len(regret)))
    return np.quantile([growth_slope(regret[draw]) for draw in draws], [0.025, 0.975])

"""Playing one job, and what is measured along the way."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ksieb_torch import EpsilonSchedule, KSiege
from ksieb_torch.inference import uniform_band
from ksieb_torch.stream import Environment, LabelledTable, Simulation
from reproduction import cache
from reproduction.cache import Record
from reproduction.datasets import Dataset
from reproduction.plan import SCENARIOS, Job

FRESH = 100
"""Link intervals are checked at this many coming contexts. The paper takes the first alone."""
FOLDS = 5
CURVE_POINTS = 61
ROOT_SCHEDULE = EpsilonSchedule(scale=1, power=0.5, floor=0, cap=1)
PRESET_OPTIONS = {"preset": {}, "preset-options": {"scale_ridge": False, "square_weights": True}}

Measures = dict[str, Tensor]


def run_and_store(job: Job, dataset: Dataset | None, path: Path) -> None:
    torch.set_num_threads(1)
    if cache.read(path) is None:
        cache.write(path, run(job, dataset))


def run(job: Job, dataset: Dataset | None = None) -> Record:
    """``regret`` has an entry for each round; what is inferred has one for each of the times."""
    return _simulated(job) if dataset is None else _classified(job, dataset)


def simulation_of(job: Job) -> Simulation:
    """All replications of a scenario share one pair of directions, drawn as in the paper."""
    n_features, noise = job.scenario
    directions = Simulation(n_features, seed=SCENARIOS.index(job.scenario)).directions
    link = "common" if job.study == "growth" else "paper"
    return Simulation(n_features, noise, job.seed, link, directions)


def _policy(job: Job, n_features: int, warm_start: int) -> KSiege:
    options = {"seed": job.seed} | ({"epsilon": ROOT_SCHEDULE} if job.study == "growth" else {})
    if job.estimator == "default":
        return KSiege(n_features, 2, **options)
    options |= PRESET_OPTIONS[job.estimator]
    return KSiege.paper(n_features, 2, warm_start=warm_start, **options)


def _play(
    job: Job, policy: KSiege, environment: Environment, measure: Callable[[], Measures]
) -> Record:
    """The arm of each round, and the measures at each of the job's times."""
    arms, measured = [], []
    for t in range(job.rounds):
        this_round = slice(t, t + 1)
        x = environment.contexts(this_round)
        arm, propensity, _ = policy.act(x)
        policy.update(x, arm, environment.rewards(this_round, arm), propensity)
        arms.append(int(arm))
        if policy.rounds in job.times:
            measured.append(measure())
    names = measured[0] if measured else ()
    over_time = {name: torch.stack([at[name] for at in measured]).numpy() for name in names}
    return {"arm": np.array(arms, np.int8), **over_time}


def _simulated(job: Job) -> Record:
    simulation = simulation_of(job)
    policy = _policy(job, simulation.n_features, warm_start=50)
    record = _play(job, policy, simulation, lambda: _against_truth(policy, simulation))
    means = simulation.expected_rewards(slice(0, job.rounds)).numpy()
    return record | {"regret": means.max(1) - means[np.arange(job.rounds), record["arm"]]}


def _against_truth(policy: KSiege, simulation: Simulation) -> Measures:
    region, truth = policy.index_interval(), simulation.directions
    cosine = (region.estimate * truth).sum(-1)
    x = simulation.contexts(slice(policy.rounds, policy.rounds + FRESH))
    band, means = policy.reward_interval(x), simulation.means(x)
    uniform = uniform_band(band.estimate, policy.diagnostics()[0].r_t)
    at_estimated_index = simulation.links(x @ region.estimate.T * cosine.sign())

    def share_held(interval, values: Tensor) -> Tensor:
        return ((interval.lower <= values) & (values <= interval.upper)).double().mean(0)

    return {
        "index_error": cosine.abs().clamp(max=1).acos().rad2deg(),
        "index_coverage": region.contains(truth).double(),
        "link_coverage": share_held(band, means),
        "link_coverage_at_estimated_index": share_held(band, at_estimated_index),
        "link_length": (band.upper - band.lower).mean(0),
        "uniform_coverage": share_held(uniform, means),
        "uniform_length": (uniform.upper - uniform.lower).mean(0),
        "next_truth": means[0],
        "next_interval": torch.stack([band.estimate[0], band.lower[0], band.upper[0]]),
    }


def _classified(job: Job, dataset: Dataset) -> Record:
    table = LabelledTable(dataset.x, dataset.labels, seed=job.seed)
    rows = table.source_rows[: job.rounds].numpy()
    x, labels = dataset.x[rows], dataset.labels[rows]
    policy = _policy(job, table.n_features, warm_start=20)
    record = _play(job, policy, table, lambda: _inferred(policy, torch.from_numpy(x)))
    return record | {
        "regret": (record["arm"] != labels).astype(float),
        "logistic_error": (_cross_fitted(x, labels) != labels).astype(float),
        "index": x @ record["loadings"][-1, 0].T,
    }


def _inferred(policy: KSiege, x: Tensor) -> Measures:
    region = policy.index_interval()
    seen = x[: policy.rounds]
    band = policy.reward_interval(seen)
    ends = (seen @ region.estimate.T).quantile(seen.new_tensor([0.01, 0.99]), dim=0)
    grid = torch.from_numpy(np.linspace(*ends.numpy(), CURVE_POINTS))
    curve = policy.link_interval(grid)
    return {
        "loadings": torch.stack([region.estimate, region.lower, region.upper]),
        "link_length": (band.upper - band.lower).mean(0),
        "curve": torch.stack([grid, curve.estimate, curve.lower, curve.upper]),
    }


def _cross_fitted(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each row's label as predicted by a logistic model that saw the other folds' true labels."""
    from sklearn.linear_model import LogisticRegression  # Only the real tables need the extra.
    from sklearn.model_selection import cross_val_predict

    return cross_val_predict(LogisticRegression(max_iter=1000), x, labels, cv=FOLDS)

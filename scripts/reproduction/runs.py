"""Playing the jobs, and what is measured along the way."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ksieb_torch import EpsilonSchedule, KSiege
from ksieb_torch.inference import uniform_band
from ksieb_torch.stream import Environment, History, LabelledTable, Simulation, play
from ksieb_torch.stream.history import joined
from ksieb_torch.stream.side_by_side import SideBySide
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


def tasks(jobs: Iterable[Job]) -> list[list[Job]]:
    """The preset's replications of one setting are played together, and the default's alone."""
    groups = defaultdict(list)
    for job in jobs:
        groups[job if job.estimator == "default" else replace(job, seed=0)].append(job)
    return list(groups.values())


def run_and_store(jobs: list[Job], dataset: Dataset | None, paths: list[Path]) -> None:
    torch.set_num_threads(1)
    for path, record in zip(paths, run(jobs, dataset), strict=True):
        cache.write(path, record)


def run(jobs: list[Job], dataset: Dataset | None = None) -> Iterator[Record]:
    """``regret`` has an entry for each round; what is inferred has one for each of the times.

    The jobs differ in their seeds alone.
    """

    def make(seed: int) -> tuple[KSiege, Simulation | LabelledTable]:
        job = replace(jobs[0], seed=seed)
        world = LabelledTable(dataset.x, dataset.labels, seed) if dataset else simulation_of(job)
        return _policy(job, world.n_features, warm_start=20 if dataset else 50), world

    together = dict(SideBySide(make, jobs[0].rounds).histories(job.seed for job in jobs))
    for job in jobs:
        policy, world = make(job.seed)
        measure = _inferred if dataset else _against_truth
        record = _measured(job, policy, world, together.get(job.seed), measure)
        yield record | (_beside_logistic(record, world) if dataset else {})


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


def _measured(
    job: Job, policy: KSiege, world: Environment, played: History | None, measure: Callable
) -> Record:
    """The policy plays up to each of the times, or learns the rounds that it has ``played``."""
    parts, measured = [], []
    for time in sorted({*job.times, job.rounds}):
        rounds = slice(policy.rounds, time)
        if played is None:
            parts.append(play(policy, world, time - policy.rounds, progress=False))
        else:
            columns = played.arm, played.reward, played.propensity
            policy.update(world.contexts(rounds), *(column[rounds] for column in columns))
        if time in job.times:
            measured.append(measure(policy, world))
    history = played or joined(parts)
    regret = 1 - history.reward if history.regret is None else history.regret
    names = measured[0] if measured else ()
    over_time = {name: torch.stack([at[name] for at in measured]).numpy() for name in names}
    return {"arm": history.arm.numpy().astype(np.int8), "regret": regret.numpy(), **over_time}


def _against_truth(policy: KSiege, simulation: Simulation) -> Measures:
    region, truth = policy.index_interval(), simulation.directions
    cosine = (region.estimate * truth).sum(-1)
    x = simulation.contexts(slice(policy.rounds, policy.rounds + FRESH))
    band, means = policy.reward_interval(x), simulation.means(x)
    inverse_epsilons = sum(1 / EpsilonSchedule()(t + 1) for t in range(policy.rounds))
    uniform = uniform_band(band.estimate, inverse_epsilons / policy.rounds**2)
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


def _beside_logistic(record: Record, table: LabelledTable) -> Record:
    rounds = slice(0, len(record["arm"]))
    x, labels = table.contexts(rounds).numpy(), table.all_rewards(rounds).argmax(1).numpy()
    return {
        "logistic_error": (_cross_fitted(x, labels) != labels).astype(float),
        "index": x @ record["loadings"][-1, 0].T,
    }


def _inferred(policy: KSiege, table: LabelledTable) -> Measures:
    region = policy.index_interval()
    seen = table.contexts(slice(0, policy.rounds))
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

"""``ksieb fit``: a log's answer, and a policy learned from it."""

from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from ksieb_torch.cli import terminal
from ksieb_torch.cli.flags import Reading
from ksieb_torch.cli.folder import POLICY, RunFolder
from ksieb_torch.cli.learner import Learner, Method, check_device, pieces
from ksieb_torch.cli.results import publish
from ksieb_torch.experiment.judging import Judge
from ksieb_torch.experiment.question import Question
from ksieb_torch.experiment.reading import Experiment, read_experiment
from ksieb_torch.experiment.rows import Array, Codes, Rows
from ksieb_torch.experiment.scores import Scores
from ksieb_torch.inference.means import Mean
from ksieb_torch.inference.off_policy import off_policy_values
from ksieb_torch.report.history import History, stretch_ends
from ksieb_torch.report.summary import LEVEL, Summary
from ksieb_torch.tables import ReadOptions
from ksieb_torch.tables.load import read_log_table
from ksieb_torch.tables.reader import errors_about

STRETCHES = 50


class Progress(NamedTuple):
    """How a policy fared on each row, before it learned that row."""

    weight: Array
    terms: Array


def fit(
    path: Path,
    reading: Reading,
    question: Question,
    method: Method,
    device: str,
    folder: RunFolder,
    as_json: bool,
) -> None:
    check_device(device)
    experiment = _read(path, ReadOptions(**reading), question)
    x, names = torch.from_numpy(experiment.rows.x), experiment.rows.arm_names
    learner = Learner.for_table(x, experiment.encoding, names, method, device)
    if question.minimize:
        learner.record["minimize"] = True
    order = experiment.rows.shuffle(method.seed)
    rows, as_filed = experiment.rows.take(order), np.argsort(order)
    experiment = replace(experiment, rows=rows)
    del x, order  # One copy of the rows is enough.
    scores = Scores(rows)
    judge = Judge(experiment, scores)
    answer = judge.comparison()

    in_time = method.half_life is not None
    progress = _learn(learner, scores, as_filed if in_time else np.arange(len(rows.arm)))
    how = f"the rows in an order shuffled with seed {method.seed}"
    how = "in the file's order, which --half-life takes for time" if in_time else how
    notes = [*answer.notes, f"Learned {how}."]
    if answer.unit is None:
        learned = learner.describe()
    else:
        learner.record["unit"] = answer.unit
        # Having seen one of a unit's rows, a policy knows its arm and its luck on the next.
        progress = _learn(learner.anew(method), scores, _unit_by_unit(rows), whole_units=True)
        learned = _from_independent_rows(learner.anew(method), scores)
        if rows.sources:
            notes.append("The loadings rest on one row of each unit and arm, drawn at random.")

    best = scores.of(names.index(answer.best_arm.name)).terms
    facts = {
        "command": "fit",
        "source": path.name,
        "settings": method.settings(),
        "interrupted": False,
        "mean_reward": float(rows.reward.mean()),
        **asdict(replace(answer, notes=notes)),
        "progressive_ips": _progressive(judge, rows, progress, best),
    }
    earnings = {"earned": rows.reward, "best_arm": best, "learner": progress.terms}
    earnings = {name: values[as_filed] for name, values in earnings.items()}
    history = History.of(rows.arm[as_filed], len(names), **earnings)
    folder.claim()
    terminal.say(notes, aside=as_json)
    learner.save(folder, POLICY)
    publish(folder, learner, facts | learned, history, as_json)


def _read(path: Path, options: ReadOptions, question: Question) -> Experiment:
    roles, progress = (
        (question.arm, question.reward, question.propensity),
        terminal.shows_progress(),
    )
    with errors_about(path):
        table, notes = read_log_table(path, options, *roles, progress=progress)
        return read_experiment(table, notes, options, question, progress)


def _learn(learner: Learner, scores: Scores, order: Codes, whole_units: bool = False) -> Progress:
    rows, chance, policy = scores.rows, scores.propensities.chance, learner.policy
    progress = Progress(np.zeros(len(rows.arm)), np.zeros(len(rows.arm)))
    reward = -rows.reward if learner.minimizes else rows.reward
    starts = {piece.start for piece in pieces(len(order), policy.n_features + policy.n_arms)}
    edges = np.array(sorted({*starts, *stretch_ends(len(order), STRETCHES)}))
    if whole_units:
        between = np.flatnonzero(np.diff(rows.units.codes[order], prepend=-1, append=-1))
        edges = np.unique(between[np.searchsorted(between, edges)])
    hidden = not terminal.shows_progress()
    with tqdm(desc="Learning", total=len(order), unit="row", leave=False, disable=hidden) as bar:
        for some in (order[start:stop] for start, stop in pairwise(edges)):
            x, arm = learner.inputs(torch.from_numpy(rows.x[some])), rows.arm[some]
            mask = None if rows.offered is None else rows.offered[some]
            probs = policy.probs(x, mask).numpy(force=True)
            progress.weight[some] = probs[np.arange(len(some)), arm] / chance[some]
            progress.terms[some] = scores.of_policy(some, probs)
            policy.update(x, arm, reward[some], chance[some])
            bar.update(len(some))
    return progress


def _unit_by_unit(rows: Rows) -> Codes:
    """Each unit's rows together, and the units in the random order of their first rows."""
    codes = rows.units.codes
    return np.argsort(np.unique_all(codes).indices[codes], kind="stable")


def _from_independent_rows(learner: Learner, scores: Scores) -> Summary:
    """A policy's intervals take each row for new evidence, so it gets one of each unit and arm."""
    rows = scores.rows
    pairs = rows.units.codes * len(rows.arm_names) + rows.arm
    _learn(learner, scores, np.sort(np.unique_all(pairs).indices))
    learned = learner.describe()
    for found, own in zip(learned["diagnostics"].values(), rows.by_arm, strict=True):
        found["pulls"] = len(own)
    return learned


def _progressive(judge: Judge, rows: Rows, progress: Progress, best: Array) -> dict[str, Any]:
    """The learning policy's value, its gains over the log and the best arm, and any doubts."""
    above_least = rows.reward - rows.reward.min()
    columns = np.stack([progress.weight, above_least, 0 * above_least])[..., None]
    weights, rewards, no_model = torch.from_numpy(columns)
    warnings = off_policy_values(weights, rewards, no_model, no_model, LEVEL).warnings
    value, gain, over_best = (
        Mean.of(progress.terms - other, rows.units).interval(judge.coverage.of())
        for other in (0.0, rows.reward, best)
    )
    return asdict(judge.bounded(value)) | {
        "gain": asdict(judge.bounded(gain, -1)),
        "over_best_arm": asdict(judge.bounded(over_best, -1)),
        "warnings": warnings,
    }

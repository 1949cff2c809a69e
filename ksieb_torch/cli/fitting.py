"""``ksieb fit``: a log's answer, and a policy learned from it."""

from dataclasses import asdict, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ksieb_torch.cli import terminal
from ksieb_torch.cli.folder import POLICY, RunFolder
from ksieb_torch.cli.learner import Learner, Method, check_device, pieces
from ksieb_torch.cli.logs import LogFile
from ksieb_torch.cli.results import publish
from ksieb_torch.experiment.comparison import compare
from ksieb_torch.experiment.policies import mean_of
from ksieb_torch.experiment.reading import control_of, experiment_of
from ksieb_torch.experiment.rows import Array, Codes, Rows
from ksieb_torch.experiment.scores import Scores
from ksieb_torch.inference.off_policy import off_policy_values
from ksieb_torch.report.history import History, stretch_ends
from ksieb_torch.report.summary import LEVEL, Summary
from ksieb_torch.tables.reader import errors_about

STRETCHES = 50


def fit(
    file: LogFile,
    control: str | None,
    method: Method,
    device: str,
    folder: RunFolder,
    as_json: bool,
) -> None:
    check_device(device)
    with errors_about(file.path):
        log, progress = file.read(), terminal.shows_progress()
        reference = control_of(log, control)
        experiment = experiment_of(log, file.options, file.unit, file.keep, progress)
    learner = Learner.for_table(experiment.contexts, experiment.rows.arm_names, method, device)
    shuffled = experiment.rows.shuffle(method.seed)
    scores, as_filed = Scores(experiment.rows.take(shuffled)), np.argsort(shuffled)
    answer = compare(experiment, scores, reference, LEVEL)
    rows = replace(experiment.rows, propensity=scores.propensities.chance[as_filed])

    in_time = method.half_life is not None
    weight = _learn(learner, rows, np.arange(len(rows.arm)) if in_time else shuffled)
    how = f"the rows in an order shuffled with seed {method.seed}"
    how = "in the file's order, which --half-life takes for time" if in_time else how
    notes = [*answer.notes, f"Learned {how}."]
    if answer.unit is None:
        learned = learner.describe()
    else:
        learner.record["unit"] = answer.unit
        # Having seen one of a unit's rows, a policy knows its arm and its luck on the next.
        weight = _learn(learner.anew(method), rows, _unit_by_unit(rows, shuffled), whole_units=True)
        learned = _from_independent_rows(learner.anew(method), rows, shuffled)
        if rows.sources:
            notes.append("The loadings rest on one row of each unit and arm, drawn at random.")

    facts = {
        "command": "fit",
        "source": file.path.name,
        "settings": asdict(method),
        "interrupted": False,
        "mean_reward": float(rows.reward.mean()),
        **asdict(replace(answer, notes=notes)),
        "progressive_ips": _progressive(rows, weight),
    }
    best = scores.of(rows.arm_names.index(answer.best_arm.name)).terms[as_filed]
    earnings = {"earned": rows.reward, "best_arm": best, "learner": weight * rows.reward}
    history = History.of(rows.arm, len(rows.arm_names), **earnings)
    folder.claim()
    terminal.say(notes, aside=as_json)
    learner.save(folder, POLICY)
    publish(folder, learner, facts | learned, history, as_json)


def _learn(learner: Learner, rows: Rows, order: Codes, whole_units: bool = False) -> Array:
    """Returns each row's importance weight from before it was learned, in the file's order."""
    assert rows.propensity is not None
    policy, weights = learner.policy, np.zeros(len(rows.arm))
    starts = {piece.start for piece in pieces(len(order), policy.n_features + policy.n_arms)}
    edges = np.array(sorted({*starts, *stretch_ends(len(order), STRETCHES)}))
    if whole_units:
        between = np.flatnonzero(np.diff(rows.units.codes[order], prepend=-1, append=-1))
        edges = np.unique(between[np.searchsorted(between, edges)])
    hidden = not terminal.shows_progress()
    with tqdm(desc="Learning", total=len(order), unit="row", leave=False, disable=hidden) as bar:
        for some in (order[start:stop] for start, stop in pairwise(edges)):
            x, arm = learner.inputs(torch.from_numpy(rows.x[some])), rows.arm[some]
            probs = policy.probs(x).numpy(force=True)
            weights[some] = probs[np.arange(len(some)), arm] / rows.propensity[some]
            policy.update(x, arm, rows.reward[some], rows.propensity[some])
            bar.update(len(some))
    return weights


def _unit_by_unit(rows: Rows, shuffled: Codes) -> Codes:
    """Each unit's rows together, and the units in a random order."""
    codes = rows.units.codes[shuffled]
    return shuffled[np.argsort(np.unique_all(codes).indices[codes], kind="stable")]


def _from_independent_rows(learner: Learner, rows: Rows, shuffled: Codes) -> Summary:
    """A policy's intervals take each row for new evidence, so it gets one of each unit and arm."""
    pairs = rows.units.codes[shuffled] * len(rows.arm_names) + rows.arm[shuffled]
    _learn(learner, rows, shuffled[np.sort(np.unique_all(pairs).indices)])
    learned = learner.describe()
    for found, own in zip(learned["diagnostics"].values(), rows.by_arm, strict=True):
        found["pulls"] = len(own)
    return learned


def _progressive(rows: Rows, weight: Array) -> dict[str, Any]:
    """The learning policy's value, its ``gain`` over the log, and the reasons for doubt."""
    columns = torch.from_numpy(np.stack([weight, rows.reward, 0 * weight])[..., None])
    weights, rewards, no_model = columns
    warnings = off_policy_values(weights, rewards, no_model, no_model, LEVEL).warnings
    value, gain = (mean_of(each * rows.reward, rows.units, LEVEL) for each in (weight, weight - 1))
    return {**asdict(value), "gain": asdict(gain), "warnings": warnings}

"""``ksieb run``: a labelled table played as a bandit, from the start or from where it stopped."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ksieb_torch import stream
from ksieb_torch.cli import terminal
from ksieb_torch.cli.flags import Reading
from ksieb_torch.cli.folder import CHECKPOINT, DECISIONS, POLICY, RunFolder
from ksieb_torch.cli.learner import Learner, Method, check_device
from ksieb_torch.cli.playing import Game
from ksieb_torch.cli.results import publish
from ksieb_torch.report.history import History
from ksieb_torch.report.words import plural
from ksieb_torch.tables import (
    DECISION_COLUMNS,
    CsvWriter,
    LabelledTable,
    ReadOptions,
    TableError,
    read_labelled,
    read_log,
)


class Request(NamedTuple):
    file: Path
    label: str
    reading: Reading
    rounds: int | None
    batch_size: int
    keep_order: bool
    resume: bool


def run(request: Request, method: Method, device: str, folder: RunFolder, as_json: bool) -> int:
    """Returns the exit code."""
    check_device(device)
    options = ReadOptions(**request.reading)
    table = read_labelled(request.file, request.label, options, progress=terminal.shows_progress())
    if request.resume:
        earlier = Learner.load(folder / POLICY, "cpu")
        table = _as_first_read(table, request, options, earlier)
        # A run goes on with the explorer that it had, which may be an earlier default.
        method = replace(method, explorer=method.explorer or earlier.policy.options["explorer"])
    settings = method.settings() | {
        "batch_size": request.batch_size,
        "keep_order": request.keep_order,
    }
    label = table.encoding.targets[0]
    plan = {"flags": settings | {"label": label} | asdict(options), "digest": _digest(table)}
    if request.resume:
        learner, wanted = _reopened(folder, plan, request, device)
    else:
        learner = Learner.for_table(table.x, table.encoding, table.arm_names, method, device)
        wanted = request.rounds or len(table.x)
    until = min(wanted, len(table.x))
    learner.record["run"] = plan | {"rounds": until}

    x = learner.inputs(table.x)
    environment = stream.LabelledTable(x, table.labels, method.seed, not request.keep_order)

    def columns(rounds: Tensor) -> dict[str, Any]:
        places = environment.source_rows[rounds]
        return {"row": table.rows[places], **table.source(places)}

    game = Game(learner, environment, folder, settings, columns)
    notes = [*table.notes, *_notes(request, method, wanted, len(table.x))]
    done = learner.policy.rounds
    if not request.resume:
        folder.claim(to_write=(DECISIONS, CHECKPOINT))
    names = [*DECISION_COLUMNS, *table.source_names]
    with CsvWriter(folder / DECISIONS, names, keep_rows=done or None) as decisions:
        if done:
            _recall(game, table)
        terminal.say(notes + [f"Resuming after round {done:,}."] * request.resume, aside=as_json)
        game.play(until, decisions)

    if game.signal:
        saved = f"Stopped and saved after round {learner.policy.rounds:,} of {until:,}."
        terminal.say([f"{saved} To go on, give the same command with --resume."], aside=True)
    if game.arms:
        facts = {"command": "run", "source": request.file.name, "label": label, "notes": notes}
        labels = table.labels[environment.source_rows[: learner.policy.rounds]].numpy()
        _publish(game, labels, facts, as_json)
    return game.exit_code


def _publish(game: Game, labels: np.ndarray, facts: dict[str, Any], as_json: bool) -> None:
    (arm, reward), names = game.played(), game.learner.policy.arm_names
    best = int(np.bincount(labels).argmax())
    best_reward = (labels == best).astype(np.float64)
    best_arm = {"name": names[best], "estimate": float(best_reward.mean())}
    history = History.of(arm, len(names), earned=reward, best_arm=best_reward)
    facts = facts | game.facts() | {"best_arm": best_arm}
    publish(game.folder, game.learner, facts | game.learner.describe(), history, as_json)


def _notes(request: Request, method: Method, wanted: int, rows: int) -> list[str]:
    order = "in the file's order" if request.keep_order else f"shuffled with seed {method.seed}"
    notes = [f"Playing {min(wanted, rows):,} of the {plural(rows, 'row')}, {order}."]
    if wanted > rows:
        notes.append(f"--rounds asks for {wanted:,}, but no row is played twice.")
    return notes


def _digest(table: LabelledTable) -> str:
    """Of all that a run takes from the file."""
    digest = hashlib.sha256(json.dumps([table.feature_names, table.arm_names]).encode())
    for values in (table.x, table.labels, table.rows):
        digest.update(np.ascontiguousarray(values.numpy()).data)
    return digest.hexdigest()


def _as_first_read(
    table: LabelledTable, request: Request, options: ReadOptions, learner: Learner
) -> LabelledTable:
    """An earlier release may have found other features or arms in the same file."""
    if learner.can_resume and learner.record["run"]["digest"] != _digest(table):
        options = replace(options, columns=(), drop=(), text=())
        encoding, arms = learner.encoding(), learner.policy.arm_names
        with suppress(TableError):
            return read_labelled(
                request.file, request.label, options, encoding=encoding, arm_names=arms
            )
    return table


def _reopened(
    folder: RunFolder, plan: dict[str, Any], request: Request, device: str
) -> tuple[Learner, int]:
    """The saved policy from which to go on, and the round at which to stop."""
    learner = Learner.load(folder / POLICY, device)
    if not learner.can_resume:
        raise ValueError(f"--resume: the policy in {folder.path} was not made by 'ksieb run'")
    saved, done = learner.record["run"], learner.policy.rounds
    # A run from before the flag has no record of it, but its policy knows.
    flags = {"explorer": learner.policy.options["explorer"]} | saved["flags"]
    for name, now in json.loads(json.dumps(plan["flags"])).items():
        if (before := flags.get(name, now)) != now:
            raise ValueError(
                f"--resume: --{name.replace('_', '-')} was {_shown(before)} for the run in "
                f"{folder.path}, and is {_shown(now)} now; give the same flags"
            )
    if saved["digest"] != plan["digest"]:
        raise ValueError(
            f"--resume: {request.file} has changed, or is not the file of the run in {folder.path}"
        )
    wanted = request.rounds or saved["rounds"]
    if wanted < done:
        raise ValueError(f"--resume: the run has played {done:,} rounds, more than --rounds asks")
    if done % request.batch_size:
        learner = Learner.load(folder / CHECKPOINT, device)
    return learner, wanted


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return "not given" if value in (None, []) else repr(value)


def _recall(game: Game, table: LabelledTable) -> None:
    """Read back the rounds played before, as the summary covers them too."""
    options = ReadOptions(encoding="utf-8", sep=",", decimal=".", header=True, skip_rows=0)
    path = game.folder / DECISIONS
    log = read_log(path, options, encoding=table.encoding, arm_names=table.arm_names)
    game.arms.append(log.arm)
    game.rewards.append(log.reward)

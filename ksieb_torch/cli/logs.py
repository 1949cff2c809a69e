"""A log as the flags describe it, and ``ksieb evaluate``, which scores a policy on one."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.cli import terminal
from ksieb_torch.cli.flags import Reading
from ksieb_torch.cli.learner import Learner, check_device, with_a_column
from ksieb_torch.data.inputs import check_number
from ksieb_torch.experiment.policies import uniform_probs, uniform_scores
from ksieb_torch.experiment.question import NONE, Question
from ksieb_torch.experiment.reading import experiment_of, rows_of, unit_of
from ksieb_torch.experiment.rows import Rows
from ksieb_torch.exploration.slates import Tabulated
from ksieb_torch.inference import Evaluation
from ksieb_torch.inference.off_policy import off_policy_values
from ksieb_torch.inference.overlap import heaviest_weights
from ksieb_torch.policy.evaluation import evaluate
from ksieb_torch.report.summary import finite
from ksieb_torch.report.words import bounds, plural, signed
from ksieb_torch.tables import Encoding, ReadOptions, TableError
from ksieb_torch.tables.load import Decisions, contexts_of, read_decisions
from ksieb_torch.tables.reader import errors_about

UNIFORM = "uniform"


class LogFile(NamedTuple):
    path: Path
    arm: str
    reward: str
    propensity: str | None
    unit: str | None
    keep: list[str]
    reading: Reading

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.reading)

    def read(self, encoding: Encoding | None = None, arms: list[str] | None = None) -> Decisions:
        roles, progress = (self.arm, self.reward, self.propensity), terminal.shows_progress()
        return read_decisions(self.path, self.options, *roles, encoding, arms, progress)

    def read_for(self, learner: Learner) -> Decisions:
        """Under a saved policy's columns and arms. A log from Python may give arms by number."""
        encoding, names = learner.encoding(), learner.policy.arm_names
        try:
            return self.read(encoding, names)
        except TableError:
            if "encoding" not in learner.record and not any(map(str.isdecimal, names)):
                with suppress(TableError):
                    log = self.read(encoding, [str(arm) for arm in range(len(names))])
                    return replace(log, notes=[*log.notes, "Matched the arms by their numbers."])
            raise


def score(
    policy: str, file: LogFile, level: float, margin: float | None, device: str, as_json: bool
) -> None:
    check_device(device)
    if not 0 < level < 1:
        raise ValueError(f"--level must lie between 0 and 1, such as 0.95; got {level}")
    if margin is not None:
        check_number("--margin", margin, 0)
    learner = None if policy == UNIFORM else Learner.load(Path(policy), device)
    with errors_about(file.path):
        rows, unit, notes = _read(file, learner)
    found = _evaluated(learner, rows, level, device)
    if not learner:
        arms = plural(len(rows.arm_names), "arm")
        notes.append(f"The uniform policy draws among the {arms} in the log.")
    extras = {"logged_mean_reward": float(rows.reward.mean()), "level": level, "unit": unit}
    check = {"margin": margin, "is_no_worse": None if margin is None else found.is_no_worse(margin)}
    result = finite(asdict(found) | check | extras | {"notes": notes})

    terminal.say(notes, aside=as_json)
    if as_json:
        terminal.print_json(result)
    else:
        terminal.say([*terminal.evaluation_lines(result), *_verdict_lines(found, level, margin)])
    terminal.say((f"Warning: {warning}" for warning in found.warnings), aside=as_json)


def _read(file: LogFile, learner: Learner | None) -> tuple[Rows, str | None, list[str]]:
    """The rows, the unit's name, and the notes."""
    log, progress = file.read_for(learner) if learner else file.read(), terminal.shows_progress()
    if log.propensity is None:
        raise TableError(
            "there is no column 'propensity'; give --propensity another column, or each row's "
            "chance of its arm, such as 1/2"
        )
    if learner:
        unit, labels = unit_of(log, file.unit, file.options, notes := list(log.notes))
        if learner.minimizes:
            log = replace(log, reward=-log.reward)
            notes.append("The policy was fitted with --minimize, so each reward is turned in sign.")
        encoding = learner.encoding()
        contexts = contexts_of(log, file.options, notes, encoding=encoding, progress=progress)
        return rows_of(log, contexts, labels), unit, contexts.notes
    question = Question(unit=file.unit, time=NONE, keep=tuple(file.keep))
    experiment = experiment_of(log, file.options, question, progress)
    return experiment.rows, experiment.unit, experiment.remarks.notes


def _evaluated(learner: Learner | None, rows: Rows, level: float, device: str) -> Evaluation:
    assert rows.propensity is not None
    x = torch.from_numpy(rows.x)
    x = learner.inputs(x) if learner else with_a_column(x).to(device)
    target = learner.policy if learner else uniform_probs(rows)
    mask = rows.offered if learner else None
    found = evaluate(target, x, rows.arm, rows.reward, rows.propensity, mask=mask, level=level)
    if rows.units.count == len(x):
        return found
    by_unit = _by_unit(learner, x, rows, level)
    if found.has_learned_the_log:
        by_unit = by_unit.after_learning_the_log()
    return replace(by_unit, warnings=found.warnings)


def _by_unit(learner: Learner | None, x: Tensor, rows: Rows, level: float) -> Evaluation:
    """Only whole units are independent, in the intervals and in the folds of a reward model."""
    assert rows.propensity is not None
    arm = torch.from_numpy(rows.arm)[:, None]
    reward = torch.from_numpy(rows.reward)[:, None]
    propensity = torch.from_numpy(rows.propensity)[:, None]
    if learner:
        probs = learner.policy.probs(x, rows.offered).cpu()
    else:
        probs = torch.from_numpy(uniform_probs(rows)).expand(len(x), -1)
    weight = probs.gather(1, arm) / propensity
    if learner:
        expected = learner.policy(x).cpu()
        predicted = expected.gather(1, arm)
        modelled = (probs * expected).sum(1, keepdim=True)
    else:
        # The same doubly robust terms, written about the mean reward.
        predicted = reward.mean().expand_as(reward)
        modelled = torch.from_numpy(uniform_scores(rows))[:, None] - weight * (reward - predicted)
    heaviest = heaviest_weights(Tabulated(probs[:, None]), arm, propensity)
    return off_policy_values(weight, reward, predicted, modelled, level, heaviest, rows.units)


def _verdict_lines(found: Evaluation, level: float, margin: float | None) -> Iterator[str]:
    gain = finite(asdict(found.gain))
    yield f"Gain over the log: {signed(gain['estimate'])} ({level:.0%} interval: {bounds(gain)})."
    if found.verdict != "cannot tell":
        yield f"Verdict: the policy is {found.verdict} than the one that wrote the log."
    elif found.has_learned_the_log:
        yield "Verdict: cannot tell, because the policy has learned from these rows."
    elif found.rows_to_decide:
        yield (
            f"Verdict: cannot tell. If the gain is as estimated, about {found.rows_to_decide:,} "
            "rows like these would decide."
        )
    else:
        yield "Verdict: cannot tell, and more rows like these may not decide it."
    if margin is not None:
        shows = "shows" if found.is_no_worse(margin) else "does not show"
        yield f"The log {shows} that the policy loses less than {margin:g} a row."

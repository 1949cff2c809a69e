"""A table as an experiment: its control, unit and time, and the columns that may be features."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow.compute as pc

from ksieb_torch.data.inputs import LARGEST
from ksieb_torch.experiment.cleaning import cleaned, doubt_about_blanks, guardrails_of
from ksieb_torch.experiment.clock import find_clock
from ksieb_torch.experiment.moved import Movement
from ksieb_torch.experiment.outcomes import suspected_outcomes
from ksieb_torch.experiment.periods import Periods
from ksieb_torch.experiment.question import NONE, Question, Remarks
from ksieb_torch.experiment.rows import Array, Clock, Codes, Grouping, Role, Rows, Source, Units
from ksieb_torch.experiment.strata import LEAST_MIXED, mixed_share
from ksieb_torch.experiment.units import find_unit, unit_labels, warn_of_crossing, without_stand_ins
from ksieb_torch.tables import Contexts, Encoding, ReadOptions, TableError
from ksieb_torch.tables.encoding import TextColumn
from ksieb_torch.tables.features import columns_named
from ksieb_torch.tables.kinds import is_date
from ksieb_torch.tables.levels import level_key
from ksieb_torch.tables.load import Decisions, contexts_of, rewards_of
from ksieb_torch.tables.messages import counted, listed, quoted
from ksieb_torch.tables.table import Column, Table, name_key, name_words, suggestion

USUAL_CONTROLS = {"control", "ctrl", "baseline", "holdout", "placebo", "none", "no", "old", "off"}


@dataclass(frozen=True)
class Experiment:
    question: Question
    encoding: Encoding
    rows: Rows
    """In the table's order."""
    reward: str
    control: int
    unit: str | None
    suspected_outcomes: list[str]
    moved_by_arm: list[str]
    remarks: Remarks


def read_experiment(
    table: Table, notes: list[str], options: ReadOptions, question: Question, progress: bool
) -> Experiment:
    remarks = Remarks(notes)
    log = cleaned(table, options, question, remarks)
    control = _control_of(log, question.control)
    return experiment_of(log, options, question, progress, control, remarks)


def experiment_of(
    log: Decisions,
    options: ReadOptions,
    question: Question,
    progress: bool,
    control: int = 0,
    remarks: Remarks | None = None,
) -> Experiment:
    remarks = remarks or Remarks(list(log.notes))
    picked, dropped, kept = (
        columns_named(log.table, names, flag)
        for flag, names in (
            ("--columns", options.columns),
            ("--drop", options.drop),
            ("--keep", question.keep),
        )
    )
    free = log.context.without(dropped).columns
    clock = find_clock(log.table, free, question.time, remarks.notes)
    if clock and clock.name in log.targets:
        raise TableError(f"--time {quoted(clock.name)} has another part already")
    unit, labels, clock = _unit_and_turns(log, options, question, clock, kept, remarks)
    roles = {name for name in (unit, clock and clock.name) if name}
    guardrails = _guardrails(log, question, remarks)

    # A run's own file holds only what was known when the arm was chosen.
    judged = [] if picked or log.is_from_a_run else free
    judged = [column for column in judged if column.name not in roles | kept]
    suspects, moved = _later_columns(log, judged, guardrails, control, Units.of(labels), remarks)
    unused = {*suspects, *moved, *roles} - picked - kept
    contexts = contexts_of(log, options, remarks.notes, unused=unused, progress=progress)
    rows = rows_of(log, contexts, labels)

    causes = [each for each in free if each.name not in {*suspects, *moved, *roles}]
    causes = [each for each in causes if each.name in picked or not picked]
    groupings = _groupings(causes, contexts.encoding)
    if unit and not (clock and clock.name == unit):
        ranks = np.unique_inverse(labels).inverse_indices
        groupings.insert(0, Grouping(unit, "value", Role.UNIT, ranks))
        if (labels < 0).any():
            groupings.append(Grouping(unit, "state, known or not,", Role.GROUP, 1 * (labels < 0)))
    rows = replace(rows, clock=clock, groupings=groupings, guardrails=guardrails)

    used = listed((source.name for source in rows.sources), most=30)
    told = f"Used as features: {used}." if used else "The log has no features."
    remarks.notes = [*contexts.notes, told]
    reward, encoding = log.targets[1], contexts.encoding
    return Experiment(question, encoding, rows, reward, control, unit, suspects, moved, remarks)


def unit_of(
    log: Decisions, asked: str | None, options: ReadOptions, notes: list[str]
) -> tuple[str | None, Codes]:
    """The unit's name, and each row's label."""
    column = find_unit(log.table, log.context, asked, log.arm, options.max_levels, notes)
    if column is None:
        return None, np.full(len(log.arm), -1)
    if column.name in log.targets:
        raise TableError(f"--unit {quoted(column.name)} holds the arm, reward or propensity")
    return column.name, unit_labels(column)


def rows_of(log: Decisions, contexts: Contexts, unit: Codes) -> Rows:
    x = contexts.x.numpy()
    sizes = np.maximum(x.max(0), -x.min(0)).tolist()
    for name, size in zip(contexts.feature_names, sizes, strict=True):
        _check_size(name, size)
    _check_size(log.targets[1], np.abs(log.reward).max())
    offered = contexts.offered(log.arm_names)
    sources, mask = _sources(contexts.encoding), None if offered is None else offered.numpy()
    return Rows(x, log.arm, log.reward, log.propensity, unit, log.arm_names, sources, mask)


def _check_size(name: str, size: float) -> None:
    if size > LARGEST:
        raise TableError(f"column {quoted(name)} has values beyond {LARGEST:g}; rescale it")


def _unit_and_turns(
    log: Decisions,
    options: ReadOptions,
    question: Question,
    clock: Clock | None,
    kept: set[str],
    remarks: Remarks,
) -> tuple[str | None, Codes, Clock | None]:
    """Where the arms took turns, the period is the unit, whatever else repeats."""
    about_unit = Remarks([])
    unit, labels = unit_of(log, question.unit, options, about_unit.notes)
    if unit is not None and unit not in kept:
        column = log.table.find(unit, "--unit")
        labels = without_stand_ins(column, labels, log.arm, about_unit)
    if clock and unit == clock.name:
        clock = clock._replace(has_turns=mixed_share(Units.of(labels).codes, log.arm) < LEAST_MIXED)
    elif clock and (turns := (periods := Periods(clock.times)).turns(log.arm, labels)):
        if turns.codes.max() > 1 and (cycle := periods.timetable(clock.name, log.arm)):
            remarks.withhold(
                f"Each {cycle.noun} of {quoted(clock.name)} had one arm throughout, so the arms "
                f"cannot be told from the {cycle.noun}. --time {NONE} ignores that."
            )
        lead = f"The arms took turns in time, so each {turns.noun} of {quoted(clock.name)}"
        if unit is None and question.unit is not None:
            remarks.warnings.append(
                f"{lead} is one piece of evidence, and these intervals are too narrow. Leave out "
                f"--unit {NONE} to allow for that."
            )
        else:
            count = counted(int(turns.codes.max()) + 1, "unit")
            remarks.notes.append(f"{lead} is a unit: {count} in all. --time {NONE} ignores that.")
            return clock.name, turns.codes, clock._replace(has_turns=True)
        clock = clock._replace(has_turns=True)
    if unit is not None:
        warn_of_crossing(unit, labels, log.arm, about_unit)
    remarks.notes += about_unit.notes
    remarks.warnings += about_unit.warnings
    return unit, labels, clock


def _guardrails(log: Decisions, question: Question, remarks: Remarks) -> dict[str, Array]:
    found = {}
    for name in guardrails_of(log.table, question):
        values = rewards_of(log.table, log.table.find(name, "--guardrails"))
        blank = np.isnan(values)
        if blank.any() and question.blank_value is not None:
            values = np.where(blank, question.blank_value, values)
            blanks = counted(int(blank.sum()), "blank")
            remarks.notes.append(f"Read {blanks} in {quoted(name)} as {question.blank_value:g}.")
        elif len(np.unique(log.arm[~blank])) < len(log.arm_names):
            raise TableError(
                f"--guardrails {quoted(name)} is blank throughout an arm; if a blank means 0, pass "
                "--missing-reward 0"
            )
        elif blank.any():
            remarks.notes.append(f"Judged {quoted(name)} on the rows where it is not blank.")
            doubt = doubt_about_blanks(name, values, log.arm, log.arm_names)
            remarks.warnings += [doubt] if doubt and question.missing_reward is None else []
        _check_size(name, np.nanmax(np.abs(values)))
        found[name] = values
    return found


def _later_columns(
    log: Decisions,
    judged: list[Column],
    guardrails: dict[str, Array],
    control: int,
    units: Units,
    remarks: Remarks,
) -> tuple[list[str], list[str]]:
    """Those that seem to be recorded after an outcome, and those that the arm seems to move."""
    suspects: list[str] = []
    for outcome in (log.reward, *map(np.nan_to_num, guardrails.values())):
        suspects += suspected_outcomes(judged, log.arm, outcome, units)
        judged = [column for column in judged if column.name not in suspects]
    if suspects:
        remarks.notes.append(
            f"Left out (they seem to be recorded after the reward): {listed(suspects)}. "
            "--keep keeps one that was known before."
        )
    judged = [column for column in judged if not (column.is_index or is_date(column))]
    moved = Movement(log, control, units).moved(judged, remarks) if judged else []
    if moved:
        remarks.notes.append(
            f"Left out (the arm seems to move them): {listed(moved)}. --keep keeps one that was "
            "known before."
        )
    return suspects, moved


def _groupings(columns: list[Column], encoding: Encoding) -> list[Grouping]:
    """The columns with more levels than features can hold, such as stores."""
    rules, found = {rule.name: rule for rule in encoding.columns}, []
    for column in columns:
        rule = rules.get(column.name)
        is_pooled = isinstance(rule, TextColumn) and rule.pooled
        if not is_pooled and (rule or column.is_index or is_date(column)):
            continue
        if 1 < pc.count_distinct(column.cells).as_py() <= len(column.cells) / 2:
            codes = np.unique_inverse(unit_labels(column)).inverse_indices.astype(np.int32)
            found.append(Grouping(column.name, "value", Role.GROUP, codes))
    return found


def _sources(encoding: Encoding) -> list[Source]:
    sources, start = [], 0
    for rule in encoding.columns:
        features = slice(start, start := start + len(rule.feature_names))
        levels = rule.level_names if isinstance(rule, TextColumn) else ()
        sources.append(Source(rule.name, features, levels))
    return sources


def _control_of(log: Decisions, asked: str | None) -> int:
    """The arm ``asked`` for. If none was, the choice is added to the log's notes."""
    names = log.arm_names
    if asked is None:
        usual = [arm for arm, name in enumerate(names) if USUAL_CONTROLS & {*name_words(name)[:1]}]
        counts = np.bincount(log.arm)
        arm = usual[0] if usual else int((2 * counts >= counts.max()).argmax())
        log.notes.append(f"Took {quoted(names[arm])} for the control; --control names another arm.")
        return arm
    for key in (str, level_key, name_key):
        if len(found := [arm for arm, name in enumerate(names) if key(name) == key(asked)]) == 1:
            return found[0]
    raise TableError(f"--control: there is no arm {quoted(asked)}; {suggestion(asked, names)}")

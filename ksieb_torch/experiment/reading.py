"""A table as an experiment: its control, its unit, and the columns that may serve as features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ksieb_torch.data.inputs import LARGEST
from ksieb_torch.experiment.outcomes import suspected_outcomes
from ksieb_torch.experiment.rows import Codes, Rows, Source, Units
from ksieb_torch.experiment.units import find_unit, unit_labels
from ksieb_torch.tables import Contexts, Encoding, ReadOptions, TableError
from ksieb_torch.tables.encoding import TextColumn
from ksieb_torch.tables.features import columns_named
from ksieb_torch.tables.levels import level_key
from ksieb_torch.tables.load import Decisions, contexts_of
from ksieb_torch.tables.messages import listed, quoted
from ksieb_torch.tables.table import name_key, name_words, suggestion

USUAL_CONTROLS = {"control", "ctrl", "baseline", "holdout", "placebo", "none", "no", "old", "off"}


@dataclass(frozen=True)
class Experiment:
    contexts: Contexts
    rows: Rows
    """In the table's order."""
    unit: str | None
    suspected_outcomes: list[str]
    notes: list[str]


def experiment_of(
    log: Decisions, options: ReadOptions, unit: str | None, keep: Sequence[str], progress: bool
) -> Experiment:
    notes = list(log.notes)
    unit_name, labels = unit_of(log, unit, options, notes)
    picked, dropped, kept = (
        columns_named(log.table, names, flag)
        for flag, names in (
            ("--columns", options.columns),
            ("--drop", options.drop),
            ("--keep", keep),
        )
    )
    # A run's own file holds only what was known when the arm was chosen.
    judged = [] if picked or log.is_from_a_run else log.context.columns
    judged = [column for column in judged if column.name not in {unit_name, *dropped, *kept}]
    suspects = suspected_outcomes(judged, log.arm, log.reward, Units.of(labels))
    if suspects:
        notes.append(
            f"Left out (they seem to be recorded after the reward): {listed(suspects)}. "
            "--keep keeps one that was known before."
        )
    unused = {*suspects, *([unit_name] if unit_name else [])} - picked - kept
    contexts = contexts_of(log, options, notes, unused=unused, progress=progress)
    rows = rows_of(log, contexts, labels)
    used = listed((source.name for source in rows.sources), most=30)
    told = f"Used as features: {used}." if used else "The log has no features."
    return Experiment(contexts, rows, unit_name, suspects, [*contexts.notes, told])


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
    named = [*zip(contexts.feature_names, sizes, strict=True)]
    for name, size in [*named, (log.targets[1], np.abs(log.reward).max())]:
        if size > LARGEST:
            raise TableError(f"column {quoted(name)} has values beyond {LARGEST:g}; rescale it")
    sources = _sources(contexts.encoding)
    return Rows(x, contexts.gaps, log.arm, log.reward, log.propensity, unit, log.arm_names, sources)


def _sources(encoding: Encoding) -> list[Source]:
    sources, start = [], 0
    for rule in encoding.columns:
        features = slice(start, start := start + len(rule.feature_names))
        levels = rule.level_names if isinstance(rule, TextColumn) else ()
        sources.append(Source(rule.name, features, levels))
    return sources


def control_of(log: Decisions, asked: str | None) -> int:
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

"""The three ways to read a file: as a labelled table, as a log, and as new rows."""

import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch

from ksieb_torch.tables.encoding import Encoding, encode
from ksieb_torch.tables.features import fit_encoding, match_columns
from ksieb_torch.tables.levels import Levels, arm_names_of
from ksieb_torch.tables.messages import TableError, counted, listed, quoted
from ksieb_torch.tables.offers import offered
from ksieb_torch.tables.options import ReadOptions
from ksieb_torch.tables.propensities import as_chance, check_shared, propensities, propensity_source
from ksieb_torch.tables.reader import errors_about, read_table
from ksieb_torch.tables.spellings import with_one_spelling
from ksieb_torch.tables.table import DECISION_COLUMNS, MISSING, Column, Table

# In a file of decisions, a feature that has the name of a record carries this prefix.
_PREFIX = "feature."
_RESERVED = re.compile(rf"({re.escape(_PREFIX)})*({'|'.join(DECISION_COLUMNS)})", re.I)
_YES_OR_NO = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_DEFAULTS = ReadOptions()


@dataclass(frozen=True)
class Contexts:
    """A file's rows as features, from :func:`read_contexts`, which has an example.

    Attributes:
        x: `[n, d]` float64, all finite.
        rows: `[n]` int64: each row's number among the file's data rows, from 1.
        encoding: How the columns became features.
        notes: What the reader decided, a sentence each.
    """

    x: torch.Tensor
    rows: torch.Tensor
    encoding: Encoding
    notes: list[str]
    _values: dict[str, np.ndarray] = field(repr=False)
    _listing: Table = field(repr=False)
    """No columns: just the rows' numbers, and the arms on offer in each."""

    @property
    def feature_names(self) -> list[str]:
        """A name for each of the `d` columns of `x`."""
        return self.encoding.feature_names

    @property
    def source_names(self) -> list[str]:
        """The columns behind the features, named so that they can follow `DECISION_COLUMNS`."""
        return [_PREFIX + name if _RESERVED.fullmatch(name) else name for name in self._values]

    @property
    def gaps(self) -> np.ndarray:
        """`[n, k]`: where a number was filled in, for each of the `k` columns that lack any."""
        masks = [~np.isfinite(each) for each in self._values.values() if each.dtype != object]
        return np.array([each for each in masks if each.any()], bool).reshape(-1, len(self.x)).T

    def offered(self, arm_names: Sequence[str]) -> torch.Tensor | None:
        r"""The `mask` for a policy with these arms, if the file lists the actions on offer.

        Returns:
            `[n, L]` bool, or `None` if every row may have every arm.

        Raises:
            TableError: If a row offers none of the arms.

        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     _ = (path := Path(folder, "new.vw")).write_text("2 3 | age:31\n")
        ...     rows = read_contexts(path, Encoding.of_numbers({"age": 40}))
        >>> rows.offered(["1", "2", "3"]).tolist()
        [[False, True, True]]
        """
        mask = offered(self._listing, arm_names)
        return None if mask is None else _tensor(mask)

    def source(self, indices: torch.Tensor | Sequence[int]) -> dict[str, np.ndarray]:
        r"""Those columns at some rows, neither filled nor clipped, for a `CsvWriter`.

        Args:
            indices: `[m]` positions in `x`, from 0.

        Returns:
            An array `[m]` for each of `source_names`.

        Raises:
            IndexError: If a position is past the last row.

        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     _ = (path := Path(folder, "t.csv")).write_text("age,y\n31,a\n?,b\n45,a\n")
        ...     table = read_labelled(path, "y")
        >>> table.x[1].tolist(), table.source([1])
        ([38.0], {'age': array([nan])})
        """
        where = torch.as_tensor(indices, dtype=torch.int64).cpu().numpy()
        pairs = zip(self.source_names, self._values.values(), strict=True)
        return {name: values[where] for name, values in pairs}


@dataclass(frozen=True)
class LabelledTable(Contexts):
    """Contexts with each row's right arm, from :func:`read_labelled`, which has an example.

    Attributes:
        labels: `[n]` int64 positions in `arm_names`.
        arm_names: The label's values.
    """

    labels: torch.Tensor
    arm_names: list[str]


@dataclass(frozen=True)
class Log(Contexts):
    """Contexts with what was decided and earned, from :func:`read_log`, which has an example.

    Attributes:
        arm: `[n]` int64 positions in `arm_names`.
        reward: `[n]` float64, all finite.
        propensity: `[n]` float64 in (0, 1]: the chance with which each row got its arm.
        arm_names: The arms' names.
    """

    arm: torch.Tensor
    reward: torch.Tensor
    propensity: torch.Tensor
    arm_names: list[str]


@dataclass(frozen=True)
class Decisions:
    """A log's arms, rewards and any propensities, with the table that they came from."""

    table: Table
    targets: list[str]
    """The columns of the arm, the reward and any propensity."""
    arm: np.ndarray
    reward: np.ndarray
    propensity: np.ndarray | None
    arm_names: list[str]
    notes: list[str]

    @property
    def is_from_a_run(self) -> bool:
        return is_from_a_run(self.table)

    @property
    def context(self) -> Table:
        return self.table.without([*self.targets, *DECISION_COLUMNS * self.is_from_a_run])


def read_labelled(
    path: str | os.PathLike[str],
    label: str,
    options: ReadOptions = _DEFAULTS,
    *,
    encoding: Encoding | None = None,
    arm_names: Sequence[str] | None = None,
    progress: bool = False,
) -> LabelledTable:
    r"""Read a table whose `label` column holds each row's right arm.

    Args:
        path: A file in any supported format, or a folder of Parquet parts.
        label: The column's name, its position from 1, "first" or "last".
        options: What the reader should not work out for itself.
        encoding: An earlier table's, to get the same features. By default they are chosen anew.
        arm_names: The arms, in order. By default, the label's values, sorted.
        progress: Whether to show bars on standard error.

    Returns:
        `x [n, d]` and `labels [n]`, of the rows that have a label.

    Raises:
        TableError: If the file is absent, damaged, past a limit or open to two readings, if it
            has no features, or if the label is absent, constant or continuous.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder, "t.csv")).write_text("kg;by\n0,5;bike\n12,5;van\n")
    ...     table = read_labelled(path, "by")
    >>> table.x.tolist(), table.labels.tolist(), table.arm_names
    ([[0.5], [12.5]], [0, 1], ['bike', 'van'])
    """
    with errors_about(Path(path)):
        table, notes = _read(Path(path), options, [label], encoding, progress)
        column = table.find(label, "--label")
        # Under a policy's arms, `NA` is a label only if it is one of them.
        gaps = [None, *(mark for mark in MISSING if arm_names and mark not in arm_names)]
        absent = pc.is_in(column.cells.cast(pa.string()), pa.array(gaps, pa.string())).to_numpy()
        table = _rows_with(table, column, ~absent, notes)
        column = with_one_spelling(table.find(label, "--label"), arm_names, options, notes)
        known = arm_names or arm_names_of(column, "--label", repeated=True)
        labels, names = _arms(table, column, known)
        notes.append(_arms_note(names, column.name))
        contexts = _contexts(table, [column.name], encoding, options, notes, progress)
        result = LabelledTable(*contexts, _tensor(labels), names)
        if not result.feature_names:
            reasons = " ".join(note for note in result.notes if note.startswith("Left out ("))
            raise TableError(f"no column is left as a feature; see --columns and --sep. {reasons}")
        return result


def read_log(
    path: str | os.PathLike[str],
    options: ReadOptions = _DEFAULTS,
    *,
    arm: str = "arm",
    reward: str = "reward",
    propensity: str | float = "propensity",
    encoding: Encoding | None = None,
    arm_names: Sequence[str] | None = None,
    progress: bool = False,
) -> Log:
    r"""Read logged decisions. To evaluate a policy, pass its `encoding` and `arm_names`.

    Args:
        path: A file in any supported format, or a folder of Parquet parts.
        options: What the reader should not work out for itself.
        arm: The column of the arm that each row got, by name or position from 1.
        reward: The column of what it paid.
        propensity: The column of the chance with which it was drawn, or one number for all rows.
        encoding: An earlier table's, to get the same features. By default they are chosen anew.
        arm_names: The arms, in order. By default, those in the log, sorted.
        progress: Whether to show bars on standard error.

    Returns:
        `x [n, d]`, and `arm`, `reward` and `propensity`, each `[n]`, of the rows with a reward.

    Raises:
        TableError: If the file is absent, damaged, past a limit or open to two readings, if it
            lacks a column, or if a row has an impossible arm, reward or propensity.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder, "log.vw")).write_text("1:-1:0.8 | age:31\n2:0:0.2 | age:45")
    ...     log = read_log(path)
    >>> log.feature_names, log.arm_names, log.reward.tolist(), log.propensity.tolist()
    (['age'], ['1', '2'], [1.0, 0.0], [0.8, 0.2])
    """
    with errors_about(Path(path)):
        roles = arm, reward, propensity
        log = read_decisions(Path(path), options, *roles, encoding, arm_names, progress)
        assert log.propensity is not None
        fields = _contexts(log.table, log.targets, encoding, options, log.notes, progress)
        feedback = _tensor(log.arm), _tensor(log.reward), _tensor(log.propensity)
        return Log(*fields, *feedback, log.arm_names)


def read_decisions(
    path: Path,
    options: ReadOptions,
    arm: str,
    reward: str,
    propensity: str | float | None,
    encoding: Encoding | None = None,
    arm_names: Sequence[str] | None = None,
    progress: bool = False,
) -> Decisions:
    """A log whose features are yet to be chosen. Call it within `errors_about`."""
    table, notes = read_log_table(path, options, arm, reward, propensity, encoding, progress)
    return decisions_of(table, options, notes, arm, reward, propensity, arm_names)


def read_log_table(
    path: Path,
    options: ReadOptions,
    arm: str,
    reward: str,
    propensity: str | float | None,
    encoding: Encoding | None = None,
    progress: bool = False,
) -> tuple[Table, list[str]]:
    """A log's cells and the notes. The names help to find its header and its sheet."""
    is_number = propensity is not None and as_chance(propensity) is not None
    names = [arm, reward] + [str(propensity or "propensity")] * (not is_number)
    return _read(path, options, names, encoding, progress)


def decisions_of(
    table: Table,
    options: ReadOptions,
    notes: list[str],
    arm: str,
    reward: str,
    propensity: str | float | None,
    arm_names: Sequence[str] | None = None,
) -> Decisions:
    """`propensity` is a column, a number, or `None` for the column of that name if there is one."""
    targets = [table.find(arm, "--arm").name, table.find(reward, "--reward").name]
    source = propensity_source(table, propensity, options, notes)
    targets += [source] if isinstance(source, str) else []
    if len(set(targets)) < len(targets):
        raise TableError("--arm, --reward and --propensity must name three different columns")
    rewards = rewards_of(table, column := table.find(reward, "--reward"))
    table = _rows_with(table, column, ~np.isnan(rewards), notes)
    pulled = with_one_spelling(table.find(arm, "--arm"), arm_names, options, notes)
    chances = propensities(table, source)
    arms, names = _arms(table, pulled, arm_names)
    if arm_names is None:
        notes.append(_arms_note(names, targets[0]))
    if isinstance(source, float):
        check_shared(source, len(np.unique(arms)))
    return Decisions(table, targets, arms, rewards[~np.isnan(rewards)], chances, names, notes)


def contexts_of(
    log: Decisions,
    options: ReadOptions,
    notes: list[str],
    *,
    encoding: Encoding | None = None,
    unused: Collection[str] = (),
    progress: bool = False,
) -> Contexts:
    """A log's features, of which there may be none. Its notes follow the given ones."""
    given = log.table, log.targets, encoding, options, notes, progress
    return Contexts(*_contexts(*given, unused, marks_blanks=True))


def read_contexts(
    path: str | os.PathLike[str],
    encoding: Encoding,
    options: ReadOptions = _DEFAULTS,
    *,
    progress: bool = False,
) -> Contexts:
    """Read new rows under a saved encoding.

    Args:
        path: A file in any supported format, or a folder of Parquet parts.
        encoding: That of the table from which the policy learned.
        options: What the reader should not work out for itself.
        progress: Whether to show bars on standard error.

    Returns:
        `x [n, d]`, with the encoding's features in its order.

    Raises:
        TableError: If the file is absent, damaged, past a limit or open to two readings, if it
            lacks a column or has a word among its numbers, or if `options` chooses columns.

    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     _ = (path := Path(folder, "new.jsonl")).write_text('{"user": {"age": 52}, "k": 1}')
    ...     rows = read_contexts(path, Encoding.of_numbers({"user.age": 40}))
    >>> rows.x.tolist(), rows.notes[-1]
    ([[52.0]], "Ignored the columns that the policy does not use: 'k'.")
    """
    with errors_about(Path(path)):
        table, notes = _read(Path(path), options, [], encoding, progress)
        return Contexts(*_contexts(table, [], encoding, options, notes, progress))


def _read(
    path: Path, options: ReadOptions, names: list[str], encoding: Encoding | None, progress: bool
) -> tuple[Table, list[str]]:
    if encoding is not None:
        if options.columns or options.drop or options.text:
            raise TableError("--columns, --drop and --text cannot change a saved policy's columns")
        options = replace(options, missing=(*options.missing, *encoding.missing))
        names = [*names, *(rule.name for rule in encoding.columns)]
    return read_table(path, options, names, progress, encoding)


def _contexts(
    table: Table,
    targets: list[str],
    encoding: Encoding | None,
    options: ReadOptions,
    notes: list[str],
    progress: bool,
    unused: Collection[str] = (),
    marks_blanks: bool = False,
) -> tuple[torch.Tensor, torch.Tensor, Encoding, list[str], dict[str, np.ndarray], Table]:
    """The fields of `Contexts`, from the columns beside the targets."""
    context = table.without([*targets, *unused])
    if is_from_a_run(table):
        records = [name for name in DECISION_COLUMNS if name not in targets]
        notes.append(f"Left out (a run's own records): {listed(records)}.")
        context = context.without(records)
        context = context.renamed(
            [n.removeprefix(_PREFIX) if _RESERVED.fullmatch(n) else n for n in context.names]
        )
    if encoding is None:
        encoding, choices = fit_encoding(table, context, targets, options, progress, marks_blanks)
        context, _ = match_columns(encoding, replace(context, has_header=True))
    else:
        context, choices = match_columns(encoding, context)
    x, values, changes = encode(encoding, context, progress)
    notes = [*notes, *choices, *changes]
    return _tensor(x), _tensor(table.rows), encoding, notes, values, table.without(table.names)


def is_from_a_run(table: Table) -> bool:
    return tuple(table.names[: len(DECISION_COLUMNS)]) == DECISION_COLUMNS


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(np.require(values, requirements="W"))  # Arrow's memory is read-only.


def _arms_note(names: list[str], column: str) -> str:
    return f"Took {counted(len(names), 'arm')} from {quoted(column)}: {listed(names)}."


def _rows_with(table: Table, column: Column, present: np.ndarray, notes: list[str]) -> Table:
    if not present.any():
        raise TableError(f"column {quoted(column.name)} has no values")
    if absent := int((~present).sum()):
        notes.append(f"Left out {counted(absent, 'row')} with no value in {quoted(column.name)}.")
    return table.where(present)


def rewards_of(table: Table, column: Column) -> np.ndarray:
    """Numbers, with NaN for a blank, and 1 and 0 for yes and no."""
    values, words = column.numbers()
    if words.any():
        levels = Levels.of(column)
        truth = np.array([_YES_OR_NO.get(str(name).lower(), np.inf) for name in levels.names])
        values = np.where(words, truth[levels.codes], values)
    if (wrong := np.isinf(values)).any():
        raise table.cell_error(column, wrong, "is not a reward, which must be a finite number")
    return values


def _arms(
    table: Table, column: Column, known: Sequence[str] | None
) -> tuple[np.ndarray, list[str]]:
    if column.cells.null_count:
        raise table.cell_error(column, pc.is_null(column.cells).to_numpy(), "is not an arm")
    names = arm_names_of(column, "--arm", repeated=False) if known is None else list(known)
    arms = Levels.of(column).positions_in(names)
    if (arms < 0).any():
        raise table.cell_error(column, arms < 0, f"is none of the policy's arms, {listed(names)}")
    return arms, names

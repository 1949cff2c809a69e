"""A log's rows made ready: counts written out, stray arms and blanks settled, rewards capped."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy.stats import chi2_contingency

from ksieb_torch.experiment.question import Question, Remarks
from ksieb_torch.experiment.rows import Array
from ksieb_torch.tables import ReadOptions, TableError
from ksieb_torch.tables.features import columns_named
from ksieb_torch.tables.levels import Levels, level_key
from ksieb_torch.tables.load import Decisions, decisions_of, is_from_a_run, rewards_of
from ksieb_torch.tables.messages import counted, listed, quoted
from ksieb_torch.tables.propensities import propensity_source
from ksieb_torch.tables.spellings import with_one_spelling
from ksieb_torch.tables.table import Column, Table, name_key, name_words

MOST_COUNTED = 20_000_000
COUNTS = {"n", "count", "counts", "freq", "frequency", "rows", "users", "visitors", "trials"}
COUNTS |= {"customers", "people", "impressions", "recipients", "sessions", "total", "size"}
LARGE_COUNT = 10
MOST_STRAY_ROWS = 50
STRAY_SHARE = 0.01
BY_CHANCE = 0.01
ABSURD_SHARE = 0.25
FEWEST_ORDINARY = 50


def cleaned(table: Table, options: ReadOptions, question: Question, remarks: Remarks) -> Decisions:
    """The count and the guardrails join the log's targets, so that they are never features."""
    set_aside = guardrails_of(table, question)
    roles = [table.find(question.arm, "--arm").name, table.find(question.reward, "--reward").name]
    if question.count is None:
        _ask_about_counts(table, roles, remarks)
    else:
        count = table.find(question.count, "--count")
        set_aside.append(count.name)
        table = _written_out(table, count, roles[1], remarks)
    table = _without_strays(table, options, question, remarks)
    table = _with_blanks_settled(table, options, question, remarks)
    given = question.arm, question.reward, question.propensity
    log = decisions_of(table, options, remarks.notes, *given)
    targets = [*log.targets, *set_aside]
    if twice := [name for name in set_aside if targets.count(name) > 1]:
        raise TableError(
            f"--count and --guardrails need columns of their own, and {quoted(twice[0])} has "
            "another part already"
        )
    if question.count is not None:
        targets += [each.name for each in table.columns if each.is_index]
    return replace(log, targets=targets, reward=_capped(log, question.cap, remarks))


def guardrails_of(table: Table, question: Question) -> list[str]:
    named = columns_named(table, question.guardrails, "--guardrails")
    return [name for name in table.names if name in named]


def _ask_about_counts(table: Table, roles: list[str], remarks: Remarks) -> None:
    """A table of counts has a column named like one, without which no two rows are alike."""
    for column in table.without(roles).columns:
        if not COUNTS.intersection(name_words(column.name)[-1:]) or column.unsure:
            continue
        counts, others = column.numbers()[0], table.without([column.name]).columns
        if not _are_counts(counts).all() or counts.mean() < LARGE_COUNT:
            continue
        repeat = all(2 * pc.count_distinct(each.cells).as_py() <= len(counts) for each in others)
        if (repeat or len(table.columns) == 3) and _rows_differ(others):
            remarks.warnings.append(
                f"This looks like a table of counts, yet each row was counted once. If "
                f"{quoted(column.name)} holds how many rows each stands for, name it with --count."
            )
            return


def _are_counts(values: Array) -> np.ndarray:
    return np.isfinite(values) & (values >= 0) & (values == np.floor(values))


def _rows_differ(columns: list[Column]) -> bool:
    table = pa.table({column.name: column.cells for column in columns})
    return len(table.group_by(table.column_names).aggregate([])) == len(table)


def _written_out(table: Table, count: Column, reward: str, remarks: Remarks) -> Table:
    counts = count.numbers()[0]
    if (wrong := ~_are_counts(counts)).any():
        raise table.cell_error(count, wrong, "is not a count, which is a whole number, 0 or more")
    if not 0 < counts.sum() <= MOST_COUNTED:
        raise TableError(
            f"--count {quoted(count.name)} adds up to {counts.sum():,.0f} rows, and must add up to "
            f"between 1 and {MOST_COUNTED:,}"
        )
    rewards = rewards_of(table, table.find(reward, "--reward"))
    others = [each for each in table.without([count.name, reward]).columns if not each.is_index]
    may_be_totals = np.median(counts) >= LARGE_COUNT and not np.isin(rewards, (0, 1)).all()
    if may_be_totals and others and _rows_differ(others):
        remarks.withhold(
            f"Each kind of row has just one {quoted(reward)}, which may be a total or a mean, "
            "whose spread is lost. --count needs a row for each reward: for a rate, one with "
            "the count of 1s and one with the count of 0s."
        )
    remarks.notes.append(
        f"Took each row as many times as {quoted(count.name)} says: "
        f"{counted(int(counts.sum()), 'row')} in all."
    )
    return table.take(np.repeat(np.arange(len(counts)), counts.astype(np.int64)))


def _arms_of(table: Table, options: ReadOptions, question: Question) -> Levels:
    return Levels.of(with_one_spelling(table.find(question.arm, "--arm"), None, options, []))


def _without_strays(
    table: Table, options: ReadOptions, question: Question, remarks: Remarks
) -> Table:
    """A few rows under a name such as 'undefined' could never be beaten clearly."""
    column = table.find(question.arm, "--arm")
    if is_from_a_run(table) or column.name in columns_named(table, question.keep, "--keep"):
        return table
    arms = _arms_of(table, options, question)
    counts = np.bincount(arms.codes)
    if len(counts) < 3 or None in arms.names:
        return table
    stray = counts <= min(MOST_STRAY_ROWS, STRAY_SHARE * np.sort(counts)[-2])
    if question.control is not None:
        control = name_key(str(level_key(question.control)))
        stray &= [name_key(str(level_key(name))) != control for name in arms.names]
    source = propensity_source(table, question.propensity, options, [])
    if stray.any() and isinstance(source, str):
        # An arm whose propensities explain its few rows was seldom drawn, and is no stray.
        chances = table.find(source, "--propensity").numbers(".")[0].clip(min=1e-12)
        stray &= np.bincount(arms.codes, np.nan_to_num(1 / chances)) < 0.1 * len(chances)
    if not 0 < counts[stray].sum() <= STRAY_SHARE * counts.sum():
        return table
    sizes = {str(arms.names[arm]): int(counts[arm]) for arm in np.flatnonzero(stray)}
    remarks.warnings.append(
        f"Left out the rows of {listed(sorted(sizes), sizes)}, too few to be an arm. To keep them, "
        f"pass {quoted(column.name)} to --keep."
    )
    return table.where(~stray[arms.codes])


def _with_blanks_settled(
    table: Table, options: ReadOptions, question: Question, remarks: Remarks
) -> Table:
    column = table.find(question.reward, "--reward")
    rewards = rewards_of(table, column)
    if not (blank := np.isnan(rewards)).any():
        return table
    if (value := question.blank_value) is not None:
        blanks = counted(int(blank.sum()), "blank")
        remarks.notes.append(f"Read {blanks} in {quoted(column.name)} as {value:g}.")
        filled = Column(column.name, pa.chunked_array([np.where(blank, value, rewards)]))
        return replace(table, columns=[filled if c is column else c for c in table.columns])
    if question.missing_reward is None:
        # A row with no arm either, such as a remark, is no arm's blank.
        has_arm = pc.is_valid(table.find(question.arm, "--arm").cells).to_numpy()
        if 0 < blank[has_arm].sum() < has_arm.sum():
            arms = _arms_of(table.where(has_arm), options, question)
            _ask_about_blanks(column.name, rewards[has_arm], arms, remarks)
    return table


def _ask_about_blanks(name: str, rewards: Array, arms: Levels, remarks: Remarks) -> None:
    doubt = doubt_about_blanks(name, rewards, arms.codes, arms.names)
    if doubt is None:
        remarks.notes.append("If a blank reward means 0, pass --missing-reward 0.")
    elif len(np.unique(arms.codes[~np.isnan(rewards)])) < 2:
        raise TableError(doubt)
    else:
        remarks.withhold(doubt)


def doubt_about_blanks(name: str, values: Array, arm: np.ndarray, arm_names: list) -> str | None:
    """Why leaving out the rows whose value is NaN may turn the answer round."""
    blank, rows = np.isnan(values), np.bincount(arm)
    blanks, totals = (np.bincount(arm, each) for each in (blank, np.nan_to_num(values)))
    differs = chi2_contingency([blanks, rows - blanks]).pvalue < BY_CHANCE
    # Where blanks are the rule and nothing is 0, a gap too small to test may still decide.
    leaders = (totals / rows).argmax(), (totals / np.maximum(rows - blanks, 1)).argmax()
    decides = blank.mean() > 0.5 and not (values == 0).any() and leaders[0] != leaders[1]
    if not (differs or decides):
        return None
    shares = blanks / rows
    most, least = (
        f"{shares[each]:.1%} of the rows of {quoted(arm_names[each])}"
        for each in (shares.argmax(), shares.argmin())
    )
    return (
        f"{quoted(name)} is blank in {most} and {least}, so leaving those rows out may turn the "
        "answer round. Say what a blank means: --missing-reward 0, or --missing-reward drop."
    )


def _capped(log: Decisions, cap: float | None, remarks: Remarks) -> Array:
    reward, name = log.reward, quoted(log.targets[1])
    if cap is None:
        _name_absurd_reward(log, remarks)
        return reward
    top = float(np.quantile(reward, cap))
    if top == reward.min() < reward.max():
        raise TableError(
            f"--cap {cap:g} would cut every {name} to {top:g}, as so few are higher; pass a "
            "quantile nearer to 1"
        )
    cut = counted(int((reward > top).sum()), "value")
    remarks.notes.append(
        f"Cut {cut} of {name} to {top:,.6g}, its {cap:g} quantile, as --cap asks. Values and lifts "
        "are those of the cut rewards."
    )
    return np.minimum(reward, top)


def _name_absurd_reward(log: Decisions, remarks: Remarks) -> None:
    gaps = np.abs(log.reward - np.median(log.reward))
    if np.count_nonzero(gaps) < FEWEST_ORDINARY:
        return
    far = int(gaps.argmax())
    if (share := 1 / np.square(gaps / gaps[far]).sum()) > ABSURD_SHARE:
        is_high = log.reward[far] == log.reward.max()
        remarks.warnings.append(
            f"One {quoted(log.targets[1])}, {log.reward[far]:,.10g} under "
            f"{quoted(log.arm_names[log.arm[far]])}, makes {share:.0%} of all the variance. If it "
            f"is a slip, mend it{', or cut the highest with --cap 0.999' * bool(is_high)}."
        )

"""The answer to an experiment, as one call on a data frame."""

import re
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

from ksieb_torch.data.inputs import check_level
from ksieb_torch.experiment.comparison import Comparison
from ksieb_torch.experiment.judging import Judge
from ksieb_torch.experiment.question import Question
from ksieb_torch.experiment.reading import read_experiment
from ksieb_torch.experiment.scores import Scores
from ksieb_torch.tables import ReadOptions, TableError
from ksieb_torch.tables.frames import table_of_frame

_FLAG = re.compile(
    r"(?<![\w'])--(arm|reward|propensity|control|unit|columns|drop|text|keep|time|count|cap"
    r"|guardrails|missing-reward|exact-arms|exact-levels)\b(?: (none|drop|0(?:\.\d+)?)\b)?"
)


def compare_arms(
    frame: Any,
    *,
    arm: str = "arm",
    reward: str = "reward",
    control: str | int | None = None,
    propensity: str | float | None = None,
    unit: str | None = None,
    columns: Sequence[str] = (),
    drop: Sequence[str] = (),
    text: Sequence[str] = (),
    keep: Sequence[str] = (),
    time: str | None = None,
    missing_reward: float | str | None = None,
    count: str | None = None,
    cap: float | None = None,
    minimize: bool = False,
    anytime: bool = False,
    guardrails: Sequence[str] = (),
    exact_arms: bool = False,
    exact_levels: bool = False,
    level: float = 0.95,
    seed: int = 0,
) -> Comparison:
    """Which arm of an experiment wins, by how much, and for whom: the answer of ``ksieb fit``.

    Args:
        frame: One row for each decision: a pandas or Polars data frame, an Arrow table, or a dict
            of columns. Columns that no argument names are features. It is left unchanged.
        arm: The column with the arm that the row got.
        reward: The column with what it paid.
        control: The arm from which lifts are measured. By default one with a name such as
            ``"control"``, or else the first that has at least half the rows of the largest.
        propensity: The chance that the row had of its arm: a column, or one number for all rows.
            By default the column ``"propensity"``; without one, it is estimated from the features.
        unit: The column whose rows belong together, such as a user. By default an identifier that
            repeats; ``"none"`` takes each row by itself.
        columns: Use just these as features.
        drop: Leave these out.
        text: Read these as categories.
        keep: Take these columns as they stand: a feature that seems to come after the arm, a unit
            with one id for many, or the arm's column with its stray names.
        time: The column within whose periods arms are compared. By default a column of dates;
            ``"none"`` takes none.
        missing_reward: What a blank reward means: a number such as 0, or ``"drop"``. By default its
            row is left out, and nothing is claimed if that may turn the answer round.
        count: The column that says how many equal rows each row stands for.
        cap: The quantile of all rewards at which they are cut, such as 0.999.
        minimize: Whether less is better.
        anytime: Whether the intervals and the winner must hold however often the log is looked at.
        guardrails: Further outcomes, whose lifts are given too. They are never features.
        exact_arms: Keep apart the arms that differ only in letter case or spaces.
        exact_levels: Keep apart a feature's levels that differ only in letter case or width.
        level: The intervals' level.
        seed: Fixes the split into folds. The order of the rows has no effect.

    Returns:
        The fields of the command's summary, such as ``best_arm`` and ``arm_values``, as
        attributes. A bound that is not known is infinite. ``print`` gives the findings in words.

    Raises:
        TypeError: If ``frame`` is not a table.
        ValueError: If a column or the control is not there, there are fewer than two arms, a reward
            is not a finite number, or a propensity, a count, ``cap``, ``level`` or ``seed`` is
            out of range.

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> age, page = random.integers(18, 80, 4000), random.choice(["old", "new"], 4000)
    >>> bought = random.random(4000) < 0.1 + 0.2 * ((page == "new") & (age < 40))
    >>> log = {"age": age, "page": page, "bought": bought}
    >>> result = compare_arms(log, arm="page", reward="bought", control="old")
    >>> result.best_arm.name, result.best_arm.is_clear
    ('new', True)
    >>> new = result.arm_values["new"]
    >>> new.lift.lower < 0.2 * 22 / 62 < new.lift.upper, new.lift_depends_on
    (True, ['age'])
    """
    level = check_level(level)
    if not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more; got {seed!r}")
    options = ReadOptions(
        columns=_names(columns),
        drop=_names(drop),
        text=_names(text),
        exact_arms=exact_arms,
        exact_levels=exact_levels,
    )
    try:
        question = Question(
            arm=str(arm),
            reward=str(reward),
            propensity=propensity,
            control=_name(control),
            unit=_name(unit),
            time=_name(time),
            count=_name(count),
            keep=_names(keep),
            guardrails=_names(guardrails),
            missing_reward=missing_reward,
            cap=cap,
            minimize=bool(minimize),
            anytime=bool(anytime),
            level=level,
        )
        experiment = read_experiment(*table_of_frame(frame, options), options, question, False)
    except TableError as error:
        raise TableError(_for_python(str(error)).replace("the file", "the frame")) from None
    rows = experiment.rows
    result = Judge(experiment, Scores(rows.take(rows.shuffle(seed)))).comparison()
    notes, warnings = ([*map(_for_python, each)] for each in (result.notes, result.warnings))
    return replace(result, notes=notes, warnings=warnings)


def _name(given: object) -> str | None:
    return None if given is None else str(given)


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def _for_python(message: str) -> str:
    """The reader speaks of the command's flags, which are arguments here."""

    def argument(flag: re.Match[str]) -> str:
        name, value = flag[1].replace("-", "_"), flag[2]
        if value is None:
            return f"`{name}`"
        return f'`{name}="{value}"`' if value.isalpha() else f"`{name}={value}`"

    return _FLAG.sub(argument, message)

"""The comparison of a log's arms, from their scores."""

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from ksieb_torch.experiment import doubts
from ksieb_torch.experiment.modifiers import GroupLift, Modifiers
from ksieb_torch.experiment.reading import Experiment
from ksieb_torch.experiment.rows import Rows
from ksieb_torch.experiment.scores import ArmScores, Scores
from ksieb_torch.inference import Value
from ksieb_torch.inference.means import Mean, difference, for_all
from ksieb_torch.report.answer import answer_lines
from ksieb_torch.report.summary import finite
from ksieb_torch.report.words import named


@dataclass(frozen=True)
class ArmValue(Value):
    """The mean reward if every row got this arm, and how it differs from the control's.

    Attributes:
        rows: How many rows got the arm.
        effective_rows: What they count as under their importance weights.
        warnings: The reasons not to rely on the value.
        lift: The value less the control's.
        lift_is_clear: Whether the lift is clear of zero, allowing for the number of arms.
        lift_depends_on: The columns with which the lift clearly varies.
        lift_by: For each of those, the lift at each of its levels, or in each third of it.
    """

    rows: int
    effective_rows: float
    warnings: list[str]
    lift: Value
    lift_is_clear: bool = False
    lift_depends_on: list[str] = field(default_factory=list)
    lift_by: dict[str, list[GroupLift]] = field(default_factory=dict)


@dataclass(frozen=True)
class BestArm(Value):
    """The arm with the highest value. Its interval and its ``gain`` allow for that choice."""

    name: str
    is_clear: bool
    rivals: list[str]
    """The arms that it does not clearly beat, the best first."""
    runner_up: str
    margin: Value
    """Over the runner-up."""
    gain: Value
    """Over the log's own mean reward."""
    warnings: list[str]


@dataclass(frozen=True)
class Comparison:
    """What :func:`compare_arms` finds. ``print`` gives it in words.

    Attributes:
        best_arm: The arm with the highest value, and whether it clearly wins.
        control: The arm from which lifts are measured.
        arm_values: Each arm's value and lift.
        too_thin: Whether nothing is clear, and the log has fewer than ``rows_needed``.
        rows_needed: About how many rows would show the ``modest_lift`` four times in five.
        modest_lift: A fifth of the reward's mean or spread. It and ``rows_needed`` are ``None`` if
            the reward never varies.
        rounds: The log's rows.
        unit: The column whose rows belong together, if any.
        units: How many independent units there are.
        propensity: ``"given"`` or ``"estimated"``.
        columns: Those used as features.
        suspected_outcomes: Those left out, as they seem to be recorded after the reward.
        level: Of the intervals.
        warnings: The reasons for doubt that concern the whole log.
        notes: What was decided in reading it.
    """

    best_arm: BestArm
    control: str
    arm_values: dict[str, ArmValue]
    too_thin: bool
    rows_needed: int | None
    modest_lift: float | None
    rounds: int
    unit: str | None
    units: int
    propensity: str
    columns: list[str]
    suspected_outcomes: list[str]
    level: float
    warnings: list[str]
    notes: list[str]

    def __str__(self) -> str:
        return "\n".join(answer_lines(finite(asdict(self))))


def compare(experiment: Experiment, scores: Scores, reference: int, level: float) -> Comparison:
    """``scores`` are those of the experiment's rows, in any order. ``reference`` is the control."""
    rows, names = scores.rows, scores.rows.arm_names
    control, modifiers = scores.of(reference), Modifiers(rows)
    control_is_sound = not doubts.poor_overlap(scores, reference, control)
    values, unsound, variances = {}, set(), []
    for arm, name in enumerate(names):
        found = scores.of(arm)
        overlap = doubts.poor_overlap(scores, arm, found)
        if overlap:
            unsound.add(name)
        values[name] = ArmValue(
            **asdict(found.value.interval(level)),
            rows=len(rows.by_arm[arm]),
            effective_rows=found.effective_rows,
            warnings=overlap + doubts.wild_rewards(found),
            lift=Value(0.0, 0.0, 0.0),
        )
        if arm != reference:
            lift = difference(found.value, control.value, level)
            values[name] = replace(values[name], lift=lift)
            if control_is_sound and not overlap:
                values[name] = _with_claims(values[name], found, control, modifiers, rows, level)
        # An arm that has seen no reward shows no variance, but would in a longer log.
        variances.append(max(found.value.variance, rows.reward.var() / found.effective_rows))

    best = _best(scores, values, unsound, level)
    if best.is_clear and best.name != names[reference]:
        values[best.name] = replace(values[best.name], lift_is_clear=True)
    need = doubts.rows_needed(rows, variances, level)
    answered = best.is_clear or any(value.lift_is_clear for value in values.values())
    # More rows do not help where some could never get an arm.
    apart = scores.propensities.out_of_reach.max() > doubts.MOST_OUT_OF_REACH
    return Comparison(
        best_arm=best,
        control=names[reference],
        arm_values=values,
        too_thin=not (answered or apart) and (need is None or need.rows > len(rows.arm)),
        rows_needed=need.rows if need else None,
        modest_lift=need.lift if need else None,
        rounds=len(rows.arm),
        unit=experiment.unit,
        units=rows.units.count,
        propensity="estimated" if rows.propensity is None else "given",
        columns=[source.name for source in rows.sources],
        suspected_outcomes=experiment.suspected_outcomes,
        level=level,
        warnings=_warnings(scores, bool(unsound)),
        notes=[*experiment.notes, *["Estimated the propensities."] * (rows.propensity is None)],
    )


def _with_claims(
    value: ArmValue,
    found: ArmScores,
    control: ArmScores,
    modifiers: Modifiers,
    rows: Rows,
    level: float,
) -> ArmValue:
    """Whether the lift is clear of zero, and what it depends on; both allow for the other arms."""
    strict = for_all(level, len(rows.arm_names) - 1)
    lift, terms = difference(found.value, control.value, strict), found.terms - control.terms
    sources = modifiers.of(terms, 1 - strict) if np.isfinite(lift.upper) else []
    return replace(
        value,
        lift_is_clear=bool(lift.lower > 0 or lift.upper < 0),
        lift_depends_on=[source.name for source in sources],
        lift_by={source.name: modifiers.groups(terms, source, level) for source in sources},
    )


def _best(scores: Scores, values: dict[str, ArmValue], unsound: set[str], level: float) -> BestArm:
    rows, numbers = scores.rows, {name: number for number, name in enumerate(values)}
    name, *others = sorted(values, key=lambda each: -values[each].estimate)
    best = scores.of(numbers[name]).value
    # To be called the winner an arm must pass every one of these tests, so none needs widening.
    margins = {each: difference(best, scores.of(numbers[each]).value, level) for each in others}
    rivals = [each for each in others if not margins[each].lower > 0 or {name, each} & unsound]
    # The highest of many estimates is too high, so its interval must hold for all arms at once.
    strict = for_all(level, len(values))
    return BestArm(
        **asdict(best.interval(strict)),
        name=name,
        is_clear=not rivals,
        rivals=rivals,
        runner_up=others[0],
        margin=margins[others[0]],
        gain=difference(best, Mean.of(rows.reward, rows.units), strict),
        warnings=values[name].warnings,
    )


def _warnings(scores: Scores, overlap_is_poor: bool) -> list[str]:
    rows, warnings = scores.rows, []
    if rows.propensity is None:
        how = "estimated " + ("from the features" if rows.sources else "as the arms' shares")
        warnings.append(
            f"The log has no propensities, so they were {how}. Causes outside the log cannot be "
            "seen: unless the arms were given at random, one may lie behind a difference."
        )
    if overlap_is_poor and (deciding := doubts.deciding_columns(rows)):
        warnings.append(
            f"Each value of {named(deciding)} goes with just one arm. If such a column only "
            "describes the arm, pass it to --drop; if the arms were drawn by it, to --unit."
        )
    return warnings

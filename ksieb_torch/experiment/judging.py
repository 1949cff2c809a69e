"""From a log's scores to what may be claimed of its arms."""

import math
from dataclasses import asdict, replace
from typing import TypeVar

import numpy as np
from scipy.special import stdtrit

from ksieb_torch.experiment import doubts
from ksieb_torch.experiment.comparison import ArmValue, BestArm, Comparison
from ksieb_torch.experiment.modifiers import Modifiers
from ksieb_torch.experiment.periods import Periods
from ksieb_torch.experiment.question import NONE, Coverage
from ksieb_torch.experiment.reading import Experiment
from ksieb_torch.experiment.rows import Array, Grouping, Role
from ksieb_torch.experiment.scores import ArmScores, Scores
from ksieb_torch.experiment.subgroups import Subgroups
from ksieb_torch.experiment.visits import Visits
from ksieb_torch.inference.means import Mean, Value, difference
from ksieb_torch.report.words import joined, named

V = TypeVar("V", bound=Value)

NO_LIFT = Value(0.0, 0.0, 0.0)


class Judge:
    """``scores`` are those of the experiment's rows, in any order."""

    def __init__(self, experiment: Experiment, scores: Scores) -> None:
        self._experiment, self._scores = experiment, scores
        self._rows = rows = scores.rows
        question = experiment.question
        self.coverage = Coverage(question.level, question.anytime, rows.units.count)
        self._control = scores.of(experiment.control)
        self._modifiers, self._subgroups = Modifiers(rows), Subgroups(rows)
        by_turns = rows.clock is not None and rows.clock.name == experiment.unit
        self._visits = Visits(rows) if rows.units.are_groups and not by_turns else None
        self._is_rate = is_rate(rows.reward)

    def comparison(self) -> Comparison:
        experiment, scores, rows = self._experiment, self._scores, self._rows
        question, remarks, names = experiment.question, experiment.remarks, rows.arm_names
        control_is_sound = not doubts.poor_overlap(scores, experiment.control, self._control)
        values, unsound, variances = {}, set(), []
        for arm, name in enumerate(names):
            found = scores.of(arm)
            if overlap := doubts.poor_overlap(scores, arm, found):
                unsound.add(name)
            values[name] = self._value(arm, found, overlap)
            if arm != experiment.control and control_is_sound and not (overlap or remarks.withheld):
                values[name] = self._with_claims(values[name], arm, found)
            # An arm that has seen no reward shows no variance, but would in a longer log.
            variances.append(max(found.value.variance, rows.reward.var() / found.effective_rows))

        best = self._best(values, set(names) if remarks.withheld else unsound)
        if best.is_clear and best.name != names[experiment.control]:
            values[best.name] = replace(values[best.name], lift_is_clear=True)
        need = doubts.rows_needed(rows, variances, self.coverage.of(len(names) - 1))
        answered = best.is_clear or any(value.lift_is_clear for value in values.values())
        # More rows do not help where some could never get an arm, or a warning is in the way.
        apart = scores.propensities.out_of_reach.max() > doubts.MOST_OUT_OF_REACH
        is_settled = answered or apart or remarks.withheld or self._is_ahead(best.margin)
        return Comparison(
            best_arm=best,
            control=names[experiment.control],
            arm_values=values,
            too_thin=not is_settled and (need is None or need.rows > len(rows.arm)),
            rows_needed=need.rows if need else None,
            modest_lift=need.lift if need else None,
            rounds=len(rows.arm),
            unit=experiment.unit,
            units=rows.units.count,
            propensity="estimated" if rows.propensity is None else "given",
            columns=[source.name for source in rows.sources],
            suspected_outcomes=experiment.suspected_outcomes,
            level=question.level,
            warnings=[*remarks.warnings, *self._warnings(best, bool(unsound))],
            notes=[*remarks.notes, *self._notes()],
            reward=experiment.reward,
            is_rate=self._is_rate,
            minimize=question.minimize,
            anytime=question.anytime,
            withheld=remarks.withheld,
            moved_by_arm=experiment.moved_by_arm,
            guardrails={name: self._lifts_in(each) for name, each in rows.guardrails.items()},
            guardrail_rates=[name for name, each in rows.guardrails.items() if is_rate(each)],
            time=rows.clock.name if rows.clock else None,
            timeline=Periods(rows.clock.times).timeline(rows) if rows.clock else None,
        )

    def bounded(self, value: V, low: float = 0.0) -> V:
        """A rate lies within [0, 1], and a difference of rates within [-1, 1]."""
        if not self._is_rate or (low < 0 and math.isinf(value.lower)):
            return value
        estimate, lower, upper = np.clip(
            [value.estimate, value.lower, value.upper], low, 1
        ).tolist()
        return replace(value, estimate=estimate, lower=lower, upper=upper)

    def _value(self, arm: int, found: ArmScores, overlap: list[str]) -> ArmValue:
        level, control = self.coverage.of(), self._control.value
        is_control = arm == self._experiment.control
        return ArmValue(
            **asdict(self.bounded(found.value.interval(level))),
            rows=len(self._rows.by_arm[arm]),
            effective_rows=found.effective_rows,
            warnings=overlap + doubts.wild_rewards(found),
            lift=NO_LIFT
            if is_control
            else self.bounded(difference(found.value, control, level), -1),
            relative_lift=None if is_control else _relative(found.value, control, level),
        )

    def _with_claims(self, value: ArmValue, arm: int, found: ArmScores) -> ArmValue:
        """Whether the lift is clear of zero, and what it varies with, allowing for other arms."""
        rows, control = self._rows, self._experiment.control
        level, strict = self.coverage.of(), self.coverage.of(len(rows.arm_names) - 1)
        lift = difference(found.value, self._control.value, strict)
        if not math.isfinite(lift.upper):
            return value
        terms = found.terms - self._control.terms
        sources = self._modifiers.of(terms, 1 - strict)
        groups = {each.name: self._modifiers.groups(terms, each, level) for each in sources}
        fewest = min(len(rows.by_arm[each]) for each in (arm, control))
        is_clear = lift.lower > 0 or lift.upper < 0
        return replace(
            value,
            lift_is_clear=bool(is_clear and self._holds_by_unit(arm, control, lift, strict)),
            lift_depends_on=list(groups),
            lift_by={name: [self.bounded(g, -1) for g in each] for name, each in groups.items()},
            subgroup=self._subgroups.of(terms, fewest, sources, (strict, level)),
        )

    def _best(self, values: dict[str, ArmValue], unsound: set[str]) -> BestArm:
        rows, scores, sign = self._rows, self._scores, self._experiment.question.sign
        numbers, level = {name: number for number, name in enumerate(values)}, self.coverage.of()
        name, *others = sorted(values, key=lambda each: -sign * values[each].estimate)
        best = scores.of(numbers[name]).value
        # To be called the winner an arm must pass every one of these tests, so none needs widening.
        margins = {each: difference(best, scores.of(numbers[each]).value, level) for each in others}
        rivals = [
            each
            for each, margin in margins.items()
            if {name, each} & unsound
            or not self._is_ahead(margin)
            or not self._holds_by_unit(numbers[name], numbers[each], margin, level)
        ]
        # The best of many estimates is too good, so its interval must hold for all arms at once.
        # That reaches into the far tail, where Wilson's interval is too short for a rare reward.
        strict = self.coverage.of(len(values))
        if best.chance:
            best = replace(best, chance=best.chance._replace(exact=True))
        return BestArm(
            **asdict(self.bounded(best.interval(strict))),
            name=name,
            is_clear=not rivals,
            rivals=rivals,
            runner_up=others[0],
            margin=self.bounded(margins[others[0]], -1),
            gain=self.bounded(difference(best, Mean.of(rows.reward, rows.units), strict), -1),
            warnings=values[name].warnings,
        )

    def _is_ahead(self, margin: Value) -> bool:
        return margin.upper < 0 if self._experiment.question.minimize else margin.lower > 0

    def _holds_by_unit(self, arm: int, other: int, gap: Value, level: float) -> bool:
        return self._visits is None or self._visits.agree(arm, other, gap.estimate, level)

    def _lifts_in(self, outcome: Array) -> dict[str, Value]:
        scores, control = self._scores.of_outcome(outcome), self._experiment.control
        base, level = scores.of(control).value, self.coverage.of()
        return {
            name: NO_LIFT if arm == control else difference(scores.of(arm).value, base, level)
            for arm, name in enumerate(self._rows.arm_names)
        }

    def _warnings(self, best: BestArm, overlap_is_poor: bool) -> list[str]:
        rows, unit = self._rows, self._experiment.unit
        warnings = [*doubts.wrong_split(rows), *doubts.absences(self._scores)]
        if self._visits and unit:
            pairs = [(arm, self._experiment.control) for arm in range(len(rows.arm_names))]
            pairs += [(rows.arm_names.index(best.name), arm) for arm, _ in pairs]
            if uneven := next((pair for pair in pairs if self._visits.differ(*pair)), None):
                warnings.append(self._visits.warning(*uneven, unit, self.coverage.of()))
        if rows.propensity is None:
            is_adjusted = rows.sources or self._scores.propensities.strata.groupings
            how = "estimated " + ("from its columns" if is_adjusted else "as the arms' shares")
            warnings.append(
                f"The log has no propensities, so they were {how}. Causes outside the log cannot "
                "be seen: unless the arms were given at random, one may lie behind a difference."
            )
        if overlap_is_poor and (deciding := doubts.deciding_columns(rows)):
            warnings.append(
                f"Each value of {named(deciding)} goes with just one arm. If such a column only "
                "describes the arm, pass it to --drop; if the arms were drawn by it, to --unit."
            )
        return warnings

    def _notes(self) -> list[str]:
        notes = ["Estimated the propensities."] * (self._rows.propensity is None)
        groupings = self._scores.propensities.strata.groupings
        if groupings := [each for each in groupings if each.role is not Role.CHANCE]:
            strata = joined(list(dict.fromkeys(map(_stratum, groupings))))
            undo = {Role.UNIT: f"--unit {NONE} with --drop", Role.GROUP: "--drop"}
            undo[Role.FEATURE] = "--drop"
            flags = dict.fromkeys(undo.get(each.role, f"--time {NONE}") for each in groupings)
            notes.append(f"Compared the arms within {strata}; {' or '.join(flags)} undoes that.")
        if self._scores.by_trees:
            notes.append(
                "Adjusted with boosted trees, as the features pick the arm by no smooth rule; "
                "--propensity gives the chances instead."
            )
        return notes


def _stratum(grouping: Grouping) -> str:
    if grouping.crossed_with:
        return f"each cell of {named([grouping.column, *grouping.crossed_with])}"
    return f"each {grouping.noun} of {named([grouping.column])}"


def is_rate(outcome: Array) -> bool:
    return bool(((outcome == 0) | (outcome == 1) | np.isnan(outcome)).all())


def _relative(value: Mean, control: Mean, level: float) -> Value | None:
    """``value / control − 1``, by the delta method on its log, if both are clearly positive."""
    if not all(each.interval(level).lower > 0 and each.variance for each in (value, control)):
        return None
    errors = value.errors / value.estimate - control.errors / control.estimate
    quantile = stdtrit(max(min(value.spare_units, control.spare_units), 1), (1 + level) / 2)
    ratio, factor = value.estimate / control.estimate, math.exp(quantile * np.linalg.norm(errors))
    return Value(ratio - 1, ratio / factor - 1, ratio * factor - 1)

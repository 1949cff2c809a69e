"""The answer to an experiment, as plain fields."""

from dataclasses import asdict, dataclass, field

from ksieb_torch.experiment.modifiers import GroupLift
from ksieb_torch.experiment.periods import Timeline
from ksieb_torch.experiment.subgroups import Subgroup
from ksieb_torch.inference import Value
from ksieb_torch.report.answer import answer_lines
from ksieb_torch.report.summary import finite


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
        relative_lift: The lift as a share of the control's value, if both are clearly positive.
        subgroup: A group, by two columns, whose lift stands out, if one is found.
    """

    rows: int
    effective_rows: float
    warnings: list[str]
    lift: Value
    lift_is_clear: bool = False
    lift_depends_on: list[str] = field(default_factory=list)
    lift_by: dict[str, list[GroupLift]] = field(default_factory=dict)
    relative_lift: Value | None = None
    subgroup: Subgroup | None = None


@dataclass(frozen=True)
class BestArm(Value):
    """The arm with the best value. Its interval and its ``gain`` allow for that choice."""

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
        best_arm: The arm with the best value, and whether it clearly wins.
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
        reward: The reward's column.
        is_rate: Whether every reward is 0 or 1.
        minimize: Whether less is better. Lifts and margins keep the reward's own sign.
        anytime: Whether the intervals hold however often the log is looked at.
        withheld: Whether nothing is claimed until a warning is settled.
        moved_by_arm: The columns left out, as the arm seems to move them.
        guardrails: For each further outcome and each arm, the lift in that outcome.
        guardrail_rates: Those of them that are 0 or 1 throughout.
        time: The column of times, if any.
        timeline: Each arm's rows and plain mean reward, period by period.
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
    reward: str
    is_rate: bool
    minimize: bool
    anytime: bool
    withheld: bool
    moved_by_arm: list[str]
    guardrails: dict[str, dict[str, Value]]
    guardrail_rates: list[str]
    time: str | None
    timeline: Timeline | None

    def __str__(self) -> str:
        return "\n".join(answer_lines(finite(asdict(self))))

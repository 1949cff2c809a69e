"""Acting on one row in one call, since a call costs as much as its arithmetic."""

from typing import Any, NamedTuple

from ksieb_torch.compiled.acting import REFUSED, score_rows
from ksieb_torch.compiled.exploring import choose_rows
from ksieb_torch.compiled.jit import entry
from ksieb_torch.compiled.lanes import Counts, Floats


class OneRow(NamedTuple):
    scoring: Any
    exploring: Any
    active: Floats
    no_offsets: Floats


@entry
def act_on_row(
    acting: OneRow,
    x: Floats,
    epsilon: float,
    rounds: int,
    uniform: float,
    arm: Counts,
    propensity: Floats,
    probs: Floats,
) -> bool:
    """Fills in the last three, unless it refuses."""
    values = probs.reshape(1, len(probs))
    spread = score_rows(acting.scoring, x.reshape(1, len(x)), acting.no_offsets, values)
    draw = propensity.reshape(1)
    draw[0] = uniform
    arms = arm.reshape(1)
    return spread != REFUSED and choose_rows(
        acting.exploring, values, spread, acting.active, epsilon, rounds, draw, arms, draw
    )

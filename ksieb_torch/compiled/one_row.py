"""Acting on one row in one call, since a call costs as much as its arithmetic."""

from typing import Any, NamedTuple

from ksieb_torch.compiled.acting import REFUSED, score_rows
from ksieb_torch.compiled.exploring import choose_rows
from ksieb_torch.compiled.jit import entry, inner
from ksieb_torch.compiled.lanes import Counts, Floats


class OneRow(NamedTuple):
    scoring: Any
    exploring: Any
    active: Floats
    no_offsets: Floats


class InPlace(NamedTuple):
    """A policy's round, whose row and decision have arrays of their own, as a batch of one."""

    acting: Any
    draws: Any
    """As ``DrawsAhead``."""
    learned: Counts
    passed: int
    """With ``learned``, the rounds."""
    x: Floats
    arm: Counts
    propensity: Floats
    probs: Floats


@inner
def _act(
    acting: OneRow, x: Floats, epsilon: float, rounds: int, arm: Counts, draw: Floats, probs: Floats
) -> bool:
    """The propensity replaces the ``draw``."""
    spread = score_rows(acting.scoring, x, acting.no_offsets, probs)
    return spread != REFUSED and choose_rows(
        acting.exploring, probs, spread, acting.active, epsilon, rounds, draw, arm, draw
    )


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
    propensity[()] = uniform
    rows, values = x.reshape(1, len(x)), probs.reshape(1, len(probs))
    return _act(acting, rows, epsilon, rounds, arm.reshape(1), propensity.reshape(1), values)


@entry
def act_in_place(row: InPlace, epsilon: float) -> bool:
    """It also refuses once the draws have run out."""
    draws = row.draws
    at = draws.position[()] - draws.start[()]
    if not 0 <= at < len(draws.numbers):
        return False
    row.propensity[0] = draws.numbers[at]
    rounds = row.learned[()] + row.passed
    has_acted = _act(row.acting, row.x, epsilon, rounds, row.arm, row.propensity, row.probs)
    draws.position[()] += has_acted
    return has_acted

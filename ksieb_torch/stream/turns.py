"""Playing one step: for each batch, the policy acts, the environment pays and the policy learns.

:func:`play` and :class:`BanditModule` both do it here.
"""

from collections.abc import Callable

import torch

from ksieb_torch.data.inputs import as_column, as_float64, as_mask
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.stream.ahead import StepAhead, can_read_ahead
from ksieb_torch.stream.columns import column_names
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.history import History
from ksieb_torch.stream.recent import SAMPLED_ROUNDS, RecentRows
from ksieb_torch.stream.sharding import place_of
from ksieb_torch.stream.step import RowStep, Step
from ksieb_torch.stream.stopping import GivenUp, Stop


def check_match(policy: Bandit, environment: Environment) -> None:
    """Refuse a policy whose size is not the one that the environment states."""
    if not isinstance(policy, Bandit):
        raise ValueError(f"policy must be a KSiege or KSiegeRanker; got a {type(policy).__name__}")
    n_features = getattr(environment, "n_features", policy.n_features)
    if n_features != policy.n_features:
        raise ValueError(
            f"the environment has {n_features} features, and the policy has {policy.n_features}"
        )
    n_arms = getattr(environment, "n_arms", 0)
    if not isinstance(policy, KSiegeRanker) and n_arms > len(policy.pulls):
        raise ValueError(
            f"the environment has {n_arms} arms, and the policy has only {len(policy.pulls)}"
        )


def position_of(policy: Bandit, offset: int) -> int:
    """The environment's round that the policy plays next."""
    rounds = policy.rounds
    if offset > rounds:
        raise ValueError(f"offset is {offset:,}, but the policy has {rounds:,} rounds")
    return rounds - offset


def play_step(
    policy: Bandit,
    environment: Environment,
    span: slice,
    batch_size: int,
    stop: Stop,
    on_rounds: Callable[[History], object] | None,
    recent: RecentRows | None,
) -> History:
    """Play the rounds of ``span``, and put the last few contexts in ``recent``.

    ``on_rounds`` is given the rounds learned, even if the step then fails.
    """
    step = _new_step(policy, environment, span, batch_size)
    offset, given_up = policy.rounds - span.start, False
    stop.unfinished = True
    try:
        with torch.no_grad():
            if isinstance(step, StepAhead):
                step.play(stop, recent)
            else:
                _take_turns(policy, environment, span, batch_size, stop, step, recent)
    except GivenUp:
        # The other ranks are in this batch's update, where no word of stopping reaches them.
        if place_of(policy)[1] > 1:
            raise
        given_up = True
    finally:
        history = step.history(policy.rounds - offset)
        if on_rounds and len(history):
            on_rounds(history)
    stop.unfinished = given_up
    return history


def _new_step(
    policy: Bandit, environment: Environment, span: slice, batch_size: int
) -> Step | RowStep | StepAhead:
    if batch_size > 1 or policy.device.type != "cpu":
        return Step()
    if place_of(policy)[1] == 1 and can_read_ahead(environment, policy, span):
        return StepAhead(policy, environment, span)
    return RowStep()


def _take_turns(
    policy: Bandit,
    environment: Environment,
    span: slice,
    batch_size: int,
    stop: Stop,
    step: Step | RowStep,
    recent: RecentRows | None,
) -> None:
    # A round takes microseconds, so all that can be looked up once is.
    (rank, world), device, end, wait_for = place_of(policy), policy.device, span.stop, stop.wait_for
    act, update, note = policy.act, policy.update, step.add
    contexts, rewards = environment.contexts, environment.rewards
    masks, truths = (getattr(environment, name, None) for name in ("mask", "expected_rewards"))
    axes = ["K", "d"] if isinstance(policy, KSiegeRanker) else ["d"]
    n_axes, own_start, stride = 1 + len(axes), rank * batch_size, world * batch_size
    names, mask, means = column_names(policy), None, None

    for first in range(span.start, end, stride):
        # Several ranks must stop together, so they wait for the end of the step.
        if stop.requested and world == 1:
            return
        start = first + own_start
        n_rows = batch_size if start + batch_size <= end else end - start
        if n_rows <= 0:
            _sit_out(policy)
            continue
        rounds = slice(start, start + n_rows)
        try:
            x = as_float64("contexts", wait_for(contexts, rounds), device, names)
            if len(shape := x.shape) != n_axes or shape[0] != n_rows:
                raise ValueError(
                    f"contexts must have shape [{n_rows}, {', '.join(axes)}], one row for each "
                    f"round; got {list(shape)}"
                )
            if masks:
                mask = wait_for(masks, rounds)
            arm, propensity, probs = act(x, mask)
            if truths:
                means = as_float64("expected_rewards", wait_for(truths, rounds), device)
                if means.shape != probs.shape:
                    raise ValueError(
                        f"expected_rewards must have shape {list(probs.shape)}, one column for "
                        f"each of the policy's arms; got {list(means.shape)}"
                    )
                if mask is not None:
                    available = as_mask(mask, (n_rows, probs.shape[1]), device)
                    means = means.masked_fill(available == 0, -torch.inf)
            reward = as_column("reward", wait_for(rewards, rounds, arm), n_rows, device)
            note(rounds, arm, propensity, reward, means)
            if recent is not None and first + stride > end - SAMPLED_ROUNDS:
                recent.add(x, means)
            update(x, arm, reward, propensity)
        except ValueError as error:
            error.add_note(f"Row 0 of this batch is round {start:,}.")
            raise


def _sit_out(policy: Bandit) -> None:
    """Join the other ranks' update with no rows."""
    candidates = [1] if isinstance(policy, KSiegeRanker) else []
    x = torch.zeros([0, *candidates, policy.n_features], device=policy.device)
    nothing = x.new_zeros(0)
    policy.update(x, nothing, nothing, nothing)

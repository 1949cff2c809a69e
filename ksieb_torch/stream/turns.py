"""Playing one step: for each batch, the policy acts, the environment pays and the policy learns.

:func:`play` and :class:`BanditModule` both do it here.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.inputs import Values, as_column, as_float64, as_mask
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.stream.ahead import StepAhead, can_read_ahead
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.history import History
from ksieb_torch.stream.player import Player
from ksieb_torch.stream.recent import SAMPLED_ROUNDS, RecentRows, has_named_columns, sample_of
from ksieb_torch.stream.step import RowStep, Step
from ksieb_torch.stream.stopping import GivenUp, Stop


def check_match(player: Player, environment: Environment) -> None:
    """Refuse a policy whose size is not the one that the environment states."""
    if not player.counts_itself:
        return
    policy = player.policy
    n_features = getattr(environment, "n_features", policy.n_features)
    if n_features != policy.n_features and not (player.is_bandit and has_named_columns(policy)):
        raise ValueError(
            f"the environment has {n_features} features, and the policy has {policy.n_features}"
        )
    n_arms = getattr(environment, "n_arms", 0)
    if not isinstance(policy, KSiegeRanker) and n_arms > len(policy.pulls):
        raise ValueError(
            f"the environment has {n_arms} arms, and the policy has only {len(policy.pulls)}"
        )


def play_step(
    player: Player,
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
    step = _new_step(player, environment, span, batch_size)
    rounds_before, given_up = player.rounds, False
    stop.unfinished = True
    try:
        # A guest may learn by gradients.
        with torch.set_grad_enabled(not player.counts_itself):
            if isinstance(step, StepAhead):
                step.play(stop, recent)
            else:
                _take_turns(player, environment, span, batch_size, stop, step, recent)
    except GivenUp:
        # The other ranks are in this batch's update, where no word of stopping reaches them.
        if player.place[1] > 1:
            raise
        given_up = True
    finally:
        history = step.history(span.start + (player.rounds - rounds_before) // (player.k or 1))
        if on_rounds and len(history):
            on_rounds(history)
    stop.unfinished = given_up
    return history


def _new_step(
    player: Player, environment: Environment, span: slice, batch_size: int
) -> Step | RowStep | StepAhead:
    if batch_size > 1 or player.k or player.device.type != "cpu":
        return Step()
    alone = player.counts_itself and player.place[1] == 1
    if alone and can_read_ahead(environment, player.policy, span):
        return StepAhead(player.policy, environment, span)
    return RowStep()


def _take_turns(
    player: Player,
    environment: Environment,
    span: slice,
    batch_size: int,
    stop: Stop,
    step: Step | RowStep,
    recent: RecentRows | None,
) -> None:
    # A round takes microseconds, so all that can be looked up once is.
    rank, world = player.place
    end, wait_for, note = span.stop, stop.wait_for, step.add
    contexts, rewards = environment.contexts, environment.rewards
    masks, truths = (getattr(environment, name, None) for name in ("mask", "expected_rewards"))
    take_turn = player.turn_taker(getattr(environment, "n_arms", None))
    ranks = isinstance(player.policy, KSiegeRanker)
    n_arms = len(player.policy.pulls) if player.counts_itself and not ranks else None
    positions = (player.k,) if player.k else ()
    stride = world * batch_size
    mask = means = None

    for first in range(span.start, end, stride):
        # Several ranks must stop together, so they wait for the end of the step.
        if stop.requested and world == 1:
            return
        start = first + rank * batch_size
        n_rows = batch_size if start + batch_size <= end else end - start
        if n_rows <= 0:
            _sit_out(player.policy, environment, end)
            continue
        rounds = slice(start, start + n_rows)
        try:
            x = wait_for(contexts, rounds)
            if isinstance(x, Tensor | np.ndarray):
                _check_rows(x.shape, n_rows, ranks if player.counts_itself else None)
            if masks:
                mask = wait_for(masks, rounds)
            arm, propensity, learn = take_turn(x, mask)
            if arm.shape != (n_rows, *positions):
                raise ValueError(
                    f"there must be a row of contexts, and a choice, for each of the {n_rows} "
                    f"rounds: arm must have shape {[n_rows, *positions]}; got {list(arm.shape)}"
                )
            if truths:
                n_choices = x.shape[1] if ranks and hasattr(x, "ndim") and x.ndim == 3 else n_arms
                means = _true_means(wait_for(truths, rounds), mask, arm, n_choices)
            reward = _checked_rewards(wait_for(rewards, rounds, arm), arm)
            note(rounds, arm, propensity, reward, means)
            if recent is not None and player.is_bandit and first + stride > end - SAMPLED_ROUNDS:
                recent.add(sample_of(player.policy, x), means)
            learn(reward)
        except ValueError as error:
            error.add_note(f"Row 0 of this batch is round {start:,}.")
            raise


def _check_rows(shape: tuple[int, ...], n_rows: int, ranks: bool | None) -> None:
    """A guest, of which ``ranks`` is not known, may take rows of any shape."""
    if not shape or shape[0] != n_rows or (ranks is not None and len(shape) != 2 + ranks):
        axes = {None: "...", False: "d", True: "K, d"}[ranks]
        raise ValueError(
            f"contexts must have shape [{n_rows}, {axes}], one row for each round; "
            f"got {list(shape)}"
        )


def _true_means(given: Values, mask: Values | None, arm: Tensor, n_choices: int | None) -> Tensor:
    """With ``-inf`` for an arm that was not available."""
    means = as_float64("expected_rewards", given, arm.device)
    if n_choices is None and means.ndim == 2:
        n_choices = max(means.shape[1], int(arm.max()) + 1)
    if n_choices is None or means.shape != (len(arm), n_choices):
        raise ValueError(
            f"expected_rewards must have shape [{len(arm)}, {n_choices or 'L'}], one column for "
            f"each of the policy's arms; got {list(means.shape)}"
        )
    if mask is None:
        return means
    return means.masked_fill(as_mask(mask, (len(arm), n_choices), arm.device) == 0, -torch.inf)


def _checked_rewards(given: Values, arm: Tensor) -> Tensor:
    if arm.ndim == 1:
        return as_column("reward", given, arm.shape[0], arm.device)
    reward = as_float64("reward", given, arm.device)
    if reward.shape != arm.shape:
        raise ValueError(
            f"reward must have shape {list(arm.shape)}, one value for each choice shown; "
            f"got {list(reward.shape)}"
        )
    return reward


def _sit_out(policy: Bandit, environment: Environment, end: int) -> None:
    """Join the other ranks' update with no rows."""
    candidates = [1] if isinstance(policy, KSiegeRanker) else []
    nothing = torch.zeros(0, device=policy.device)
    if has_named_columns(policy):
        # Only the environment knows the columns. A row of weight 0 is left out.
        policy.update(environment.contexts(slice(end - 1, end)), [0], [0.0], weight=0.0)
    else:
        policy.update(nothing.view(0, *candidates, policy.n_features), nothing, nothing, nothing)

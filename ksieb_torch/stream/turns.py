"""One batch of rounds: the policy acts, the environment pays, and both are noted."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.inputs import as_column, as_float64, as_mask
from ksieb_torch.policy.base import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.history import History, joined
from ksieb_torch.stream.recent import RecentRows
from ksieb_torch.stream.stopping import Stop

SAMPLED_ROUNDS = 16
HELD_MEANS = 2**16


class Turn(NamedTuple):
    rounds: slice
    arm: Tensor
    propensity: Tensor
    reward: Tensor
    x: Tensor
    expected: Tensor | None
    """The true means, with ``-inf`` for an arm that was not available."""


class _Played(NamedTuple):
    rounds: slice
    arm: Tensor
    propensity: Tensor
    reward: Tensor
    expected: Tensor | None


class Step:
    """The turns of one Lightning step, in little memory and at little cost for each.

    A turn is added before it is learned, and the policy's position then says which turns count. So
    wherever an exception lands, the history is that of the rounds learned.
    """

    def __init__(self, rounds: slice) -> None:
        self.recent = RecentRows()
        self._sample_from = rounds.stop - SAMPLED_ROUNDS
        self._settled: list[History] = []
        self._open: list[_Played] = []

    def add(self, turn: Turn, update_stop: int) -> None:
        # The copies are for an environment that writes every batch into one array.
        expected = None if turn.expected is None else turn.expected.clone()
        if self._open and expected is not None:
            first = self._open[0].expected
            alike = first is not None and first.shape == expected.shape
            if not alike or len(self._open) * expected.numel() > HELD_MEANS:
                self._settled, self._open = [*self._settled, _history_of(self._open)], []
        self._open.append(
            _Played(turn.rounds, turn.arm, turn.propensity, turn.reward.clone(), expected)
        )
        if update_stop > self._sample_from:
            self.recent.add(turn.x, turn.expected)

    def history(self, position: int) -> History:
        """Of the turns before the round ``position``. Only the last can lie past it."""
        learned = [turn for turn in self._open if turn.rounds.stop <= position]
        return joined([*self._settled, _history_of(learned)] if learned else self._settled)


def _history_of(turns: list[_Played]) -> History:
    slices, *columns, means = zip(*turns, strict=True)
    arm, propensity, reward = map(torch.cat, columns)
    rounds = np.array([number for each in slices for number in range(each.start, each.stop)])
    regret = None
    if means[0] is not None:
        expected = torch.cat(means)
        regret = expected.amax(1) - expected.gather(1, arm[:, None])[:, 0]
    return History(torch.from_numpy(rounds), arm, propensity, reward, regret)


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


def take_turn(policy: Bandit, environment: Environment, rounds: slice, stop: Stop) -> Turn:
    """Play these rounds as one batch, which the policy has yet to learn."""
    n_rows, device = rounds.stop - rounds.start, policy.device
    x = as_float64("contexts", stop.wait_for(environment.contexts, rounds), device)
    axes = ["K", "d"] if isinstance(policy, KSiegeRanker) else ["d"]
    if x.ndim != 1 + len(axes) or x.shape[0] != n_rows:
        raise ValueError(
            f"contexts must have shape [{n_rows}, {', '.join(axes)}], one row for each round; "
            f"got {list(x.shape)}"
        )
    mask = stop.wait_for(environment.mask, rounds) if hasattr(environment, "mask") else None
    arm, propensity, probs = policy.act(x, mask)

    expected = None
    if hasattr(environment, "expected_rewards"):
        means = stop.wait_for(environment.expected_rewards, rounds)
        expected = as_float64("expected_rewards", means, device)
        if expected.shape != probs.shape:
            raise ValueError(
                f"expected_rewards must have shape {list(probs.shape)}, one column for each of "
                f"the policy's arms; got {list(expected.shape)}"
            )
        if mask is not None:
            available = as_mask(mask, (n_rows, probs.shape[1]), device)
            expected = expected.masked_fill(available == 0, -torch.inf)

    reward = as_column("reward", stop.wait_for(environment.rewards, rounds, arm), n_rows, device)
    return Turn(rounds, arm, propensity, reward, x, expected)


def sit_out(policy: Bandit) -> None:
    """Join the other ranks' update with no rows."""
    candidates = [1] if isinstance(policy, KSiegeRanker) else []
    x = torch.zeros([0, *candidates, policy.n_features], device=policy.device)
    nothing = x.new_zeros(0)
    policy.update(x, nothing, nothing, nothing)

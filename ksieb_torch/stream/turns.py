"""One batch of rounds: the policy acts, the environment pays, the policy learns."""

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


class Step:
    """The turns of one Lightning step, in little memory and at little cost for each."""

    def __init__(self, rounds: slice) -> None:
        self.recent = RecentRows()
        self._sample_from = rounds.stop - SAMPLED_ROUNDS
        self._rounds: list[int] = []
        self._columns: list[tuple[Tensor, Tensor, Tensor]] = []
        self._means: list[Tensor] = []
        self._regrets: list[Tensor] = []

    def add(self, turn: Turn, update_stop: int) -> None:
        # The copies are for an environment that writes every batch into one array.
        if turn.expected is not None:
            means = self._means
            if means and (
                means[0].shape != turn.expected.shape or len(means) * means[0].numel() > HELD_MEANS
            ):
                self._settle_regret()
            means.append(turn.expected.clone())
        self._rounds += range(turn.rounds.start, turn.rounds.stop)
        self._columns.append((turn.arm, turn.propensity, turn.reward.clone()))
        if update_stop > self._sample_from:
            self.recent.add(turn.x, turn.expected)

    def history(self) -> History:
        if not self._rounds:
            return joined([])
        self._settle_regret()
        arm, propensity, reward = (
            torch.cat(part).cpu() for part in zip(*self._columns, strict=True)
        )
        regret = torch.cat(self._regrets).cpu() if self._regrets else None
        return History(torch.from_numpy(np.array(self._rounds)), arm, propensity, reward, regret)

    def _settle_regret(self) -> None:
        if self._means:
            means = torch.cat(self._means)
            arm = torch.cat([columns[0] for columns in self._columns[-len(self._means) :]])
            self._regrets.append(means.amax(1) - means.gather(1, arm[:, None])[:, 0])
            self._means.clear()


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


def take_turn(policy: Bandit, environment: Environment, rounds: slice) -> Turn:
    """Play these rounds as one batch. Whatever is refused is refused before the policy learns."""
    n_rows, device = rounds.stop - rounds.start, policy.device
    x = as_float64("contexts", environment.contexts(rounds), device)
    axes = ["K", "d"] if isinstance(policy, KSiegeRanker) else ["d"]
    if x.ndim != 1 + len(axes) or x.shape[0] != n_rows:
        raise ValueError(
            f"contexts must have shape [{n_rows}, {', '.join(axes)}], one row for each round; "
            f"got {list(x.shape)}"
        )
    mask = environment.mask(rounds) if hasattr(environment, "mask") else None
    arm, propensity, probs = policy.act(x, mask)

    expected = None
    if hasattr(environment, "expected_rewards"):
        expected = as_float64("expected_rewards", environment.expected_rewards(rounds), device)
        if expected.shape != probs.shape:
            raise ValueError(
                f"expected_rewards must have shape {list(probs.shape)}, one column for each of "
                f"the policy's arms; got {list(expected.shape)}"
            )
        if mask is not None:
            available = as_mask(mask, (n_rows, probs.shape[1]), device)
            expected = expected.masked_fill(available == 0, -torch.inf)

    reward = as_column("reward", environment.rewards(rounds, arm), n_rows, device)
    policy.update(x, arm, reward, propensity)
    return Turn(rounds, arm, propensity, reward, x, expected)


def sit_out(policy: Bandit) -> None:
    """Join the other ranks' update with no rows."""
    candidates = [1] if isinstance(policy, KSiegeRanker) else []
    x = torch.zeros([0, *candidates, policy.n_features], device=policy.device)
    nothing = x.new_zeros(0)
    policy.update(x, nothing, nothing, nothing)

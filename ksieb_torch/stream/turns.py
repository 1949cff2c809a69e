"""One batch of rounds: the policy acts, the environment pays, the policy learns."""

from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.inputs import as_column, as_float64, as_mask
from ksieb_torch.policy.base import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.history import History


class Turn(NamedTuple):
    history: History
    x: Tensor
    expected: Tensor | None
    """The true means, with ``-inf`` for an arm that was not available."""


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
    axes = "K, d" if isinstance(policy, KSiegeRanker) else "d"
    if x.ndim != 2 + axes.count(",") or x.shape[0] != n_rows:
        raise ValueError(
            f"contexts({rounds}) must have shape [{n_rows}, {axes}]; got {list(x.shape)}"
        )
    mask = environment.mask(rounds) if hasattr(environment, "mask") else None
    arm, propensity, probs = policy.act(x, mask)

    expected = regret = None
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
        regret = expected.amax(1).sub_(expected.gather(1, arm.view(-1, 1)).view(-1))

    reward = as_column("reward", environment.rewards(rounds, arm), n_rows, device)
    policy.update(x, arm, reward, propensity)
    numbers = torch.arange(rounds.start, rounds.stop, device="cpu")
    # The copy is for an environment that writes each batch's rewards into one array.
    return Turn(History(numbers, arm, propensity, reward.clone(), regret), x, expected)


def sit_out(policy: Bandit) -> None:
    """Join the other ranks' update with no rows."""
    shape = (0, 1) if isinstance(policy, KSiegeRanker) else (0,)
    x, nothing = (
        torch.zeros(size, device=policy.device) for size in ((*shape, policy.n_features), 0)
    )
    policy.update(x, nothing, nothing, nothing)


def latest_rows(turns: list[Turn], count: int) -> tuple[Tensor | None, Tensor | None]:
    """About ``count`` of the last contexts, of one shape, and their true means if known."""
    if not turns:
        return None, None
    latest = turns[-max(count // len(turns[-1].x), 1) :]
    latest = [turn for turn in latest if turn.x.shape[1:] == latest[-1].x.shape[1:]]
    means = [turn.expected for turn in latest if turn.expected is not None]
    return torch.cat([turn.x for turn in latest]), torch.cat(means) if means else None

"""Scoring a policy on a log that another policy wrote."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.hashes import hashes
from ksieb_torch.functional.inputs import (
    Feedback,
    Values,
    as_feedback,
    as_float64,
    check_context,
    check_level,
)
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.inference.off_policy import Evaluation, off_policy_values
from ksieb_torch.nn.fingerprints import fingerprint
from ksieb_torch.policy.base import Bandit, Replay
from ksieb_torch.policy.ksiege import KSiege

LEAST_SAMPLED = 5
LEAST_ALIGNED = 32
UNSURE = "to tell whether the policy learned from it. If it did, its value here is too high."


def evaluate(
    policy: Bandit | Values,
    x: Values,
    arm: Values,
    reward: Values,
    propensity: Values,
    *,
    mask: Values | None = None,
    level: float = 0.95,
) -> Evaluation:
    """The mean reward that ``policy`` would have earned on logged rows, by three estimators.

    ``policy`` is a :class:`KSiege` or :class:`KSiegeRanker`, which is left unchanged and is its
    own reward model for the doubly robust value. It may instead be any policy's probabilities,
    ``[B, L]`` or ``[L]``; then a reward model is fitted to each half of the log for the other half.

    If the policy has learned from these rows, the first warning says so.
    """
    level = check_level(level)
    if isinstance(policy, Bandit):
        replay = policy.replay(x, arm, reward, propensity, mask)
        log, probs, expected, reuse = replay.log, replay.probs, replay.expected, _reuse(replay)
    else:
        if mask is not None:
            raise ValueError("mask applies to a policy; give masked arms probability 0 instead")
        probs, log = _checked_probs(policy, x, arm, reward, propensity)
        expected, reuse = _cross_fitted(log, probs.shape[1]), None
    if not len(log.arm):
        raise ValueError("x has no rows, so there is nothing to evaluate on")

    pulled, rewards, logged = (from_host(column, probs.device) for column in log[1:])
    weight = probs.gather(1, pulled[:, None])[:, 0] / logged
    predicted = expected.gather(1, pulled[:, None])[:, 0]
    result = off_policy_values(weight, rewards, predicted, (probs * expected).sum(1), level)
    return replace(result, warnings=(reuse, *result.warnings)) if reuse else result


def _checked_probs(
    policy: Values, x: Values, arm: Values, reward: Values, propensity: Values
) -> tuple[Tensor, Feedback]:
    rows = as_float64("x", x, x.device if isinstance(x, Tensor) else torch.device("cpu"))
    if rows.ndim != 2 or not rows.shape[1]:
        raise ValueError(f"x must have shape [B, d]; got {list(rows.shape)}")
    probs = as_float64("policy", policy, rows.device).detach()
    if probs.ndim == 0 or probs.shape[:-1] not in ((), (len(rows),)) or probs.shape[-1] < 2:
        raise ValueError(
            f"policy must be a policy, or probabilities of shape [{len(rows)}, L] or [L]; "
            f"got shape {list(probs.shape)}"
        )
    probs = probs.expand(len(rows), -1)
    check_context(probs, name="policy")
    wrong = (probs < 0).any(1) | ((probs.sum(1) - 1).abs() > 1e-4)
    if wrong.any():
        raise ValueError(
            "policy's probabilities must be at least 0 and sum to 1; "
            f"row {int(wrong.nonzero()[0])} does not"
        )
    return probs, as_feedback(rows, arm, reward, propensity, probs.shape[1])


def _cross_fitted(log: Feedback, n_arms: int) -> Tensor:
    """Expected rewards for the even rows from the odd ones, and the other way round."""
    expected = log.x.new_zeros(len(log.x), n_arms)
    for half in (0, 1):
        with log.x.device:
            model = KSiege(log.x.shape[1], n_arms, seed=0, distributed=False)
        model.update(*log.part(slice(1 - half, None, 2)))
        expected[half::2] = model(log.x[half::2])
    return expected


def _reuse(replay: Replay) -> str | None:
    """Compare the log's rows with every ``stride``-th row that the policy has learned."""
    stride, rounds = replay.prints.stride, replay.rounds
    learned, logged = (
        hashes(to_host(rows)) for rows in (replay.prints.rows, fingerprint(replay.rows))
    )
    found = np.isin(learned, logged)
    if not found.any():
        if min(rounds, LEAST_SAMPLED * stride) <= len(logged):
            return None
        return f"This log is too short, beside the {rounds:,} rows learned, {UNSURE}"
    # Where rows repeat, a fresh log matches by chance, at a rate that the learned rows reveal.
    repeats = 1 - np.count_nonzero(np.unique_counts(learned).counts == 1) / len(learned)
    chance = 1 - (1 - repeats) ** (len(logged) / len(learned))
    expected = chance * len(learned)
    if found.sum() > expected + 4 * np.sqrt(expected):
        count = min(round((found.sum() - expected) / (1 - chance) * stride), len(logged), rounds)
    elif any(_lines_up(learned, stride, logged, start) for start in (0, rounds - len(logged))):
        count = min(rounds, len(logged))
    else:
        return f"This log's rows repeat too often {UNSURE}"
    return (
        f"The policy learned from about {count:,} of these {len(logged):,} rows, so its value "
        "here is too high. Evaluate it on rows that it has not seen."
    )


def _lines_up(learned: np.ndarray, stride: int, logged: np.ndarray, start: int) -> bool:
    """Whether the log is what the policy learned from round ``start`` on, in the same order."""
    place = np.arange(len(learned)) * stride - start
    inside = (place >= 0) & (place < len(logged))
    return bool(inside.sum() >= LEAST_ALIGNED and (learned[inside] == logged[place[inside]]).all())

"""Scoring a policy on a log that another policy wrote."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.hashes import hashes
from ksieb_torch.data.inputs import Values, as_float64, check_context, check_level
from ksieb_torch.data.log import EMPTY, Log, as_log
from ksieb_torch.exploration.slates import Tabulated
from ksieb_torch.functional.tensors import from_host, to_host
from ksieb_torch.history.fingerprints import FingerprintSample, fingerprint
from ksieb_torch.inference.off_policy import Evaluation, off_policy_values
from ksieb_torch.inference.overlap import heaviest_weights
from ksieb_torch.policy.acting import Chooser
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ksiege import KSiege
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.policy.threads import public

LEAST_SAMPLED = 5
LEAST_ALIGNED = 32
UNSURE = "to tell whether the policy learned from it. If it did, its value here is too high."


@public
def evaluate(
    policy: Chooser | Values,
    x: Values,
    arm: Values,
    reward: Values,
    propensity: Values,
    *,
    mask: Values | None = None,
    boost: Values | None = None,
    level: float = 0.95,
) -> Evaluation:
    """The mean reward that ``policy`` would have earned on logged rows, by three estimators.

    The result also has its ``gain`` over the log, a ``verdict`` and ``is_no_worse(margin)``. The
    intervals allow for choices that the log seldom tried, taking their rewards to lie within the
    range of the logged ones. If a policy has learned from these rows, the first warning says so.
    An actor cannot tell.

    Args:
        policy: A :class:`KSiege`, :class:`KSiegeRanker` or :class:`Actor`, which is left unchanged
            and is its own reward model for the doubly robust value. It may instead be any policy's
            probabilities: ``[B, L]`` or ``[L]``, and for slates ``[B, k, L]`` or ``[k, L]``. Then a
            reward model is fitted to each half of the log for the other half.
        x: The logged contexts, as for ``act``: ``[B, d]``, or a ranker's ``[B, L, d]``.
            Probabilities take only dense numbers; for a log of ids, give them ``None``.
        arm: ``[B]``, or ``[B, k]`` for slates: numbers, or the policy's arm names. A slate's value
            is the sum over its positions, each of which must pay by its own choice alone. Empty
            places, of arm -1, are skipped.
        reward: In the shape of ``arm``.
        propensity: In the shape of ``arm``, or one number for all.
        mask: ``[B, L]`` or ``[L]``: the choices that the policy would have been allowed.
        boost: Likewise, what it would have added to its scores. The value is still the reward's.
        level: Of the intervals.

    Raises:
        ValueError: If the log is empty or has no propensities, or as ``update`` does.

    >>> x, arm = torch.zeros(400, 1), torch.arange(400) % 2
    >>> evaluate([0.0, 1.0], x, arm, reward=3.0 * arm, propensity=0.5).ips.estimate
    3.0
    """
    level = check_level(level)
    if propensity is None:
        raise ValueError("propensity is needed: without it, a log cannot speak for another policy")
    if isinstance(policy, Chooser):
        log, choices, expected, at_positions = policy.replay(
            x, arm, reward, propensity, mask, boost
        )
    else:
        if mask is not None:
            raise ValueError("mask applies to a policy; give masked arms probability 0 instead")
        if boost is not None:
            raise ValueError("boost applies to a policy; give the probabilities that it leads to")
        choices, log = _checked_probs(policy, x, arm, reward, propensity)
        expected, at_positions = _cross_fitted(log, choices.n_choices)
    if not len(log.arm):
        raise ValueError("x has no rows, so there is nothing to evaluate on")
    reuse = _reuse(*policy.fingerprints(log)) if isinstance(policy, Bandit) else None

    pulled, rewards, logged = (from_host(column, expected.device) for column in log[1:4])
    # At an empty place the policy and the log agree, and earn nothing.
    is_filled = pulled != EMPTY
    pulled = pulled.clamp(min=0)
    weight = (choices.chances(pulled) / logged).where(is_filled, 1.0)
    predicted = at_positions(expected.gather(1, pulled)) * is_filled
    modelled = at_positions(choices.mean(expected)) * is_filled
    heaviest = heaviest_weights(choices, pulled, logged)
    result = off_policy_values(weight, rewards, predicted, modelled, level, heaviest)
    if reuse and not reuse.endswith(UNSURE):
        result = result.after_learning_the_log()
    return replace(result, warnings=(reuse, *result.warnings)) if reuse else result


def _checked_probs(
    policy: Values, x: Values, arm: Values, reward: Values, propensity: Values
) -> tuple[Tabulated, Log]:
    if x is None:
        x = np.zeros((len(reward), 1))
    rows = as_float64("x", x, x.device if isinstance(x, Tensor) else torch.device("cpu"))
    if rows.ndim not in (2, 3) or not rows.shape[-1]:
        raise ValueError(f"x must have shape [B, d] or [B, L, d]; got {list(rows.shape)}")
    probs = as_float64("policy", policy, rows.device).detach()
    shape = (len(rows), *as_float64("arm", arm, rows.device).shape[1:2])
    if probs.ndim == 0 or probs.shape[:-1] not in (shape, shape[1:]) or probs.shape[-1] < 2:
        whole, one = (", ".join([*map(str, axes), "L"]) for axes in (shape, shape[1:]))
        raise ValueError(
            f"policy must be a policy, or probabilities of shape [{whole}] or [{one}]; "
            f"got shape {list(probs.shape)}"
        )
    if rows.ndim == 3 and rows.shape[1] != probs.shape[-1]:
        raise ValueError(
            f"policy must give a probability for each of the {rows.shape[1]} candidates in x; "
            f"got {probs.shape[-1]}"
        )
    log = as_log(rows, arm, reward, propensity, probs.shape[-1])
    probs = probs if probs.ndim > len(shape) else probs[None]
    check_context(probs, name="policy")
    is_filled = from_host(log.arm != EMPTY, probs.device).reshape(shape)
    wrong = ((probs < 0).any(-1) | ((probs.sum(-1) - 1).abs() > 1e-4)) & is_filled
    if wrong.any():
        raise ValueError(
            "policy's probabilities must be at least 0 and sum to 1; "
            f"row {int(wrong.nonzero()[0, 0])} does not"
        )
    return Tabulated(probs if log.is_slates else probs[:, None]), log


def _cross_fitted(log: Log, n_arms: int) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """A replay's last two fields, for the even rows from the odd ones, and the reverse."""
    expected = log.x.new_zeros(len(log.arm), n_arms)
    halves = []
    make = KSiegeRanker if log.x.ndim == 3 else partial(KSiege, n_arms=n_arms)
    for half in (0, 1):
        with log.x.device:
            model = make(log.x.shape[-1], seed=0, distributed=False)
        model.update(*(column[1 - half :: 2] for column in log[:4]))
        own = (column[half::2] for column in log[:4])
        halves.append(model.replay(*own))
        expected[half::2] = halves[-1].expected

    def at_positions(first: Tensor) -> Tensor:
        shown = torch.empty_like(first)
        for half, replay in enumerate(halves):
            shown[half::2] = replay.at_positions(first[half::2])
        return shown

    return expected, at_positions


def _reuse(rows: Batch, fingerprints: FingerprintSample, rounds: int) -> str | None:
    """Compare the log's rows with every ``stride``-th row that the policy has learned."""
    stride = fingerprints.stride
    learned, logged = (hashes(to_host(table)) for table in (fingerprints.rows, fingerprint(rows)))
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

"""The ε-greedy law and draws from it."""

import math

from ksieb_torch.functional.arrays import Array, library


def epsilon_greedy(scores: Array, mask: Array | None, epsilon: float, tolerance: Array) -> Array:
    """Probabilities ``[B, L]``: ``1 - ε`` for the best arm, and ``ε`` split among the others.

    ``mask`` holds ones and zeros. Arms within ``tolerance`` of the best take the best arm's place
    with equal chances.
    """
    xp = library(scores)
    if mask is None:
        available = scores.shape[-1]
        share = epsilon / max(available - 1, 1)
    else:
        scores = xp.where(mask > 0, scores, -math.inf)
        available = mask.sum(-1, keepdims=True)
        share = epsilon / (available - 1).clip(min=1)
    best = scores >= xp.amax(scores, axis=-1, keepdims=True) - tolerance
    n_best = best.sum(-1, keepdims=True, dtype=scores.dtype)
    probs = best * ((1 - share * available) / n_best) + share
    return probs if mask is None else probs * mask


def draw(probs: Array, uniforms: Array) -> Array:
    """One arm ``[B]`` from each row's law, for ``uniforms [B, 1]`` in [0, 1)."""
    cumulative = probs.cumsum(-1)
    # Scaling by the row's own total keeps rounding from ever reaching an arm of probability zero.
    return (cumulative <= uniforms * cumulative[:, -1:]).sum(-1)

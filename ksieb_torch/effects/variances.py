"""What a term's weights say of their prior variance ``τ``.

Weight ``i`` has been seen as ``η/λ``, with the variance ``σ²·(τ + 1/λ)``.
"""

import torch
from torch import Tensor

from ksieb_torch.functional.tensors import sums_by

SCORING_STEPS = 2
MOST_STEP = 3.0
"""The factor by which one step may move a variance."""
GRID = -4.0, 4.0, 49
"""In powers of ten."""


def likeliest_variances(
    term: Tensor, precision: Tensor, squared_pull: Tensor, start: Tensor, guess: Tensor
) -> Tensor:
    """``[T]``, by Fisher scoring from ``start``. The ``guess`` counts as one well-known weight.

    ``squared_pull`` is ``η²/σ²``. MacKay's step has the same end, and is slow on sparse ids.
    """
    variance = start
    for _ in range(SCORING_STEPS):
        shrink = 1 / (1 + precision * variance[term])
        weight = precision * shrink
        score = sums_by(term, squared_pull * shrink.square() - weight, len(start))
        information = sums_by(term, weight.square(), len(start))
        step = (score * variance.square() + guess - variance) / (
            information * variance.square() + 1
        )
        variance = (variance + step).clamp(variance / MOST_STEP, variance * MOST_STEP)
    return variance


def expected_variance(precision: Tensor, squared_pull: Tensor, guess: float) -> Tensor:
    """One term's posterior mean, under a half-Cauchy prior on ``√τ`` (Gelman 2006).

    The likeliest would make intervals too narrow where few ids, or few rows, leave ``τ`` unsure.
    The prior's scale is ten times the ``guess``, in variance.
    """
    taus = torch.logspace(*GRID, dtype=precision.dtype, device=precision.device)
    for _ in range(2):
        log_prior = taus.log() / 2 - (taus / (10 * guess)).log1p()
        log_likelihood = torch.stack(
            [_log_likelihood(precision, squared_pull, tau) for tau in taus]
        )
        log_posterior = log_prior + log_likelihood
        chances = log_posterior.softmax(0)
        # Its tail is too heavy for a mean of the variance, so this is the deviation's.
        expected = (chances @ taus.sqrt()).square()
        # Many ids make the peak narrower than the grid, so it is drawn again where the mass is.
        near = (log_posterior > log_posterior.max() - 12).nonzero()[:, 0]
        low, high = taus[(near[0] - 1).clamp(min=0)], taus[(near[-1] + 1).clamp(max=len(taus) - 1)]
        taus = low * (high / low) ** torch.linspace(0, 1, 17, dtype=low.dtype, device=low.device)
    return expected


def _log_likelihood(precision: Tensor, squared_pull: Tensor, tau: Tensor) -> Tensor:
    spread = 1 + precision * tau
    return (tau * squared_pull / spread - spread.log()).sum() / 2

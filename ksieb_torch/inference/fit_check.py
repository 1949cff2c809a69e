"""How well a fit, and one direction, explain an arm's reward."""

import torch
from torch import Tensor

MAX_ROWS = 1024
LEAST_SPARE_ROWS = 20


def misfit_score(z: Tensor, y: Tensor, features: Tensor) -> float:
    """A z-score for smooth structure in ``y`` over whitened ``z`` that ``features`` do not span.

    If the model holds, the residuals of nearby rows are uncorrelated, and the kernel-weighted sum
    of their products is near zero (Zheng's statistic). The latest rows are used.
    """
    z, y, features = z[-MAX_ROWS:], y[-MAX_ROWS:], features[-MAX_ROWS:]
    basis, sizes, _ = torch.linalg.svd(features, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    if len(y) - basis.shape[1] < LEAST_SPARE_ROWS:
        return 0.0
    residuals = y - basis @ (basis.mT @ y)
    if residuals.square().sum() <= 1e-4 * (y - y.mean()).square().sum():
        return 0.0
    nearness = torch.exp(-torch.cdist(z, z).square() / (2 * z.shape[1]))
    nearness -= basis @ (basis.mT @ nearness)
    nearness -= (nearness @ basis) @ basis.mT
    products = residuals[:, None] * nearness * residuals
    # Fitting makes residuals small by their leverage, and correlates them; this is the sum's mean.
    by_chance = (products.diagonal() / (1 - basis.square().sum(1)).clamp(min=1e-6)).sum()
    excess = products.sum() - by_chance
    return float(
        (excess / (2 * products.fill_diagonal_(0.0).square().sum()).sqrt()).nan_to_num(0.0)
    )


def explained_share(predicted: Tensor, y: Tensor) -> float:
    """The share of the variance of ``y`` that is ``predicted``, or 0 if it has none."""
    unexplained = (y - predicted).square().sum() / (y - y.mean()).square().sum()
    return float((1 - unexplained).nan_to_num(0.0).clamp(min=0.0)) if y.amax() > y.amin() else 0.0

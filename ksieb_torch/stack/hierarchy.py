"""Regressions for all arms under one prior, which is itself learned from them.

Arm ``i`` has coefficients ``θ_i ~ N(μ, own)``, and ``μ ~ N(0, shared)``. Both variances are
diagonal, with one value for each block of columns: the intercept, the slopes and the surface.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import ONE, REGRESSORS, Y
from ksieb_torch.functional.moments import PINNED, Moments
from ksieb_torch.functional.tensors import products, reciprocal_or_zero
from ksieb_torch.stack.design import Design

SHARED_GUESS = (4.0, 0.1, 0.1)
"""The variance that each block is expected to give the arms' common prediction."""
INTERCEPT_BLOCK, SLOPE_BLOCK, SURFACE_BLOCK = range(3)


class Standardisation(NamedTuple):
    """The prior's units: ``(column - shift) / scale``, over ``[features, y]``."""

    shift: Tensor
    scale: Tensor

    @classmethod
    def of(cls, design: Design, x: Moments, y_mean: Tensor, y_scale: Tensor) -> "Standardisation":
        around = 1, len(design.landmarks)
        shift = torch.cat([pad(x.mean - design.centre, around), y_mean[None]])
        y_scale = torch.where(y_scale > 0, y_scale, 1.0)
        return cls(shift, torch.cat([pad(x.scale, around, value=1.0), y_scale[None]]))

    def columns(self, features: Tensor) -> Tensor:
        return self._in_place(features.clone())

    def gram(self, gram: Tensor) -> Tensor:
        return self._in_place(self.columns(gram).mT).mT

    def coefficients(self, standardised: Tensor) -> Tensor:
        """Coefficients ``[..., m]`` in these units, as ones on the features themselves."""
        own = standardised * reciprocal_or_zero(self.scale[REGRESSORS]) * self.scale[Y]
        own[..., ONE] += self.shift[Y] - own @ self.shift[REGRESSORS]
        return own

    def _in_place(self, features: Tensor) -> Tensor:
        features.addcmul_(self.shift[:, None], features[..., ONE, None, :].clone(), value=-1)
        return features.mul_(reciprocal_or_zero(self.scale)[:, None])


class Prior(NamedTuple):
    own: Tensor
    """``[3]``: each block's variance between arms."""
    shared: Tensor
    noise: Tensor

    @classmethod
    def guessed(cls, own: tuple[float, float, float], x: Moments) -> "Prior":
        """Each guess is for a whole block, so the slopes share theirs."""
        columns = pad((x.scale > 0).sum().clamp(min=1)[None], (1, 1), value=1)
        guesses = (x.scale.new_tensor(guess) / columns for guess in (own, SHARED_GUESS))
        return cls(*guesses, x.scale.new_ones(()))  # type: ignore[call-arg]

    def flat(self) -> Tensor:
        return torch.cat([self.own, self.shared, self.noise[None]])


class Posterior(NamedTuple):
    coefficients: Tensor
    """``[L, m]``."""
    covariance: Tensor
    """``[L, m, m]``, were ``μ`` known."""
    mu: Tensor
    mu_covariance: Tensor
    evidence: Tensor
    """The log marginal likelihood, less a term in which the prior has no part."""


class Spending(NamedTuple):
    """What a posterior says of each variance: ``[7]``, for ``own``, ``shared`` and ``noise``."""

    squares: Tensor
    freedom: Tensor
    """The number of values that those squares are of, in effect."""


def blocks_of(design: Design) -> Tensor:
    """The block of each regressor."""
    sizes = 1, len(design.centre), len(design.landmarks)
    return torch.cat(
        [design.centre.new_full((n,), block, dtype=torch.int64) for block, n in enumerate(sizes)]
    )


def posterior(gram: Tensor, prior: Prior, blocks: Tensor) -> Posterior:
    """From each arm's standardised Gram matrix ``[L, m+1, m+1]``. It is exact."""
    own, shared = 1 / prior.own[blocks], 1 / prior.shared[blocks]
    moment = gram[:, REGRESSORS, Y] / prior.noise
    precision = gram[:, REGRESSORS, REGRESSORS] / prior.noise
    precision.diagonal(dim1=1, dim2=2).mul_(1 + 1e-12).add_(own)
    covariance, log_det = _inverse(precision)
    alone = (covariance @ moment[..., None])[..., 0]
    mu_covariance, mu_log_det = _inverse(_mu_precision(covariance, own) + shared.diag())
    pull = own * alone.sum(0)
    mu = mu_covariance @ pull
    fit = (alone * moment).sum() + pull @ mu
    size = log_det + mu_log_det - len(gram) * own.log().sum() - shared.log().sum()
    return Posterior(
        alone + covariance @ (own * mu), covariance, mu, mu_covariance, (fit - size) / 2
    )


def spending(gram: Tensor, prior: Prior, blocks: Tensor, found: Posterior) -> Spending:
    def by_block(values: Tensor) -> Tensor:
        return torch.stack([(values * (blocks == block)).sum() for block in range(3)])

    from_arms = _mu_precision(found.covariance, 1 / prior.own[blocks])
    spent_on_mu = ((from_arms @ found.mu_covariance) * from_arms).sum(1) / len(gram)
    own_dof = (from_arms.diagonal() - spent_on_mu).clamp(min=0) * prior.own[blocks]
    shared_dof = 1 - found.mu_covariance.diagonal() / prior.shared[blocks]
    deviations = (found.coefficients - found.mu).square().sum(0)
    spare = (gram[:, ONE, ONE].sum() - own_dof.sum() - shared_dof.sum()).clamp(min=0)
    errors = squared_errors(gram, found).sum()
    return Spending(
        torch.cat([by_block(deviations), by_block(found.mu.square()), errors[None]]),
        torch.cat([by_block(own_dof), by_block(shared_dof), spare[None]]),
    )


def tuned(spent: Spending, guess: Prior, noise_too: bool) -> Prior:
    """One of MacKay's steps towards the best evidence, in which each guess counts as one value."""
    variances = (spent.squares + guess.flat()) / (spent.freedom + 1)
    return Prior(variances[:3], variances[3:6], variances[6] if noise_too else guess.noise)


def squared_errors(gram: Tensor, found: Posterior) -> Tensor:
    """Each arm's sum of squared residuals."""
    weights = pad(-found.coefficients, (0, 1), value=1.0)
    return ((gram @ weights[..., None])[..., 0] * weights).sum(1).clamp(min=0)


def as_gram(prior: Prior, mu: Tensor, blocks: Tensor, standardisation: Standardisation) -> Tensor:
    """The prior as rows that every arm has seen: their Gram matrix, in the features' own units."""
    rows = torch.cat([torch.diag(torch.ones_like(mu)), mu[None]])
    scale = torch.where(standardisation.scale > 0, standardisation.scale, PINNED)
    rows = rows * scale[:, None] + standardisation.shift[:, None] * rows[ONE]
    return products(rows * (prior.noise / prior.own[blocks]).sqrt())


class HierarchicalFit(NamedTuple):
    """All arms' regressions on one design."""

    design: Design
    standardisation: Standardisation
    prior: Prior
    mu: Tensor
    gram: Tensor
    """``[L, m+1, m+1]``, in the features' own units."""


def _inverse(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """With the sum of the log determinants."""
    factor = torch.linalg.cholesky(matrices)
    return torch.cholesky_inverse(factor), 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum()


def _mu_precision(covariance: Tensor, own_precision: Tensor) -> Tensor:
    """The precision that the arms' rows give ``μ``."""
    between = torch.outer(own_precision, own_precision) * covariance.sum(0)
    return torch.diag(len(covariance) * own_precision) - between

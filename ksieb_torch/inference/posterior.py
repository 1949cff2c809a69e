"""Estimates and their errors from the regression that the arms share."""

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family
from ksieb_torch.functional.layout import ONE, REGRESSORS, Y
from ksieb_torch.inference.estimates import Estimates
from ksieb_torch.stack.hierarchy import (
    SURFACE_BLOCK,
    HierarchicalFit,
    blocks_of,
    posterior,
    squared_errors,
)


class PosteriorErrors:
    """The posterior's spread, with that of the arms' common mean."""

    def __init__(
        self, fit: HierarchicalFit, family: Family, overcount: Tensor | float = 1.0
    ) -> None:
        self._fit = fit
        blocks = blocks_of(fit.design)
        gram = fit.standardisation.gram(fit.gram)
        self._found = posterior(gram, fit.prior, blocks)
        self._own = fit.prior.own[blocks]
        self._mu_root = torch.linalg.cholesky(self._found.mu_covariance)
        self._coefficients = fit.standardisation.coefficients(self._found.coefficients)
        self._dof = torch.full_like(gram[:, ONE, ONE], torch.inf)
        self._size = fit.standardisation.scale[Y].expand(len(gram)) * overcount**0.5
        if not family.known_noise:
            # The fit pools the noise, so an arm that has more of it needs wider intervals.
            used = (1 - self._found.covariance.diagonal(dim1=1, dim2=2) / self._own).sum(1)
            self._dof = (gram[:, ONE, ONE] - used).clamp(min=0)
            noisier = squared_errors(gram, self._found) / self._dof.clamp(min=1) / fit.prior.noise
            self._size = self._size * noisier.clamp(min=1).sqrt()

    def at(self, arm: int, columns: Tensor) -> Estimates:
        """At columns ``[1, x, 0]``."""
        (design, standardisation, prior, *_) = self._fit
        size = self._size[arm]
        features = design.features(columns)
        covariance = self._found.covariance[arm]
        value = self._coefficients[arm] @ features[REGRESSORS]
        standardised = standardisation.columns(features)[REGRESSORS].mT
        from_mu = standardised @ covariance / self._own @ self._mu_root
        loadings = torch.cat([standardised @ torch.linalg.cholesky(covariance), from_mu], 1)
        # What the landmarks cannot represent is as uncertain as the prior says.
        missed = (1 - standardised[:, design.surface].square().sum(1)).clamp(min=0)
        missed *= (prior.own + prior.shared)[SURFACE_BLOCK] * bool(len(design.landmarks))
        return Estimates(
            value, size * loadings, size**2 * missed, self._dof[arm].expand(len(value))
        )

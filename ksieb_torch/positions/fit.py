"""The positions' effects, fitted together with the rewards.

The effects ``θ`` are each position's log factor and lift in turn, from the second position on.
The precision is block diagonal less a matrix of low rank, so a fit is linear in the positions.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.layout import JUST_Y, REGRESSORS, Y
from ksieb_torch.functional.tensors import identity_like, products
from ksieb_torch.positions.arms import JITTER, ArmPrior
from ksieb_torch.positions.bias import EFFECTS, OF_POSITION, OWN
from ksieb_torch.positions.prior import Prior


class Likelihood(NamedTuple):
    """``log L = target·θ - θᵀ(alone - confounded·confoundedᵀ)θ/2``, with the arms' fits out."""

    alone: Tensor
    """``[P-1, 2, 2]``: each position's information, were the rewards known."""
    confounded: Tensor
    """``[E, r]``."""
    target: Tensor
    sway: Tensor
    """``[L, q-1, E]``: how each arm's own fit falls as the effects rise."""

    @classmethod
    def of(cls, own: Tensor, cross: Tensor, noise: Tensor, prior: ArmPrior) -> "Likelihood":
        """From sums over rows.

        ``own [L, q, q]`` sums the rows' ``OWN`` parts, and ``cross [L, P, 2, q+2]`` their parts
        ``OF_POSITION`` times the whole.
        """
        cross = cross[:, 1:]
        mixed = cross[..., OWN].flatten(1, 2)
        known = torch.cat([mixed[..., REGRESSORS].mT, prior.residual(own[:, REGRESSORS])], 2)
        solved, rows = prior.solve(own[:, REGRESSORS, REGRESSORS] / noise, known.div_(noise))
        explained = rows[:, REGRESSORS].mT
        target = prior.residual(mixed.sum(0))[:, 0] / noise - explained @ rows[:, Y]
        alone = cross[..., OF_POSITION].sum(0) / noise
        alone.diagonal(dim1=1, dim2=2).mul_(1 + JITTER)
        return cls(alone, narrowed(explained), target, solved[..., REGRESSORS])

    def best_posterior(self, priors: Iterable[Prior]) -> "Posterior":
        """Under the prior of best marginal likelihood: one step of Fisher scoring."""
        posteriors = map(self.posterior, priors)
        best = next(posteriors)
        for rival in posteriors:
            # The first of near-equals wins, so that rounding does not choose.
            best = rival if rival.evidence > best.evidence + 1e-4 else best
        return best

    def posterior(self, prior: Prior) -> "Posterior":
        """By Woodbury's identity, once for the prior's precision and once for the covariance."""
        scatter = prior.scatter[:, None]
        steps = prior.trend / scatter
        of_steps = products(steps.mT)
        of_steps = torch.linalg.cholesky(of_steps + identity_like(of_steps))
        relief = torch.linalg.solve_triangular(of_steps, steps.mT, upper=False).mT / scatter

        ridges = scatter.pow(-2).reshape(-1, EFFECTS).diag_embed()
        factor = torch.linalg.cholesky(self.alone + ridges)
        blocks = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
        whitened = _each_times(
            blocks, torch.cat([self.confounded, relief, self.target[:, None]], 1)
        )
        low_rank = whitened[:, REGRESSORS].mT
        core = products(low_rank)
        core = torch.linalg.cholesky(identity_like(core) - core)
        shared = torch.linalg.solve_triangular(core, low_rank, upper=False)
        solved = whitened[:, JUST_Y] + shared.mT @ (shared @ whitened[:, JUST_Y])

        fit = (solved * whitened[:, JUST_Y]).sum()
        size = _log_det(factor) + _log_det(core) + _log_det(of_steps)
        evidence = float(fit / 2 - size - scatter.log().sum())
        effects = _each_times(blocks.mT, solved).reshape(-1, EFFECTS)
        return Posterior(effects, blocks, shared, evidence)


class Posterior(NamedTuple):
    """The covariance is ``Rᵀ(I + SᵀS)R``, with ``R`` block diagonal."""

    effects: Tensor
    """``[P-1, 2]``."""
    blocks: Tensor
    """``R``, as ``[P-1, 2, 2]``."""
    shared: Tensor
    """``S [r, E]``."""
    evidence: float

    def errors(self, weights: Tensor) -> Tensor:
        """The loadings of ``weights [n, E] @ θ`` on at most ``n`` independent errors."""
        own = _each_times(self.blocks, weights.mT).mT
        return narrowed(torch.cat([own, own @ self.shared.mT], 1))


def narrowed(matrix: Tensor) -> Tensor:
    """One with the same ``M Mᵀ``, and no more columns than rows."""
    return torch.linalg.qr(matrix.mT, "r").R.mT if matrix.shape[1] > len(matrix) else matrix


def _each_times(blocks: Tensor, columns: Tensor) -> Tensor:
    """A block-diagonal matrix ``[P-1, 2, 2]`` times ``columns [E, n]``."""
    return (blocks @ columns.unflatten(0, (-1, EFFECTS))).flatten(0, 1)


def _log_det(triangular: Tensor) -> Tensor:
    return triangular.diagonal(dim1=-2, dim2=-1).log().sum()

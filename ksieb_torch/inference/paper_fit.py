"""A snapshot of the preset. Algorithms 2 and 3 refit at the round in which they are asked for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.data.inputs import Score, checked_score
from ksieb_torch.functional.checks import Check, wait
from ksieb_torch.functional.kernels import Kernel
from ksieb_torch.functional.median import median_bandwidth
from ksieb_torch.functional.moments import Moments
from ksieb_torch.functional.nystrom import nystrom_features, nystrom_map, spread_landmarks
from ksieb_torch.functional.sphere import unit
from ksieb_torch.functional.stein import gaussian_precision, solve_symmetric
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.history.replay import Records
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.diagnostics import FitReport
from ksieb_torch.inference.estimates import Estimates, ellipsoid
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.fit_check import explained_share
from ksieb_torch.inference.printed import direction_ellipsoid, influence_covariance, link_estimates
from ksieb_torch.inference.results import IndexRegion, Region

N_LANDMARKS = 32
AS_PRINTED = (
    "The paper's intervals cover far less often than their level at sample sizes like these. "
    "The default estimator's are the ones to report."
)


def link_basis(x: Tensor, own: Tensor, beta: Tensor, check: Check = wait) -> tuple[Tensor, Tensor]:
    """``β`` scaled so that ``x·β`` is in bandwidths, and landmarks on the ``own`` rows along it."""
    direction = unit(beta)
    u, order = (x @ direction[..., None])[..., 0].sort()
    bandwidth = median_bandwidth(u, check)
    landmarks = spread_landmarks(u / bandwidth, own.gather(-1, order), N_LANDMARKS)
    return direction / bandwidth, landmarks


@dataclass(frozen=True, eq=False)
class PaperFit(Fit):
    log: Records
    features_by_arm: Moments
    systems: Tensor
    targets: Tensor
    """With ``systems``, each arm's Stein equations."""
    score: Score | None
    kernel: Kernel
    link_ridge: float
    warm_start: int
    spread_power: int
    """The power of a row's weight in the middle of the link's sandwich."""
    misfit_of: Callable[[Tensor, Tensor], float]

    def index_region(self, confidence: Confidence, standardized: bool) -> IndexRegion:
        rounds = self.totals.rounds
        pulls = np.array(self.totals.pulls)
        betas = solve_symmetric(self.systems, self.targets)
        covariance = 0 * self.systems
        for arm in np.flatnonzero(pulls).tolist():
            x, reward, weight = self.history(arm)
            covariance[arm] = influence_covariance(
                self._scores(x), reward, weight, self.systems[arm], betas[arm], rounds
            )
        if standardized:
            scale = self.totals.features.scale
            betas = betas * scale
            covariance = covariance * torch.outer(scale, scale)
        known = from_host(pulls > betas.shape[-1] + 1, betas.device)
        return direction_ellipsoid(betas, covariance, known, partial(self.level, confidence))

    def direction(self, arm: int) -> Tensor:
        return unit(solve_symmetric(self.systems[arm], self.targets[arm]))

    def link_estimates(self, arm: int, x: Tensor) -> Estimates:
        if not self.totals.pulls[arm]:
            return Estimates.unknown(x.new_zeros(len(x)))
        index, landmarks = link_basis(self.log.x, self.log.arm == arm, self.direction(arm))
        basis = landmarks[:, None], nystrom_map(self.kernel, landmarks[:, None])
        own_x, reward, weight = self.history(arm)
        points, features = (
            nystrom_features(self.kernel, index[None] @ rows.mT, *basis).mT for rows in (x, own_x)
        )
        spread = weight**self.spread_power * (self._records_of(arm).round >= self.warm_start)
        return link_estimates(points, features, reward, weight, self.link_ridge, spread)

    def joint_region(self, arms: list[Estimates], confidence: Confidence) -> Region:
        return ellipsoid(arms, partial(self.level, confidence))

    def report(self, arm: int) -> FitReport:
        if not self.totals.pulls[arm]:
            return FitReport()
        x, reward, _ = self.history(arm)
        ridge = self.link_ridge / self.totals.rounds
        explained = explained_share(self.link_estimates(arm, x).value, reward)
        return FitReport(ridge, self.misfit_of(x, reward), (AS_PRINTED,), explained, explained)

    def least_eigenvalues(self) -> Tensor:
        return self.features_by_arm.least_eigenvalue()

    def records(self, arm: int) -> tuple[Records, Tensor]:
        own = self._records_of(arm)
        return own, own.weight

    def _records_of(self, arm: int) -> Records:
        return self.log.at(self.log.arm == arm)

    def _scores(self, x: Tensor) -> Tensor:
        if self.score is not None:
            return checked_score(self.score, x).detach()
        features = self.totals.features
        return (x - features.mean) @ gaussian_precision(features)

"""The preset's composition: the paper's Algorithms 1 to 3, as printed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.arrays import (
    Array,
    as_tensor,
    from_host,
    library,
    like,
    to_host,
    view_like,
)
from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.curves import Curves, expected_rewards
from ksieb_torch.functional.inputs import LARGEST, Feedback
from ksieb_torch.functional.kernels import (
    median_pairwise_distance,
    nystrom_features,
    nystrom_map,
    spread_landmarks,
)
from ksieb_torch.functional.sphere import unit
from ksieb_torch.functional.stein import solve_symmetric
from ksieb_torch.inference.diagnostics import FitReport
from ksieb_torch.inference.estimates import Estimates, ellipsoid
from ksieb_torch.inference.fit_check import MAX_ROWS
from ksieb_torch.inference.printed import direction_ellipsoid, influence_covariance, link_estimates
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.nn import IPWGram, ScoreFeaturizer
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.featurizer import Score
from ksieb_torch.nn.head import NystromRidge
from ksieb_torch.nn.held import RowLog
from ksieb_torch.nn.ledger import Ledger
from ksieb_torch.nn.state import zeros
from ksieb_torch.policy.default import DefaultModel
from ksieb_torch.policy.model import Model

N_LANDMARKS = 32
AS_PRINTED = (
    "The paper's intervals cover far less often than their level at sample sizes like these. "
    "The default estimator's are the ones to report."
)


class Link(NamedTuple):
    """One arm's basis at the current round. ``x @ projection`` is in bandwidths."""

    projection: Tensor
    landmarks: Tensor
    nystrom: Tensor


class PaperModel(Model):
    index: Tensor
    counts: NDArray[np.int64]
    due: NDArray[np.int64]

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        *,
        kernel: str,
        weight_power: float,
        min_propensity: float,
        warm_start: int,
        index_ridge: float,
        ridge_power: float,
        scale_ridge: bool,
        square_weights: bool,
        refresh: int | Callable[[int], int],
        score: Score | None,
    ) -> None:
        super().__init__()
        self.warm_start, self.refresh = warm_start, refresh
        self.index_ridge, self.ridge_power = index_ridge, ridge_power
        self.scale_ridge, self.square_weights = scale_ridge, square_weights

        self.featurizer = ScoreFeaturizer(n_features, score)
        self.gram = IPWGram(
            n_features, n_arms, weight_power=weight_power, min_propensity=min_propensity
        )
        self.head = NystromRidge(n_arms, zeros(N_LANDMARKS, 1), kernel, ridge=1.0)
        self.log = RowLog(n_features + 3)  # x, reward, weight, arm
        self.ledger = Ledger(n_arms, weight_power, min_propensity)
        self.keep_per_arm("index", zeros(n_features), n_arms)
        self.keep_per_arm("counts", np.zeros((), np.int64), n_arms)
        self.keep_per_arm("due", np.ones((), np.int64), n_arms)

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self.counts

    def scores(self, x: Array) -> tuple[Array, Array]:
        expected = expected_rewards(self.head.kernel, self.curves(), as_tensor(x))
        return view_like(x, expected), 0.0

    def forced(self, scores: Array, mask: Array | None) -> Array | None:
        """The warm start takes the arms in turn. An arm that it missed is pulled after it."""
        (n_rows, n_arms), untried, xp = scores.shape, self.counts == 0, library(scores)
        warm = self.rounds < self.warm_start
        if not (warm or untried.any()):
            return mask
        mask = xp.ones_like(scores) if mask is None else mask
        if warm:
            turn = self.rounds + np.arange(n_rows)[:, None]
            priority = (turn - np.arange(n_arms) - 1) % n_arms * (turn < self.warm_start)
        else:
            priority = untried[None]
        claim = mask * like(scores, priority + 1.0)
        return mask * (claim == xp.amax(claim, axis=-1, keepdims=True))

    def curves(self) -> Curves:
        head, (n_arms, n_features) = self.head, self.index.shape
        bends = pad(coefficients(head.solver.matrix)[:, None] @ head.nystrom, (0, 0, 0, 1))
        lines = pad(self.index[:, None], (1, 1, 0, 3))
        none, trust = lines.new_zeros(n_arms, n_features + 2), lines.new_ones(n_arms, 1)
        limits = from_host(np.array([-LARGEST, LARGEST]), lines.device)
        return Curves(none[0], lines, bends, head.landmarks, none, trust, limits)

    def learn(self, batch: Feedback) -> None:
        # Users' functions run first, so that nothing has changed if one of them fails.
        given = batch._replace(x=self.featurizer(batch.x).detach()) if self._own_score else batch
        counts = self.counts + np.bincount(batch.arm, minlength=len(self.counts))
        warm_start_ends = self.rounds < self.warm_start <= self.rounds + len(batch.arm)
        due = np.flatnonzero((counts >= self.due) | (warm_start_ends & (counts > 0))).tolist()
        next_due = [self._next_refresh(counts.item(arm)) for arm in due]

        weight = self.ledger.record(batch.arm, batch.propensity)
        extras = from_host(np.stack([batch.reward, weight, batch.arm], 1), batch.x.device)
        table = torch.cat([batch.x, extras], 1)
        self.log.append(table)
        self.featurizer._update(batch.x)
        self.gram._add(given, weight)
        self.counts, self.due[due] = counts, next_due

        if len(between := np.flatnonzero(~np.isin(batch.arm, due))):
            rows = table[from_host(between, table.device)]
            for arms, columns in blocks_by_arm(rows, batch.arm[between], len(counts)):
                x, reward, row_weight, _ = columns.tensor_split([-3, -2, -1], -2)
                u = self.index[arms].unsqueeze(-2) @ x
                self.head._learn_curve(arms, u, reward, row_weight.sqrt())
        if due:
            betas = solve_symmetric(*self._stein_system())
            for arm in due:
                self._refit(arm, betas[arm])

    def index_region(self, level: float, standardized: bool) -> IndexRegion:
        systems, targets = self._stein_system()
        betas = solve_symmetric(systems, targets)
        covariance = torch.zeros_like(systems)
        for arm in np.flatnonzero(self.counts).tolist():
            x, reward, weight = self.history(arm)
            covariance[arm] = influence_covariance(
                self.featurizer(x).detach(), reward, weight, systems[arm], betas[arm], self.rounds
            )
        if standardized:
            scale = self.featurizer._moments().scale
            betas, covariance = betas * scale, covariance * torch.outer(scale, scale)
        known = from_host(self.counts > betas.shape[-1] + 1, betas.device)
        return direction_ellipsoid(betas, covariance, known, level)

    def direction(self, arm: int) -> Tensor:
        return unit(self._beta(arm))

    def estimates(self, arm: int, x: Tensor) -> Estimates:
        if not self.counts[arm]:
            return Estimates.unknown(x.new_zeros(len(x)))
        link, table = self._link(arm, self._beta(arm)), self.log.rows()
        own_x, reward, weight = self.history(arm)
        after_warm_start = (table[:, -1] == arm).nonzero()[:, 0] >= self.warm_start
        spread = weight ** (2 if self.square_weights else 1) * after_warm_start
        points, features = self._features(link, x), self._features(link, own_x)
        return link_estimates(points, features, reward, weight, self._link_ridge(), spread)

    def joint_region(self, arms: list[Estimates], level: float) -> Region:
        return ellipsoid(arms, level)

    def report(self, arm: int) -> FitReport:
        if not self.counts[arm]:
            return FitReport(ridge=0.0, misfit=0.0)
        # Whether one direction can fit is a question about the rows, so the better fit answers it.
        x, reward, _ = self.history(arm)
        with x.device:
            judge = DefaultModel(x.shape[1], 1, held_rows=8 * x.shape[1] + MAX_ROWS)
        zero = np.zeros(min(len(x), MAX_ROWS), np.int64)
        judge.learn(Feedback(x[-MAX_ROWS:], zero, to_host(reward[-MAX_ROWS:]), np.ones(len(zero))))
        misfit = judge.report(0).misfit
        return FitReport(self._link_ridge() / self.rounds, misfit, (AS_PRINTED,))

    def history(self, arm: int) -> tuple[Tensor, Tensor, Tensor]:
        table = self.log.rows()
        own = table[table[:, -1] == arm]
        return own[:, :-3], own[:, -3], own[:, -2]

    @property
    def _own_score(self) -> bool:
        return self.featurizer.score is not None

    def _next_refresh(self, pulls: int) -> int:
        return pulls + self.refresh if isinstance(self.refresh, int) else int(self.refresh(pulls))

    def _stein_system(self) -> tuple[Tensor, Tensor]:
        if self._own_score:
            return self.gram._stein_system(None, None, self.index_ridge)
        featurizer = self.featurizer
        return self.gram._stein_system(featurizer.mean, featurizer.precision, self.index_ridge)

    def _beta(self, arm: int) -> Tensor:
        systems, targets = self._stein_system()
        return solve_symmetric(systems[arm], targets[arm])

    def _link_ridge(self) -> float:
        """The ridge beside sums over rows: ``t·λ_t`` as printed, or ``λ_t``."""
        return float(self.rounds ** (self.scale_ridge - self.ridge_power))

    def _link(self, arm: int, beta: Tensor) -> Link:
        table, direction = self.log.rows(), unit(beta)
        u = table[:, :-3] @ direction
        # Where most rows share one value, the median distance is zero and gives no scale.
        bandwidth = median_pairwise_distance(u) or float(u.std(correction=0)) or 1.0
        landmarks = spread_landmarks(u[table[:, -1] == arm] / bandwidth, N_LANDMARKS)[:, None]
        return Link(direction / bandwidth, landmarks, nystrom_map(self.head.kernel, landmarks))

    def _features(self, link: Link, x: Tensor) -> Tensor:
        u = link.projection[None] @ x.mT
        return nystrom_features(self.head.kernel, u, link.landmarks, link.nystrom).mT

    def _refit(self, arm: int, beta: Tensor) -> None:
        link = self._link(arm, beta)
        self.index[arm], self.head.landmarks[arm], self.head.nystrom[arm] = link
        x, reward, weight = self.history(arm)
        rows = torch.cat([self._features(link, x), reward[:, None]], 1) * weight.sqrt()[:, None]
        self.head._restart(arm, rows.mT @ rows, self._link_ridge())

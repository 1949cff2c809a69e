"""The default composition: a guarded single-index head over a linear fit."""

import math
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.arrays import Array, for_speed, from_host, library, like
from ksieb_torch.functional.cholesky import coefficients
from ksieb_torch.functional.curves import Curves, as_columns
from ksieb_torch.functional.inputs import Feedback
from ksieb_torch.functional.moments import whitening
from ksieb_torch.functional.single_index import N_LANDMARKS
from ksieb_torch.functional.sphere import unit
from ksieb_torch.inference.diagnostics import FitReport
from ksieb_torch.inference.direction import Cone, direction_cone, index_region, point_estimate
from ksieb_torch.inference.estimates import Estimates, simultaneous_band
from ksieb_torch.inference.fit_check import misfit_score
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.inference.sandwich import Sample, Sandwich
from ksieb_torch.nn import IPWGram, ScoreFeaturizer
from ksieb_torch.nn.blocks import blocks_by_arm, rank_within_arm
from ksieb_torch.nn.featurizer import Score
from ksieb_torch.nn.guard import Guard
from ksieb_torch.nn.held import HeldRows
from ksieb_torch.nn.index_head import SingleIndexHead
from ksieb_torch.nn.ledger import Ledger
from ksieb_torch.nn.linear import IGNORED, LinearFit
from ksieb_torch.nn.rewards import RewardMoments
from ksieb_torch.nn.schedule import RefreshSchedule
from ksieb_torch.nn.state import WORKSPACE, Arms, add_products
from ksieb_torch.policy.model import Model
from ksieb_torch.policy.refresh import refresh_arm

TICKS_PER_HALF_LIFE = 8
RESTANDARDISE_GROWTH = 1.125
TRUSTED = 0.5
SETTLED_DEGREES = 3.0
TIE = 1e-9
"""Scores closer than this many reward deviations are equal but for rounding."""


class DefaultModel(Model):
    head: SingleIndexHead
    next_restandardise: NDArray[np.int64]

    def __init__(
        self,
        n_features: int,
        n_arms: int,
        *,
        held_rows: int,
        kernel: str = "rbf",
        weight_power: float = 0.0,
        min_propensity: float = 0.0,
        optimism: float = 0.0,
        half_life: float | None = None,
        score: Score | None = None,
    ) -> None:
        super().__init__()
        self.optimism = optimism
        # Forgetting goes in ticks, so that updates between them are exact.
        self.tick = math.ceil(half_life / TICKS_PER_HALF_LIFE) if half_life else 0
        self.kept_per_tick = 0.5 ** (self.tick / half_life) if half_life else 1.0

        self.featurizer = ScoreFeaturizer(n_features, score)
        self.gram = IPWGram(n_features, n_arms, weight_power=0.0)
        self.linear = LinearFit(n_features, n_arms)
        self.head = SingleIndexHead(n_features, n_arms, kernel)
        self.guard = Guard(n_arms)
        self.held = HeldRows(n_arms, n_features + 4, held_rows)
        self.schedule = RefreshSchedule(n_arms, max(2 * n_features, 6), held_rows)
        self.ledger = Ledger(n_arms, weight_power, min_propensity)
        self.rewards = RewardMoments()
        self.keep("next_restandardise", np.zeros((), np.int64))

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self.held.seen

    def scores(self, x: Array) -> tuple[Array, Array]:
        columns = as_columns(x, self.gram.buffers_like(x).origin)
        linear, width = self.linear.predict(columns)
        head = self.head.predict(columns).clip(*self.rewards.limits())
        scores = linear + self.guard.trust(like=x) * (head - linear) + self.optimism * width
        return scores.mT, TIE * self.linear.buffers_like(x).reward_scale

    def curves(self) -> Curves:
        head, origin = self.head, self.gram.origin
        linear, trust = -self.linear.solver.matrix[:, -1], self.guard.trust()
        limits = from_host(np.array(self.rewards.limits()), origin.device)
        return Curves(origin, head.lines, head.bends, head.landmarks, linear, trust, limits)

    def learn(self, batch: Feedback) -> None:
        if self.featurizer.score is not None:
            self.featurizer(batch.x)  # if it fails, let it do so before anything has changed
        n_rows, done = len(batch.arm), 0
        while done < n_rows:
            size = max(WORKSPACE // (batch.x.shape[-1] + N_LANDMARKS), 1024)
            if self.tick:
                size = min(size, self.tick - self.rounds % self.tick)
            self._learn_piece(
                batch if size >= n_rows and not done else batch.part(slice(done, done + size))
            )
            done += size
            if self.tick and self.rounds % self.tick == 0:
                self._forget()

    def _learn_piece(self, batch: Feedback) -> None:
        first_round, arm = self.rounds, batch.arm
        x = for_speed(batch.x)
        rows = self.gram._admit(x, batch.reward)
        if not first_round:
            self.featurizer.origin.copy_(batch.x[0])
        self.featurizer._add(rows[:, :-1])
        weight = self.ledger.record(arm, batch.propensity)
        if self.rewards.record(batch.reward) or self.rounds >= self.next_restandardise:
            self._restandardise()

        # Rows are held as [1, x, y, sqrt(weight), round]. The piece lies within one tick, so its
        # first round dates them all.
        extras = np.empty((len(arm), 2))
        extras[:, 0], extras[:, 1] = np.sqrt(weight), first_round
        table = library(x).concatenate([rows, like(x, extras)], 1)
        if len(arm) == 1:
            self.held.append_one(table, arm.item())
            self._learn_block(arm.item(), table.mT)
            self._refresh(self.schedule.count(arm))
        else:
            self._learn_in_passes(table, arm)

    def _learn_in_passes(self, table: Array, arm: NDArray[np.int64]) -> None:
        rank = rank_within_arm(arm)
        while not (now := rank < (room := self.schedule.room(self.pulls)[arm])).all():
            self._learn_pass(table[like(table, np.flatnonzero(now))], arm[now], rank[now])
            later = np.flatnonzero(~now)
            table, arm, rank = table[like(table, later)], arm[later], (rank - room)[later]
        self._learn_pass(table, arm, rank)

    def _learn_pass(self, table: Array, arm: NDArray[np.int64], rank: NDArray[np.int64]) -> None:
        self.held.append(table, arm, rank)
        for arms, block in blocks_by_arm(table, arm, len(self.pulls), rank):
            self._learn_block(arms, block)
        self._refresh(self.schedule.count(arm))

    def _learn_block(self, arms: Arms, table: Array) -> None:
        columns, reward, root_weight = (
            table[..., :-2, :],
            table[..., -3:-2, :],
            table[..., -2:-1, :],
        )
        add_products(self.gram.buffers_like(table).sums, arms, columns)
        linear_error = self.linear.learn(arms, columns, self.gram)
        most_pulls = self.pulls.item(arms) if isinstance(arms, int) else self.pulls.max()
        all_held = bool(most_pulls <= self.held.capacity)
        weighted_error = self.head.learn(arms, columns, root_weight, all_held=all_held)
        if not isinstance(arms, int):
            root_weight = root_weight.clip(min=1.0)  # only the padding weighs less
        head = (reward - weighted_error / root_weight).clip(*self.rewards.limits())
        self.guard.observe(arms, linear_error, reward - head)

    def _refresh(self, due: list[int]) -> None:
        for arm in due:
            sample, starts, moved = self._sample(arm), self._starts(arm), math.inf
            # Once rows are let go, the head's sums are all that is left of them, and a slope that
            # is only noise would blind those sums. So a head must first have beaten the linear fit.
            letting_go = sample.mass >= self.held.capacity or not sample.complete
            straight = letting_go and bool(self.guard.trust()[arm] < TRUSTED)
            # A decomposition can fail only before the anchor moves, and the old one still serves.
            with suppress(torch.linalg.LinAlgError):
                moved = refresh_arm(self.head, arm, sample, self.featurizer.sums, starts, straight)
            self.guard.refresh(arm, self.linear.reward_scale)
            settled = moved < SETTLED_DEGREES and not (straight or self.tick)
            self.schedule.refreshed(arm, self.pulls.item(arm), settled)

    def _linear_direction(self, arm: int) -> Tensor:
        slopes = coefficients(self.linear.solver.matrix[arm])[1:]
        return slopes * (self.linear.prior.diagonal()[1:-1] < IGNORED)

    def _starts(self, arm: int) -> list[Tensor]:
        """First-order Stein estimates of the index, with an intercept."""
        starts = [self._linear_direction(arm)]
        if self.featurizer.score is not None:
            x, reward, weight = self.history(arm)
            starts.append((weight * (reward - weight @ reward / weight.sum())) @ self.featurizer(x))
        return starts

    def _restandardise(self) -> None:
        reward = self.rewards.moments(self.gram.sums.device)
        self.linear.restandardise(self.featurizer._moments(), reward, self.gram)
        self.next_restandardise[()] = math.ceil(self.rounds * RESTANDARDISE_GROWTH)

    def _forget(self) -> None:
        self.featurizer.sums *= self.kept_per_tick
        self.gram.sums *= self.kept_per_tick
        self.guard.sums *= self.kept_per_tick
        self.head.forget(self.kept_per_tick)
        self.schedule.forget(self.kept_per_tick)
        self.ledger.forget(self.kept_per_tick)
        self.rewards.forget(self.kept_per_tick)
        self._restandardise()

    def index_region(self, level: float, standardized: bool) -> IndexRegion:
        scale = self.featurizer._moments().scale
        cones = []
        for arm in range(len(self.pulls)):
            fit = self._sandwich(arm)
            if fit is None:
                guess = self._linear_direction(arm) * (scale if standardized else 1.0)
                cones.append(Cone.whole_sphere(unit(guess)))
            else:
                cones.append(direction_cone(fit, scale, level, standardized))
        return index_region(cones)

    def direction(self, arm: int) -> Tensor:
        fit = self._sandwich(arm)
        if fit is None:
            return unit(self._linear_direction(arm))
        return point_estimate(fit)

    def estimates(self, arm: int, x: Tensor) -> Estimates:
        columns, fit = as_columns(x, self.gram.origin), self._sandwich(arm)
        if fit is None:
            centred = Estimates.unknown(-self.linear.solver.matrix[arm, -1] @ columns)
        else:
            centred = fit.at(columns)
        return centred._replace(value=centred.value + self.gram.origin[-1])

    def joint_region(self, arms: list[Estimates], level: float) -> Region:
        return simultaneous_band(arms, level)

    def report(self, arm: int) -> FitReport:
        fit = self._sandwich(arm)
        if fit is None:
            return FitReport(ridge=0.0, misfit=0.0)
        population, rows = self.featurizer._moments(), fit.sample.columns.mT
        z = (rows[:, 1:-1] - population.mean) @ whitening(population).matrix
        ridge = float(fit.ridge[0] / self.head.gram[arm, N_LANDMARKS, N_LANDMARKS])
        return FitReport(ridge, misfit_score(z, rows[:, -1], fit.features[:, :-1]))

    def history(self, arm: int) -> tuple[Tensor, Tensor, Tensor]:
        sample = self._sample(arm)
        rows = sample.columns.mT + self.gram.origin
        return rows[:, 1:-1], rows[:, -1], sample.weight

    def _sandwich(self, arm: int) -> Sandwich | None:
        """``None`` until the arm has been fitted to rewards that vary, or once all is forgotten."""
        if not (self.head.reward_scale[arm] > 0 and self.schedule.mass[arm] > 1):
            return None
        return Sandwich(self.head, arm, self._sample(arm))

    def _sample(self, arm: int) -> Sample:
        table = self.held.of(arm)
        kept = torch.ones_like(table[:, -1])
        if self.tick:
            ticks = self.rounds // self.tick - (table[:, -1] / self.tick).floor()
            kept = self.kept_per_tick**ticks
        mass = self.schedule.mass.item(arm)
        share = float(kept.sum()) / mass if mass > 0 else 1.0
        return Sample(table[:, :-2].mT, table[:, -2].square() * kept, mass, share)

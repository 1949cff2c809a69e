"""The default composition: a guarded single-index head over a linear fit."""

import math
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.exploration.base import Scores
from ksieb_torch.functional.curves import Curves, as_columns, head_values
from ksieb_torch.functional.inputs import Feedback, Score
from ksieb_torch.functional.layout import (
    JUST_Y,
    ROUND,
    ROW,
    WEIGHT,
    X,
    Y,
    as_records,
    record_width,
)
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.single_index import N_LANDMARKS
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.inference.default_fit import DefaultFit
from ksieb_torch.inference.fit import Totals
from ksieb_torch.models.base import Model
from ksieb_torch.models.refit import refit_curve
from ksieb_torch.nn import IPWGram, ScoreFeaturizer
from ksieb_torch.nn.blocks import blocks_by_arm, rank_within_arm
from ksieb_torch.nn.component import Arms
from ksieb_torch.nn.guard import Guard
from ksieb_torch.nn.held import HeldRows
from ksieb_torch.nn.index_head import SingleIndexHead
from ksieb_torch.nn.journal import write
from ksieb_torch.nn.ledger import Ledger
from ksieb_torch.nn.linear import LinearFit
from ksieb_torch.nn.rewards import RewardMoments
from ksieb_torch.nn.schedule import RefreshSchedule

TICKS_PER_HALF_LIFE = 8
RESTANDARDISE_GROWTH = 1.125
TRUSTED = 0.5
SETTLED_DEGREES = 3.0


class DefaultModel(Model):
    _next_restandardise: NDArray[np.int64]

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
        self.held = HeldRows(n_arms, record_width(n_features), held_rows)
        self.schedule = RefreshSchedule(n_arms, max(2 * n_features, 6), held_rows)
        self.ledger = Ledger(n_arms, weight_power, min_propensity)
        self.rewards = RewardMoments()
        self.kernel = self.head.kernel
        self._keep("next_restandardise", np.zeros((), np.int64))

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self.held.counts()

    def scores(self, x: Tensor) -> Scores:
        columns = as_columns(x, self.gram.first_row())
        linear, width = self.linear.predict(columns)
        head = head_values(self.kernel, columns, *self.head.folded()).clamp(*self.rewards.limits())
        value = torch.lerp(linear, head, self.guard.trust()).add_(width, alpha=self.optimism)
        return Scores(value.mT, self.linear.spread())

    def curves(self) -> Curves:
        origin, limits = self.gram.first_row(), np.array(self.rewards.limits())
        blend = self.linear.lines(), self.guard.trust(), from_host(limits, self.device)
        return Curves(origin, *self.head.folded(), *blend)

    def fit(self) -> DefaultFit:
        features, by_arm, pulls = self.featurizer.moments(), self.gram.moments(), self.pulls
        return DefaultFit(
            Totals(self.rounds, pulls.tolist(), features, by_arm, self.ledger.accounts()),
            self.gram.first_row(),
            self.linear.lines(),
            self.linear.directions(),
            [self.head.fit_of(arm) for arm in range(len(pulls))],
            [self._sample(arm) for arm in range(len(pulls))],
        )

    def learn(self, batch: Feedback) -> None:
        if self.featurizer.score is not None:
            self.featurizer(batch.x)  # A bad score is refused now, not at some later refit.
        done = 0
        while done < len(batch.arm):
            size = max(WORKSPACE // (batch.x.shape[-1] + N_LANDMARKS), 1024)
            if self.tick:
                size = min(size, self.tick - self.rounds % self.tick)
            self._learn_piece(batch.part(slice(done, done + size)))
            done += size
            if self.tick and self.rounds % self.tick == 0:
                self._forget()

    def _learn_piece(self, batch: Feedback) -> None:
        first_round, arm = self.rounds, batch.arm
        rows = self.gram.admit(batch)
        self.featurizer.learn(batch.x)
        records = as_records(rows, self.ledger.record(arm, batch.propensity), first_round, arm)
        if self.rewards.record(batch.reward) or self.rounds >= self._next_restandardise:
            self._restandardise()

        rank = rank_within_arm(arm)
        while not (now := rank < (room := self.schedule.room(self.pulls)[arm])).all():
            self._learn_pass(records[from_host(np.flatnonzero(now), self.device)], arm[now])
            later = np.flatnonzero(~now)
            records, arm = records[from_host(later, self.device)], arm[later]
            rank = (rank - room)[later]
        self._learn_pass(records, arm)

    def _learn_pass(self, records: Tensor, arm: NDArray[np.int64]) -> None:
        self.held.append(records, arm)
        pulls = self.pulls
        for arms, block in blocks_by_arm(records, arm, len(pulls)):
            most_pulls = pulls.item(arms) if isinstance(arms, int) else pulls.max()
            self._learn_block(arms, block, all_held=most_pulls <= self.held.capacity)
        for due in self.schedule.count(arm):
            self._refresh(due)

    def _learn_block(self, arms: Arms, block: Tensor, all_held: bool) -> None:
        columns, root_weight = block[..., ROW, :], block[..., WEIGHT, None, :].sqrt()
        reward = columns[..., JUST_Y, :]
        self.gram.add_columns(arms, columns)
        linear_error = self.linear.learn(arms, columns, self.gram.sums_of)
        weighted_error = self.head.learn(arms, columns, root_weight, all_held=all_held)
        head = reward - weighted_error / root_weight.clamp(min=1.0)  # only padding weighs less
        self.guard.observe(arms, linear_error, reward - head.clamp(*self.rewards.limits()))

    def _refresh(self, arm: int) -> None:
        sample, moved = self._sample(arm), math.inf
        # Once rows are let go, the head's sums are all that is left of them, and a slope that
        # is only noise would blind those sums. So a head must first have beaten the linear fit.
        letting_go = sample.mass >= self.held.capacity or not sample.complete
        straight = letting_go and bool(self.guard.trust()[arm] < TRUSTED)
        population = self.featurizer.moments(self.gram.first_row()[X])
        starts, n_rows = self._starts(arm, sample), float(self.featurizer.count)
        # If a decomposition fails, the old anchor still serves.
        with suppress(torch.linalg.LinAlgError):
            old, bases = self.head.fit_of(arm), self.head.bases()
            new = refit_curve(old, sample, population, n_rows, starts, bases, straight=straight)
            self.head.restart(arm, new.anchor, new.gram, new.ridge, new.meat)
            moved = new.degrees_moved
        self.guard.refresh(arm, self.linear.spread())
        settled = moved < SETTLED_DEGREES and not (straight or self.tick)
        self.schedule.refreshed(arm, self.pulls.item(arm), settled)

    def _starts(self, arm: int, sample: Sample) -> list[Tensor]:
        """First-order Stein estimates of the index, with an intercept."""
        starts = [self.linear.directions()[arm]]
        if self.featurizer.score is not None:
            rows, weight = sample.columns.mT + self.gram.first_row(), sample.weight
            centred = rows[:, Y] - weight @ rows[:, Y] / weight.sum()
            starts.append((weight * centred) @ self.featurizer(rows[:, X]).detach())
        return starts

    def _restandardise(self) -> None:
        x = self.featurizer.moments(self.gram.first_row()[X])
        self.linear.restandardise(x, self.rewards.moments(self.device), self.gram.sums_of)
        write(self._next_restandardise, math.ceil(self.rounds * RESTANDARDISE_GROWTH))

    def _forget(self) -> None:
        sums = self.featurizer, self.gram, self.guard, self.head
        for component in (*sums, self.schedule, self.ledger, self.rewards):
            component.forget(self.kept_per_tick)
        self._restandardise()

    def _sample(self, arm: int) -> Sample:
        records = self.held.of(arm)
        kept = torch.ones_like(records[:, ROUND])
        if self.tick:
            ticks = self.rounds // self.tick - (records[:, ROUND] / self.tick).floor()
            kept = self.kept_per_tick**ticks
        mass = self.schedule.mass_of(arm)
        share = float(kept.sum()) / mass if mass > 0 else 1.0
        return Sample(records[:, ROW].mT, records[:, WEIGHT] * kept, mass, share)

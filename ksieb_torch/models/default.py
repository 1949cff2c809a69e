"""The default composition: a regression that the arms share, and for each a guarded curve."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.exploration.base import Scores
from ksieb_torch.functional.bounds import MOST_ROWS, Bounds
from ksieb_torch.functional.inputs import Feedback
from ksieb_torch.functional.layout import (
    JUST_Y,
    ONE,
    ROUND,
    ROW,
    WEIGHT,
    X,
    Y,
    as_records,
    as_row,
)
from ksieb_torch.functional.single_index import N_LANDMARKS
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.inference.default_fit import DefaultFit
from ksieb_torch.inference.fit import Totals
from ksieb_torch.models.refits import Refits
from ksieb_torch.nn.blocks import blocks_by_arm, rank_within_arm
from ksieb_torch.nn.component import Arms
from ksieb_torch.nn.journal import write

LARGEST_UNSHUFFLED = 64
ROUNDS_BETWEEN_LOOKS = 500


class DefaultModel(Refits):
    """What happens in every round, and when a refit is called for."""

    def scores(self, x: Tensor) -> Scores:
        base, columns = self._base, as_row(self.envelope.bounds().clip(x)).mT
        fitted, variance = base.predict(base.features(columns))
        if self.head.awake():
            curve = self.head.curves().at(self.head.kernel, columns).clamp(*self.rewards.limits())
            fitted = torch.lerp(fitted, curve, self.guard.trust())
        scale, totals = self.rewards.scale(), from_host(self.rewards.totals()[..., None], x.device)
        hoped = scale.family.hope(fitted, variance, base.noise(), totals, self.optimism)
        return Scores(scale.span * scale.family.mean(hoped).mT, self.rewards.spread())

    def fit(self) -> DefaultFit:
        arms, accounts = range(len(self.pulls)), self.ledger.accounts()
        return DefaultFit(
            Totals(self.rounds, self.pulls.tolist(), self.featurizer.moments(), accounts),
            predictor=self.predictor(),
            linear=self.linear.fit(),
            surface=self.surface.fit() if self.surface.awake else None,
            linear_directions=self.linear.directions(),
            curves=[self.head.fit_of(arm) if self.head.awake(arm) else None for arm in arms],
            holdings=[self._holding(arm) for arm in arms],
            foresight=self._flat_deviance() - self.guard.deviance(),
            unit=self.rewards.units(self.device)[1],
        )

    def learn(self, batch: Feedback) -> None:
        self.rewards.check(batch.reward)
        if self.featurizer.score is not None:
            self.featurizer(batch.x)  # A bad score is refused now, not at some later refit.
        first_round = self.rounds
        while (done := self.rounds - first_round) < len(batch.arm):
            size = min(len(batch.arm) - done, self.aging.rounds_to_tick(self.rounds))
            for rows in self._passes(batch.arm, done + np.arange(size)):
                self._learn_pass(batch.part(rows), first_round + rows)
            if (kept := self.aging.advance(self.rounds)) < 1:
                self._forget(kept)

    def _passes(
        self, arm: NDArray[np.int64], rows: NDArray[np.int64]
    ) -> Iterator[NDArray[np.int64]]:
        """``rows`` in the parts between which refits may come."""
        if len(rows) > LARGEST_UNSHUFFLED:
            # A log may be sorted, and the fits on its first rows, or its last, would mislead.
            rows = np.random.default_rng(self.rounds).permutation(rows)
        size = max(WORKSPACE // (self.featurizer.n_features + N_LANDMARKS), 1024)
        for start in range(0, len(rows), size):
            waiting = rows[start : start + size]
            while len(waiting):
                now = rank_within_arm(arm[waiting]) < self.schedule.room(self.pulls)[arm[waiting]]
                yield waiting[now]
                waiting = waiting[~now]

    def _learn_pass(self, batch: Feedback, rounds: NDArray[np.int64]) -> None:
        rewards_grew = self._record_rewards(batch)
        bounds, reward = self.envelope.bounds(), from_host(batch.reward, self.device)
        x, tameness = bounds.clip(batch.x), bounds.tameness(batch.x)
        self.featurizer.learn(x, tameness)
        self._watch_features(batch.x)

        weight = self.ledger.record(batch.arm, batch.propensity)
        records = as_records(as_row(batch.x, reward), weight, rounds, batch.arm)
        self.held.append(records, batch.arm)
        # In what the fits learn, ONE holds the row's tameness, which is zero for padding too.
        records[:, ROW] = as_row(x, self.rewards.scale().y(reward))
        records[:, ONE] = tameness
        for arms, block in blocks_by_arm(records, batch.arm, len(self.pulls)):
            self._learn_block(arms, block)
        self._refit_what_is_due(batch.arm, rewards_grew)

    def _learn_block(self, arms: Arms, block: Tensor) -> None:
        family, base, columns = self.rewards.family, self._base, block[..., ROW, :].clone()
        y, tameness = block[..., ROW, :][..., JUST_Y, :], block[..., ONE, None, :]
        columns[..., ONE, :], columns[..., Y, :] = 1.0, 0.0

        features = base.features(columns)
        plain, variance = base.predict(features, arms)
        fitted, has_curve = plain, self.head.awake(arms)
        if has_curve:
            curved, curve = self.head.predict(arms, columns)
            curve = curve.clamp(*self.rewards.limits())
            fitted = torch.lerp(plain, curve, self.guard.trust(arms)[..., None])

        # All the fits learn one working response, taken at the policy's own prediction.
        precision, response = family.linearise(family.mode(fitted, variance, y), y)
        root = (precision * tameness).sqrt_()

        def weighted(features: Tensor, root: Tensor) -> Tensor:
            features[..., JUST_Y, :] = response
            return features.mul_(root)

        base.learn(arms, weighted(features, root))
        if base is not self.linear:
            self.linear.learn(arms, weighted(self.linear.features(columns), root))
        if has_curve:
            all_held = bool(self.pulls.max() <= self.held.capacity)
            curved = weighted(curved, root * block[..., WEIGHT, None, :].sqrt())
            self.head.learn(arms, curved, all_held=all_held)
            self.guard.observe(arms, root * (response - plain), root * (curve - plain))
        if family.two_valued:
            self.guard.score(arms, family.deviance(fitted, y) * (tameness > 0))

    def _watch_features(self, x: Tensor) -> None:
        """Refits grow rare, so now and then look whether a feature has begun to vary, or moved."""
        self.envelope.watch(x)
        rounds = self.rounds + len(x)
        if (rows := rounds - self._last_look.item()) < ROUNDS_BETWEEN_LOOKS or not self.rounds:
            return
        write(self._last_look, rounds)
        if self.envelope.outgrown(rows):
            records = torch.cat([holding.records for holding in self._holdings()])
            latest = records[records[:, ROUND].argsort()[-MOST_ROWS // 4 :], ROW][:, X]
            self.envelope.set(self.envelope.bounds().widened(Bounds.of(torch.cat([latest, x]))))
        scale = self.featurizer.moments().scale
        if self.linear.outgrown(scale):
            self._refit_together(self._holdings())
        self._refit_curves({arm: self._holding(arm) for arm in self.head.outgrown(scale)})

    def _refit_what_is_due(self, arm: NDArray[np.int64], rewards_grew: bool) -> None:
        due = self.schedule.count(arm)
        if rewards_grew or self.rounds >= self._next_refit:
            holdings = self._holdings()
            fitted = self._fitted(holdings)
            if all(holding.complete for holding in holdings):
                self._measure_features(holdings)
                write(self._last_look, self.rounds)
            self._refit_together(holdings, fitted, due=due)
        else:
            self._refit_curves({one: self._holding(one) for one in due})

    def _forget(self, factor: float) -> None:
        fits = self.linear, self.surface, self.head, self.guard
        for component in (self.featurizer, *fits, self.schedule, self.ledger, self.rewards):
            component.forget(factor)

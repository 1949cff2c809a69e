"""The default composition: a regression that the arms share, and for each a guarded curve."""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled import rounds as kernels
from ksieb_torch.compiled import state as compiled
from ksieb_torch.compiled.box import Box
from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.bounds import MOST_ROWS, ROUNDS_BETWEEN_LOOKS, Bounds
from ksieb_torch.functional.laws import Scores
from ksieb_torch.functional.layout import (
    GIVEN,
    JUST_Y,
    ONE,
    POSITION,
    ROUND,
    ROW,
    WEIGHT,
    X,
    Y,
    as_row,
)
from ksieb_torch.functional.single_index import LEVEL, N_LANDMARKS
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.inference.default_fit import DefaultFit
from ksieb_torch.inference.fit import Totals
from ksieb_torch.models.refits import Refits
from ksieb_torch.nn.blocks import blocks_by_arm, rank_within_arm
from ksieb_torch.nn.component import EVERY_ARM, Arms
from ksieb_torch.nn.held import as_records
from ksieb_torch.nn.journal import Placement, write

LARGEST_UNSHUFFLED = 64


def learning_order(n_rows: int) -> NDArray[np.int64]:
    """A log may be sorted, and the fits on its first rows, or its last, would mislead."""
    if n_rows <= LARGEST_UNSHUFFLED:
        return np.arange(n_rows)
    return np.random.default_rng(0).permutation(n_rows)


class DefaultModel(Refits):
    """What happens in every round, and when a refit is called for."""

    _lent: tuple[object, Box] | None = None

    def scores(self, x: Tensor) -> Scores:
        outlook = self._outlook()
        return Scores(outlook.value(x), outlook.spread)

    def arrays(self) -> Box | None:
        if not compiled.serves(self.device, self.rewards.family, self.head.kernel):
            return None
        if self._lent is None or self._lent[0] != (Placement.mark, self.rules):
            self._lent = (Placement.mark, self.rules), Box(self.lend(compiled.State))
        return self._lent[1]

    @property
    def pass_size(self) -> int:
        return max(WORKSPACE // (self.featurizer.n_features + N_LANDMARKS), 1024)

    @property
    def quiet_until(self) -> int:
        changes_family = self.rewards.family_after(np.empty(0)) is not self.rewards.family
        if changes_family or self.featurizer.score is not None:
            return 0
        return min(self._next_refit.item(), self.rounds + self.aging.rounds_to_tick(self.rounds))

    def fit(self) -> DefaultFit:
        arms, accounts = range(len(self.pulls)), self.ledger.accounts()
        gone = from_host(1.0 * (self.pulls > self.held.capacity), self.device)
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
            exposure=self.positions.errors(*self._position_priors(), gone),
        )

    def learn(self, batch: Batch) -> None:
        self.rewards.check(batch.reward)
        if self.featurizer.score is not None:
            self.featurizer(batch.x)  # A bad score is refused now, not at some later refit.
        first_round, n_positions = self.rounds, batch.position.max().item() + 1
        self.positions.make_room(
            len(self.pulls), n_positions, self.envelope.bounds().clip(batch.x[0])
        )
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
        rows, size = rows[learning_order(len(rows))], self.pass_size
        for start in range(0, len(rows), size):
            waiting = rows[start : start + size]
            while len(waiting):
                now = rank_within_arm(arm[waiting]) < self.schedule.room(self.pulls)[arm[waiting]]
                now &= now.cumsum() <= self.positions.room()
                yield waiting[now]
                waiting = waiting[~now]

    def _learn_pass(self, batch: Batch, rounds: NDArray[np.int64]) -> None:
        rewards_grew = self._record_rewards(batch)
        bounds = self.envelope.bounds()
        self.featurizer.learn(bounds.clip(batch.x), bounds.tameness(batch.x))
        self._watch_features(batch.x)

        weight = self.ledger.record(batch)
        records = as_records(batch, weight, rounds)
        self.held.append(records, batch.arm)
        fitted = self._fit_rows(batch, records, weight)
        if fitted is not None and self.exposure():
            bounds = self.envelope.bounds()
            clipped, tameness = batch._replace(x=bounds.clip(batch.x)), bounds.tameness(batch.x)
            self.positions.learn(clipped, self.rewards.scale(), fitted, tameness)
        self._refit_what_is_due(batch.arm, rewards_grew)

    def _fit_rows(
        self, batch: Batch, records: Tensor, weight: NDArray[np.float64]
    ) -> Tensor | None:
        """Returns what was predicted for each row beforehand, if the positions need that."""
        if state := self.arrays():
            arms = np.unique(batch.arm)
            touched = EVERY_ARM if len(arms) == len(self.pulls) else torch.from_numpy(arms)
            for component in (self.linear, self.surface, self.head, self.guard):
                component.expect_kernel(touched)
            return kernels.fit_rows(state, batch, weight)

        bounds, fitted = self.envelope.bounds(), None
        rows = as_row(bounds.clip(batch.x), self.rewards.scale().y(records[:, ROW][:, Y]))
        if self.exposure():
            fitted = self._own_fitted(from_host(batch.arm, self.device), rows[..., None])[:, 0]
        # In what the fits learn, ONE holds the row's tameness, which is zero for padding too.
        records[:, ROW], records[:, ONE] = rows, bounds.tameness(batch.x)
        for some, block in blocks_by_arm(records, batch.arm, len(self.pulls)):
            self._learn_block(some, block)
        return fitted

    def _learn_block(self, arms: Arms, block: Tensor) -> None:
        family, base, columns = self.rewards.family, self._base, block[..., ROW, :].clone()
        tameness, given, weight = (block[..., at, None, :] for at in (ONE, GIVEN, WEIGHT))
        shown = y = block[..., ROW, :][..., JUST_Y, :]
        columns[..., ONE, :], columns[..., Y, :] = 1.0, 0.0

        features = base.features(columns)
        plain, variance = base.predict(features, arms)
        fitted, has_curve, seen = plain, self.head.awake(arms), torch.ones_like(y)
        if has_curve:
            curved, curve = self.head.predict(arms, columns)
            curve = curve.clamp(*self.rewards.limits())
            fitted = torch.lerp(plain, curve, self.guard.trust(arms)[..., None])
        if exposure := self.exposure():
            exposure = exposure.at(block[..., POSITION, None, :].long())
            y, seen = exposure.as_if_first(y), family.information(fitted, exposure.factor)

        # All the fits learn one working response, taken at the policy's own prediction.
        precision, response = family.linearise(family.mode(fitted, variance * seen * given, y), y)
        precision = precision * seen * tameness
        root = (precision * given).sqrt_()

        def weighted(features: Tensor, root: Tensor) -> Tensor:
            features[..., JUST_Y, :] = response
            return features.mul_(root)

        base.learn(arms, weighted(features, root))
        if base is not self.linear:
            self.linear.learn(arms, weighted(self.linear.features(columns), root))
        if has_curve:
            anchored = curved[..., LEVEL, None, :].clone()
            all_held, root = bool(self.pulls.max() <= self.held.capacity), root * anchored
            curved = weighted(curved, (precision * weight).sqrt_() * anchored)
            self.head.learn(arms, curved, all_held=all_held)
            self.guard.observe(arms, root * (response - plain), root * (curve - plain))
        if family.two_valued:
            self.guard.score(arms, family.deviance(fitted, shown) * (tameness > 0))

    def _watch_features(self, x: Tensor) -> None:
        """Refits grow rare, so now and then look whether a feature has begun to vary, or moved."""
        self.envelope.watch(x)
        rounds = self.rounds + len(x)
        if (rows := rounds - self._last_look.item()) < ROUNDS_BETWEEN_LOOKS or not self.rounds:
            return
        write(self._last_look, rounds)
        if self.envelope.outgrown(rows):
            records = self.held.of(np.arange(len(self.pulls)))[0]
            latest = records[records[:, ROUND].argsort()[-MOST_ROWS // 4 :], ROW][:, X]
            self.envelope.set(self.envelope.bounds().widened(Bounds.of(torch.cat([latest, x]))))
        scale = self.featurizer.moments().scale
        if self.linear.outgrown(scale):
            self._refit_together([], measure=False, reread=True)
        self._refit_curves(self.head.outgrown(scale))

    def _refit_what_is_due(self, arm: NDArray[np.int64], rewards_grew: bool) -> None:
        due = self.schedule.count(arm)
        if self.positions.due:
            self.positions.refit(*self._position_priors())
        if rewards_grew or self.rounds >= self._next_refit:
            # Bounds are drawn from so many rows, and are no better for being drawn again.
            early = self._next_refit.item() <= 2 * MOST_ROWS
            self._refit_together(due, measure=rewards_grew or early)
        elif due:
            self._refit_curves(due)

    def _position_priors(self) -> tuple[Tensor, Tensor, float]:
        slope_precision = self.featurizer.moments().scale.square() / self.linear.slope_variance()
        return self.linear.noise(), slope_precision, self.rewards.spread()

    def _forget(self, factor: float) -> None:
        fits = self.linear, self.surface, self.head, self.guard, self.positions
        for component in (self.featurizer, *fits, self.schedule, self.ledger, self.rewards):
            component.forget(factor)

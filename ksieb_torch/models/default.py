"""The default model: ``mean = position factor · link⁻¹(level + effects(row) + stack(x))``."""

import sys
from collections.abc import Callable

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.batch import Batch
from ksieb_torch.data.columns import Column, Columns
from ksieb_torch.data.inputs import Score
from ksieb_torch.effects.effects import Effects
from ksieb_torch.effects.layout import layout_of
from ksieb_torch.effects.level import Level
from ksieb_torch.exploration.base import Standing
from ksieb_torch.functional.tensors import WORKSPACE, from_host, to_host
from ksieb_torch.history.features import ROUNDS_BETWEEN_CHECKS, FeatureStatistics
from ksieb_torch.history.forgetting import Forgetting
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import ReplayBuffer, record_width
from ksieb_torch.history.rewards import RANGE_GROWTH, RewardStatistics
from ksieb_torch.history.screen import Screen
from ksieb_torch.history.weights import WeightStatistics
from ksieb_torch.history.winsoriser import WILD_SHARE
from ksieb_torch.inference.confounding import HeldEffects
from ksieb_torch.inference.default_fit import DefaultFit
from ksieb_torch.inference.fit import Totals
from ksieb_torch.inference.health import LATEST_ROWS, Vitals
from ksieb_torch.models.allowance import Allowance
from ksieb_torch.models.base import Model, ModelOperations
from ksieb_torch.models.passes import passes
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.positions.estimator import PositionEstimator, RewardPrior
from ksieb_torch.stack.held import Replay
from ksieb_torch.stack.refit.plan import Refits
from ksieb_torch.stack.search import N_LANDMARKS
from ksieb_torch.stack.snapshot import Posterior, StackSnapshot, recentred
from ksieb_torch.stack.stack import Normal, Stack
from ksieb_torch.stack.standings import Standings


class DefaultModel(Model):
    def __init__(
        self,
        n_features: int,
        n_arms: int,
        *,
        held_rows: int,
        reward: str = "auto",
        kernel: str = "rbf",
        weight_power: float = 0.0,
        min_propensity: float = 0.0,
        optimism: float = 0.0,
        half_life: float | None = None,
        score: Score | None = None,
        columns: Columns | None = None,
        max_ids: int = 0,
    ) -> None:
        super().__init__()
        self.optimism = optimism
        widths = (columns.n_ids, columns.n_extra) if columns else ()
        self.history = History(
            FeatureStatistics(n_features, score),
            RewardStatistics(n_arms, reward),
            WeightStatistics(n_arms, weight_power, min_propensity),
            ReplayBuffer(n_arms, record_width(n_features), held_rows, *widths),
            Forgetting(half_life),
        )
        self.stack = Stack(n_features, n_arms, kernel, held_rows)
        self.positions = PositionEstimator(n_features)
        self.level = Level()
        self.standings = Standings(n_arms)
        self.screen = Screen(n_features, n_arms, *widths)
        self._rows_at_once = max(WORKSPACE // (n_features + N_LANDMARKS), 1024)
        if layout := layout_of(columns):
            self.effects = Effects(layout, max_ids)
            self._rows_at_once = min(self._rows_at_once, self.effects.rows_at_once)

    @property
    def rounds(self) -> int:
        return self.history.rounds + self.screen.n_passed

    @property
    def pulls(self) -> NDArray[np.int64]:
        return self.history.pulls + self.screen.passed

    @property
    def device(self) -> torch.device:
        return self.history.features.featurizer.device

    def round_counter(self) -> Callable[[], int]:
        learned = self.history.replay.counter()
        passed = self.screen.n_passed
        return (lambda: learned() + passed) if passed else learned

    @property
    def checks_features(self) -> bool:
        return self.history.features.featurizer.score is not None

    def check(self, batch: Batch) -> None:
        self.history.rewards.check(batch.reward)
        if self.checks_features:
            # A bad score is refused now, not at some later refit.
            self.history.features.featurizer(batch.x)

    def learn(self, batch: Batch, operations: ModelOperations) -> None:
        history = self.history
        screen = self.screen
        size = len(batch.arm)
        screen.spells.record(batch, len(self.pulls))
        if screen.is_spell(history, batch):
            self._pass_over(batch)
            return
        if spell := screen.spells.judge_opening(history.rounds + len(batch.arm)):
            batch = self._start_again(spell).then(batch)
        is_due = history.rounds + len(batch.arm) >= self.stack.schedule.refit_round
        if is_due or history.rewards.would_double_range(batch.reward):
            if screen.holds_a_wild_reward(history, batch):
                batch = self._start_again(0).then(batch)
            batch = screen.admitted(history, batch, self.rounds)
        if len(batch.arm):
            self._learn_in_passes(batch, operations)
            self.standings.note_batch_size(size)

    def goes_on_with_spell(self, batch: Batch) -> bool:
        return self.screen.goes_on_with_spell(self.history, batch)

    def _pass_over(self, batch: Batch) -> None:
        """Only ``health`` hears of these rows. The level had begun to follow those before them."""
        self.level.return_to_usual()
        self.history.recent.record_unpredicted(batch, self.rounds + np.arange(len(batch.arm)))
        self.screen.pass_over(np.bincount(batch.arm, minlength=len(self.pulls)))

    def _start_again(self, first_round: int) -> Batch:
        """Forget everything. Returns the held rows from that round on, to be learned again."""
        batch = self.history.held_since(first_round)
        again = np.bincount(batch.arm, minlength=len(self.pulls))
        self.screen.pass_over(self.history.pulls - again)
        device = self.device
        for part in (self.history, self.stack, self.positions, self.level, self.standings):
            part.reset(device)
        if self.effects:
            self.effects.reset(device)
        return batch

    def _learn_in_passes(self, batch: Batch, operations: ModelOperations) -> None:
        history = self.history
        forgetting = history.forgetting
        first_round = history.rounds
        usual_x = history.features.bounds().clip(batch.x[0])
        self.positions.make_room(len(self.pulls), batch.position.max().item() + 1, usual_x)
        jumped = self.level.may_have_jumped(batch.reward, history.rewards.spread())
        while (done := history.rounds - first_round) < len(batch.arm):
            size = min(len(batch.arm) - done, forgetting.rounds_to_tick(history.rounds))
            limits = self.stack.schedule, self.positions, self._rows_at_once
            for rows in passes(batch.arm[done : done + size], history, *limits, jumped):
                part = batch.part(done + rows)
                range_doubled = self._learn_pass(part, first_round + done + rows, operations)
                self._refit(part.arm, operations, range_doubled, len(batch.arm))
            if (kept := forgetting.advance(history.rounds)) < 1:
                self.forget(kept)
        self.level.note_rewards(batch.reward, history.rounds)

    def mend(self) -> None:
        if self.device.type != "meta":
            self._refits(ModelOperations()).mend()

    def _invariants(self) -> Invariants:
        yield "the positions are of its arms", self.positions.n_arms <= len(self.pulls)
        yield (
            "rows were shown at known positions",
            self.history.replay.fits_positions(self.positions.count),
        )
        # The longest wait, for a surface's next trial, is seven times the rounds.
        schedule = self.stack.schedule
        latest = max(schedule.refit_round, schedule.trial_round)
        yield "refits will come again", latest <= 8 * self.history.rounds + 8

    def _learn_pass(
        self, batch: Batch, rounds: NDArray[np.int64], operations: ModelOperations
    ) -> bool:
        """Returns whether the rewards' range has doubled."""
        history = self.history
        range_doubled = self._record_rewards(batch, operations)
        history.features.learn(batch.x)
        if history.check_for_drift(batch.x):
            self._refits(operations).after_drift()

        self._refit_effects_when_due(batch, range_doubled)
        offset = self._offset(batch)
        records = history.record(batch, rounds, offset)
        bias = self.positions.bias()
        predicted = operations.learn(self.stack, batch, records, history, bias)
        if self.effects:
            beside = Normal(predicted.mean + self.level.now(), predicted.variance)
            self.effects.learn(batch, beside, history, bias, operations.filter_rows)
        fitted = predicted.mean + offset
        self.positions.learn(batch, history, fitted)
        self._record_recent(batch, rounds + self.screen.n_passed, fitted)
        self.level.learn(records, predicted, history, bias)

        if self.positions.is_due:
            self.positions.schedule_refit()
            self.stack.attempt(lambda: self.positions.refit(self._reward_prior()))
        self.stack.schedule.count(batch.arm)
        return range_doubled

    def make_room(self, arm: NDArray[np.int64]) -> None:
        self.history.replay.make_room(arm)

    def takes_at_once(self, arm: NDArray[np.int64], reward: NDArray[np.float64]) -> bool:
        history = self.history
        schedule = self.stack.schedule
        room = schedule.rows_at_once(history.pulls, history.mass)
        if (np.bincount(arm, minlength=len(room)) > room).any():
            return False
        is_due = history.rounds + len(arm) >= schedule.refit_round
        return not is_due or self.screen.is_clear(history, reward)

    def refit_after(self, arm: NDArray[np.int64], operations: ModelOperations) -> None:
        self._refit(arm, operations, False, len(arm))

    def _refit(
        self,
        arm: NDArray[np.int64],
        operations: ModelOperations,
        range_doubled: bool,
        update_size: int,
    ) -> None:
        history = self.history
        due = self.stack.schedule.due(arm)
        refits = due or history.rounds >= self.stack.schedule.refit_round
        self._refits(operations).when_due(due, range_doubled, update_size)
        if refits:
            self.standings.check_when_due(self.stack, history, self.level.now())
        history.recent.note_failures(self.stack.failed_refits, self.rounds)

    def _offset(self, batch: Batch) -> Tensor:
        """What the level and the effects add to each row."""
        level = self.level.now().expand(len(batch.x))
        if not self.effects:
            return level
        return level + self.effects.snapshot().of_rows(batch.ids, batch.numbers).mean

    def _record_recent(self, batch: Batch, rounds: NDArray[np.int64], fitted: Tensor) -> None:
        """At the usual level, or a sudden fall would soon be predicted, and pass unnoticed."""
        scale = self.history.rewards.scale()
        y = scale.family.mean(fitted - self.level.surprise())
        if bias := self.positions.bias():
            y = bias.as_shown(y, from_host(batch.position, self.device))
        self.history.recent.record(batch, rounds, scale.origin + scale.span * y)

    def _refit_effects_when_due(self, batch: Batch, range_doubled: bool) -> None:
        if not self.effects:
            return
        due = self.effects.refit_round
        if not self.history.forgetting.is_on:
            # Two refits in one update cost far less than in two.
            due = min(due, self.stack.schedule.refit_round)
        if range_doubled or self.history.rounds + len(batch.arm) >= due:
            self.effects.refit(batch, self.history)

    def erase(self, column: Column, ids: Tensor) -> None:
        if self.effects:
            self.effects.erase(column, ids)
        self.history.erase(column.start, ids)
        self.screen.erase(column.start, ids)

    def _record_rewards(self, batch: Batch, operations: ModelOperations) -> bool:
        """Change family, if these rewards call for it. Returns whether their range has doubled."""
        rewards = self.history.rewards
        if rewards.family_after(batch.reward) is rewards.family:
            return rewards.record(batch.arm, batch.reward)
        before = self.stack.snapshot(self.history)
        values = rewards.range()
        held = Replay(self.history).completed(before, values)
        precision_before = rewards.typical_precision()
        rewards.record(batch.arm, batch.reward)
        if values[0] < values[1]:
            precision = rewards.typical_precision() / precision_before
            size = before.scale.span / rewards.scale().span / precision
            if self.effects:
                self.effects.change_family(precision, size)
            self.level.change_family(size)
            self.history.replay.scale_offsets(size)
            held = [one.with_scaled_offsets(size) for one in held]
        # Under two values, a choice that was not seen paid the lower one.
        scale = rewards.scale()
        unseen = (values[0] - scale.origin) / scale.span if before.scale.family.known_noise else 0.0
        self.positions.keep_only_factors(unseen)
        self.stack.stacking.set_deviance(rewards.null_deviance(self.device))
        if self.history.rounds:
            self._refits(operations).in_new_family(before, held)
        return True

    def _refits(self, operations: ModelOperations) -> Refits:
        bias = self.positions.bias()
        return Refits(self.stack, self.history, bias, operations, self.effects is not None)

    def _reward_prior(self) -> RewardPrior:
        line = self.stack.line
        rewards = self.history.rewards
        own, shared = line.prior_variances()
        return RewardPrior(
            is_least_squares=rewards.family.is_least_squares,
            noise=line.noise(),
            spread=rewards.spread(),
            features=self.history.features.moments(),
            own=own[:2],
            shared_slope=shared[1],
        )

    def allowance(self) -> Allowance:
        history = self.history
        rounds = history.rounds
        pulls = history.pulls
        rows = min(
            history.forgetting.rounds_to_tick(rounds),
            self.positions.rows_until_due(len(pulls)),
            self.effects.refit_round - rounds if self.effects else sys.maxsize,
        )
        # The first row sets the origins about which all sums are taken.
        most = 0 if history.rewards.family_is_outdated or not rounds else rounds + rows
        return Allowance(
            rounds=min(most, self.stack.due_round),
            pulls=pulls + self.stack.schedule.rows_until_due(pulls),
            # Effects are refitted before they learn a row.
            rounds_with_refit=0 if self.effects else most,
            rows_at_once=self._rows_at_once,
            positions=self.positions.count,
            new_rewards=history.rewards.have_many_values,
            range_growth=RANGE_GROWTH,
            changes=self.screen.spells.changes_until_judged,
            rounds_between_checks=ROUNDS_BETWEEN_CHECKS,
            wild_share=WILD_SHARE,
            feature_scale=np.minimum(
                self.stack.curves.scale_limits().min(0), self.stack.line.scale_limits()
            ),
        )

    def snapshot(self, *, explores: bool = False) -> Snapshot:
        posterior = self._posterior() if explores else None
        effects = self.effects.snapshot() if self.effects else None
        return Snapshot(self._stack_now(), self.positions.bias(), posterior, effects)

    def _stack_now(self) -> StackSnapshot:
        return self.stack.snapshot(self.history).raised(self.level.now())

    def _posterior(self) -> Posterior:
        posterior = self.stack.posterior(self.history, self.optimism).raised(self.level.now())
        return posterior._replace(standing=self.standing(), memory=self.history.forgetting.memory)

    def standing(self) -> Standing | None:
        return self.standings.now(self.history, self.screen.is_in_long_run(self.history))

    def snapshot_to_share(self) -> Snapshot:
        scale = self.history.features.moments().scale
        stack, posterior = recentred(self._stack_now(), self._posterior(), scale)
        effects = self.effects.snapshot(frozen=True) if self.effects else None
        return Snapshot(stack, self.positions.bias(), posterior, effects)

    def vitals(self) -> Vitals:
        history = self.history
        latest = history.replay.latest_numbers(LATEST_ROWS)
        return Vitals(
            history.recent.running_sums(),
            to_host(latest[:, : history.features.featurizer.n_features]),
            history.rewards.scale(),
            float(self.stack.base.noise()),
            history.rewards.spread(),
            self.stack.failed_refits,
            history.recent.has_just_failed(self.rounds),
            self.screen.spell(history),
            self.screen.wild_rewards(),
            float(self.level.now()),
        )

    def fit(self) -> DefaultFit:
        history = self.history
        stack = self.stack
        arms = range(len(self.pulls))
        evicts = from_host(1.0 * (history.pulls > history.replay.capacity), self.device)
        moments = history.features.moments()
        held_effects = None
        if self.effects:
            effects = self.effects.snapshot()
            held_effects = [HeldEffects.of(effects, history, arm) for arm in arms]
        return DefaultFit(
            Totals(history.rounds, history.pulls.tolist(), moments, history.weights.by_arm()),
            stack=stack.snapshot(history),
            line=stack.line.fit(),
            surface=stack.surface.fit() if stack.has_surface else None,
            line_directions=stack.line.directions(),
            curves=[stack.curves.fit_of(arm) if stack.curves.awake(arm) else None for arm in arms],
            held=[Replay(history).of_arm(arm) for arm in arms],
            prequential_gain=history.rewards.null_deviance(self.device) - stack.stacking.deviance(),
            unit=history.rewards.units(self.device)[1],
            position_bias=self.positions.bias(),
            bias_errors=self.positions.errors(self._reward_prior(), evicts),
            moved=Normal(self.level.now(), self.level.variance()),
            wild_rewards=self.screen.wild_rewards(),
            is_renumbered=self.screen.has_acted,
            held_effects=held_effects,
        )

"""A snapshot of the default model."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar

import torch
from torch import Tensor

from ksieb_torch.functional.layout import REGRESSORS, X, Y, as_row
from ksieb_torch.functional.moments import Moments, moments_from_sums, whitening
from ksieb_torch.functional.sphere import unit
from ksieb_torch.functional.tensors import upper_median
from ksieb_torch.history.fingerprints import FingerprintSample
from ksieb_torch.history.replay import Records
from ksieb_torch.history.screen import WildReward
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.confounding import HeldEffects, Line, omitted, past_levels
from ksieb_torch.inference.diagnostics import FitReport, level_warnings, wild_warning
from ksieb_torch.inference.direction import Cone, direction_cone, index_region, point_estimate
from ksieb_torch.inference.estimates import Estimates, simultaneous_band
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.fit_check import explained_share, misfit_score
from ksieb_torch.inference.posterior import PosteriorErrors
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.inference.sandwich import Sandwich
from ksieb_torch.inference.support import Support
from ksieb_torch.positions.bias import BiasErrors, PositionBias
from ksieb_torch.stack.anchor import CurveFit
from ksieb_torch.stack.held import HeldRows
from ksieb_torch.stack.hierarchy import HierarchicalFit
from ksieb_torch.stack.sample import Sample
from ksieb_torch.stack.search import INTERCEPT
from ksieb_torch.stack.snapshot import StackSnapshot
from ksieb_torch.stack.stack import Normal

FEWEST_ROWS = 32
"""With fewer, an arm's posterior is mostly what the other arms suggest, and is not reported."""

Part = TypeVar("Part")


def _once(compute: Callable[..., Part]) -> Callable[..., Part]:
    """Keep a method's results with the snapshot, so that they go when it does."""

    @wraps(compute)
    def remembered(fit: "DefaultFit", *arguments: int) -> Part:
        if (key := (compute, *arguments)) not in fit.computed:
            with torch.inference_mode(False):
                fit.computed[key] = compute(fit, *arguments)
        return fit.computed[key]

    return remembered


@dataclass(frozen=True, eq=False)
class DefaultFit(Fit):
    stack: StackSnapshot
    line: HierarchicalFit
    surface: HierarchicalFit | None
    line_directions: Tensor
    curves: list[CurveFit | None]
    held: list[HeldRows]
    prequential_gain: Tensor
    """``[L]``: the deviance that predictions of 0/1 rewards, made beforehand, saved on the mean."""
    unit: Tensor
    """The size of a fitted value."""
    position_bias: PositionBias | None
    bias_errors: BiasErrors | None
    moved: Normal
    """The level now, which ``stack`` and the other fits leave out."""
    wild_rewards: list[WildReward]
    is_renumbered: bool
    """Whether the held rows' rounds are not the policy's."""
    held_effects: list[HeldEffects] | None
    computed: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def index_region(self, confidence: Confidence, standardized: bool) -> IndexRegion:
        scale = self.totals.features.scale
        cones = []
        for arm in self.arms:
            if sandwich := self._for_direction(arm):
                level_of = partial(self.level, confidence, arm)
                constant = self._support(arm).constant
                prequential_gain = (
                    float(self.prequential_gain[arm]) if sandwich.known_noise else 0.0
                )
                cones.append(
                    direction_cone(
                        sandwich, scale, level_of, standardized, constant, prequential_gain
                    )
                )
            else:
                guess = self.line_directions[arm] * (scale if standardized else 1.0)
                cones.append(Cone.whole_sphere(unit(guess)))
        return index_region(cones)

    def direction(self, arm: int) -> Tensor:
        sandwich = self._sandwich(arm)
        return point_estimate(sandwich) if sandwich else unit(self.line_directions[arm])

    def link_estimates(self, arm: int, x: Tensor) -> Estimates:
        return self._for_now(self._along_link(arm, x))

    def _for_now(self, found: Estimates) -> Estimates:
        return found._replace(value=found.value + self.moved.mean, common=self.moved.variance)

    def _along_link(self, arm: int, x: Tensor) -> Estimates:
        fitted = self.stack.of_arm(arm).fitted(x, self.moved.mean)[0] - self.moved.mean
        if not (sandwich := self._sandwich(arm)):
            return Estimates.unknown(fitted)._replace(scale=self.stack.scale)
        found = sandwich.at(as_row(x).mT)
        if sandwich.known_noise and self.surface is None:
            # On few clicks a curve can fit far better than it predicts. It may then be off by as
            # much as it is overruled.
            found = found.with_error(fitted - found.value)
        return self._as_if_first(arm, x, found)._replace(scale=self.stack.scale)

    def estimates(
        self, x: Tensor, arms: list[int] | range, offsets: Normal | None = None
    ) -> list[Estimates]:
        predictions = self.stack.expected(x, self.moved.mean + (offsets.mean.mT if offsets else 0))
        clipped = self.stack.bounds.clip(x)
        wild = self.stack.bounds.robustness(x) < 1
        estimates = []
        for arm in arms:
            found = self._for_now(self._at(arm, clipped, wild))
            found = found._replace(prediction=predictions[:, arm])
            if offsets:
                variance = found.own_variance + offsets.variance[:, arm]
                if miscalibration := self._miscalibration(arm):
                    found = found.with_error(miscalibration.parts(offsets.mean[:, arm]))
                value = found.value + offsets.mean[:, arm]
                found = found._replace(value=value, own_variance=variance)
            estimates.append(found)
        return estimates

    def joint_region(self, arms: list[Estimates], confidence: Confidence) -> Region:
        return simultaneous_band(arms, self.levels(confidence))

    def report(self, arm: int) -> FitReport:
        accidents = [wild_warning(one) for one in self.wild_rewards if one.arm == arm]
        level, variance = map(float, self.moved)
        found = FitReport(warnings=(*accidents, *level_warnings(level, variance)), level=level)
        if not len(self.held[arm].kept):
            return found
        sample = self._sample(arm)
        family = self.stack.scale.family
        features = self.totals.features
        x = sample.columns[X].mT
        y = sample.columns[Y]
        sandwich = self._sandwich(arm)
        whole = explained_share(family.mean(self.stack.of_arm(arm).fitted(x, sample.offset)[0]), y)
        found = found._replace(explained=whole, surface=self.surface is not None)
        if not (sandwich and (curve := self.curves[arm])):
            return found
        z = (x - features.mean) @ whitening(features).matrix
        rows = sandwich.evenly_noisy()
        return found._replace(
            ridge=float(sandwich.ridge[0] / curve.gram[INTERCEPT, INTERCEPT]),
            misfit=misfit_score(z, rows[:, Y], rows[:, REGRESSORS]),
            explained_by_index=explained_share(family.mean(sandwich.fitted + sample.offset), y),
        )

    def least_eigenvalues(self) -> Tensor:
        sums = [
            as_row(self._sample(arm).columns[X].mT - self.line.design.centre) for arm in self.arms
        ]
        gram = torch.stack([rows.mT @ rows for rows in sums])
        return moments_from_sums(gram[:, REGRESSORS, REGRESSORS]).least_eigenvalue()

    def records(self, arm: int) -> tuple[Records, Tensor]:
        records, kept = self.held[arm][:2]
        order = records.round.argsort(stable=True)
        return records.at(order), (records.weight * kept)[order]

    def _at(self, arm: int, x: Tensor, wild: Tensor) -> Estimates:
        """From the richest fit in use, and with more variance where the arm has no rows."""
        sandwich = self._sandwich(arm)
        has_rows = self.held[arm].mass >= FEWEST_ROWS and len(self.held[arm].kept) > 0
        if has_rows and (self.surface or (self.stack.scale.family.known_noise and not sandwich)):
            found = self._as_if_first(arm, x, self._posterior_errors().at(arm, as_row(x).mT))
            unseen = wild
        elif sandwich:
            ignores = self._support(arm).differs(x, self._usual_row(arm), sandwich.anchor.ignored)
            found = self._along_link(arm, x)
            unseen = wild | ignores
        else:
            return self._along_link(arm, x)
        support = self._support(arm)
        found = found.with_error(self.unit * support.overreach(x))
        variance = found.own_variance.masked_fill(unseen | support.unseen(x), torch.inf)
        return found._replace(own_variance=variance, scale=self.stack.scale)

    def _as_if_first(self, arm: int, x: Tensor, found: Estimates) -> Estimates:
        return (
            found.with_error(self.bias_errors.at(arm, x, found.value))
            if self.bias_errors
            else found
        )

    def _memories(self, arm: int) -> float:
        return self.totals.pulls[arm] / max(self.held[arm].mass, 1.0)

    def _repeats(self, arm: int, fingerprints: FingerprintSample) -> bool:
        """Renumbered, a held row would be taken for a repeat of its own fingerprint."""
        known = fingerprints.rows[:0] if self.is_renumbered else fingerprints.rows
        return super()._repeats(arm, fingerprints._replace(rows=known))

    def _usual_row(self, arm: int) -> Tensor:
        return upper_median(self._sample(arm).columns[X])

    @_once
    def _sample(self, arm: int) -> Sample:
        return self.held[arm].sample(self.stack.bounds, self.stack.scale, self.position_bias)

    @_once
    def _sandwich(self, arm: int) -> Sandwich | None:
        """``None`` until the arm has been fitted to rewards that vary, or once all is forgotten."""
        curve = self.curves[arm]
        if not (
            curve
            and curve.anchor.reward_scale > 0
            and min(self.held[arm].mass, len(self.held[arm].kept)) > 1
        ):
            return None
        return Sandwich(curve, self._sample(arm), self.stack.scale.family)

    @_once
    def _for_direction(self, arm: int) -> Sandwich | None:
        """With the errors that are not a reward's, since the offsets make up for them there."""
        if not (sandwich := self._sandwich(arm)):
            return None
        if self.held_effects:
            meat = self.held_effects[arm].meat(sandwich.centred_rows(), sandwich.fitted)
            sandwich = sandwich.with_meat(meat)
        if self.moved.variance > 0:
            levels = past_levels(self.held[arm].records)
            sandwich = sandwich.with_meat(omitted(sandwich.centred_rows(), levels))
        return sandwich

    @_once
    def _miscalibration(self, arm: int) -> Line | None:
        """The held rows' residuals, against what the effects add to them now.

        An arm is chosen where its own numbers are good. Their weights and its intercept are learned
        apart, so each makes up for the other's error there, and not where it is not chosen.
        """
        if not self.held_effects or (added := self.held_effects[arm].whole) is None:
            return None
        sample = self._sample(arm)
        fitted = self.stack.of_arm(arm).fitted(sample.columns[X].mT, added + self.moved.mean)[0]
        precision, response = self.stack.scale.family.linearise(fitted, sample.columns[Y])
        found = Line.through(added, response - fitted, sample.weight * precision)
        # A level that moves has made up for the intercept, and the old rows are not at today's.
        return found._replace(intercept=found.intercept * (self.moved.variance == 0))

    @_once
    def _support(self, arm: int) -> Support:
        own = moments_from_sums(self.line.gram[arm, REGRESSORS, REGRESSORS])
        own = Moments(own.mean + self.line.design.centre, own.scale, own.correlation)
        return Support(own, self.totals.features, self._sample(arm).columns[X].mT)

    @_once
    def _posterior_errors(self) -> PosteriorErrors:
        overcount = self.unit.new_tensor([weights.overcount for weights in self.totals.arm_weights])
        return PosteriorErrors(self.surface or self.line, self.stack.scale.family, overcount)

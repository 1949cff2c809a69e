"""The stack's members, and how they learn a row together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.functional.families import ArmEvidence, Family, working_response
from ksieb_torch.functional.layout import JUST_Y, as_row
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.component import EVERY_ARM, Arms, Component
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import Result, add, tentatively
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.curves import Curves
from ksieb_torch.stack.design import SURFACE_LANDMARKS
from ksieb_torch.stack.first_look import FirstLook
from ksieb_torch.stack.regression import HierarchicalRegression
from ksieb_torch.stack.schedule import RefitSchedule
from ksieb_torch.stack.search import INTERCEPT
from ksieb_torch.stack.snapshot import Posterior, StackSnapshot
from ksieb_torch.stack.stacking import Stacking


class Normal(NamedTuple):
    mean: Tensor
    variance: Tensor


class _Labels(NamedTuple):
    """All that is known of some rows but ``x``. Padding has zeros, and so no weight."""

    y: Tensor
    y_if_first: Tensor
    position_factor: Tensor
    offset: Tensor
    robustness: Tensor
    sample_weight: Tensor
    weight: Tensor
    row_number: Tensor
    """From 1."""


class Stack(Component):
    """The *base* is the line, or the surface while that is awake. The curves have to beat it."""

    _failed_refits: NDArray[np.int64]

    def __init__(self, n_features: int, n_arms: int, kernel: str, capacity: int) -> None:
        super().__init__()
        self.line = HierarchicalRegression(n_features, n_arms)
        self.surface = HierarchicalRegression(n_features, n_arms, SURFACE_LANDMARKS)
        self.first_look = FirstLook(n_features, n_arms)
        self.curves = Curves(n_features, n_arms, kernel)
        self.stacking = Stacking(n_arms)
        self.schedule = RefitSchedule(n_features, n_arms, capacity)
        self._keep("failed_refits", np.zeros((), np.int64))

    @property
    def failed_refits(self) -> int:
        """How many refits have been thrown away."""
        return self._failed_refits.item()

    def attempt(self, refit: Callable[[], Result]) -> Result | None:
        """A refit that breaks down, or is not finite, is taken back and counted."""
        result = tentatively(refit, torch.linalg.LinAlgError, FloatingPointError)
        if result is None:
            add(self._failed_refits, 1)
        return result

    def arm_is_finite(self, arm: int) -> bool:
        return self.curves.is_finite(arm) and self.stacking.is_finite(arm)

    def discard(self, arms: list[int], null_deviance: Tensor) -> None:
        """Drop these arms' curves, as failed refits, and with them the credit for predicting."""
        deviance = self.stacking.deviance()
        for arm in arms:
            self.curves.reset_arm(arm)
            self.stacking.reset_arm(arm)
            deviance[arm] = null_deviance[arm]
        self.stacking.set_deviance(deviance)
        add(self._failed_refits, len(arms))

    @property
    def due_round(self) -> int:
        """From which an update brings a refit of all arms, or the next step of one."""
        return 0 if self.first_look.is_open else self.schedule.refit_round

    @property
    def has_surface(self) -> bool:
        return self.surface.awake

    @property
    def base(self) -> HierarchicalRegression:
        return self.surface if self.surface.awake else self.line

    def snapshot(self, history: History, arms: Arms = EVERY_ARM) -> StackSnapshot:
        return StackSnapshot(
            kernel=self.curves.kernel,
            scale=history.rewards.scale(),
            limits=history.rewards.limits(),
            bounds=history.features.bounds(),
            design=self.base.design(),
            coefficients=self.base.coefficients(arms),
            curves=self.curves.folded(arms),
            curve_weight=self.stacking.curve_weight(arms),
        )

    def posterior(self, history: History, optimism: float, arms: Arms = EVERY_ARM) -> Posterior:
        solver = self.base.solver.matrices(arms)
        totals = from_host(history.rewards.totals(), solver.device)
        evidence = ArmEvidence(self.base.noise(), self.base.between_arm_variance(), totals)
        return Posterior(solver, evidence, optimism, history.rewards.spread())

    def learn(
        self, records: Records, arm: NDArray[np.int64], history: History, bias: PositionBias | None
    ) -> Normal:
        """Returns what it predicted beforehand, without the offset, in variances of the noise."""
        bounds = history.features.bounds()
        y = history.rewards.scale().y(records.reward)
        shown = bias.at(records.position) if bias else PositionBias.none(y)
        labels = _Labels(
            y=y,
            y_if_first=shown.as_if_first(y),
            position_factor=shown.factor,
            offset=records.offset,
            robustness=bounds.robustness(records.x),
            sample_weight=records.sample_weight,
            weight=records.weight,
            row_number=torch.arange(1, len(y) + 1, dtype=y.dtype, device=y.device),
        )
        table = torch.cat([torch.stack(labels, 1), as_row(bounds.clip(records.x))], 1)
        predicted = y.new_zeros(2, 1 + len(y))
        for arms, block in blocks_by_arm(table, arm, len(history.pulls)):
            own = _Labels(*block[..., : len(labels), :].split(1, -2))
            before = self._learn_block(arms, block[..., len(labels) :, :], own, history)
            predicted[:, own.row_number.long()] = torch.stack(before)
        return Normal(*predicted[:, 1:])

    def note_rows_of(self, arms: Arms) -> None:
        """Tell the journal that a kernel is about to teach these arms."""
        curves = [self.curves] * self.curves.any_awake
        for member in {self.line, self.base, self.stacking, *curves}:
            member.note_online_state(arms)

    def _invariants(self) -> Invariants:
        is_looked_at = self.first_look.is_open
        yield "only a sleeping surface is looked at", not (is_looked_at and self.has_surface)

    def _learn_block(self, arms: Arms, columns: Tensor, rows: _Labels, history: History) -> Normal:
        """All members learn one working response, which is taken at the stack's own prediction."""
        family = history.rewards.family
        some = slice(arms, arms + 1) if isinstance(arms, int) else arms
        snapshot = self.snapshot(history, some)
        features = snapshot.design.features(columns)
        prediction = snapshot.predict(columns, rows.offset.flatten(-2), features)
        fitted, base, curve = (one.view_as(rows.y) for one in prediction)
        posterior = self.posterior(history, 0.0, some)
        leverage = posterior.leverage(features).view_as(rows.y)

        response, precision = working_response(
            family,
            rows.y_if_first,
            fitted,
            rows.offset,
            rows.position_factor,
            leverage * posterior.arms.noise * rows.sample_weight,
        )
        precision = precision * rows.robustness
        root = (precision * rows.sample_weight).sqrt_()
        self.base.learn(arms, _weighted(features, response, root))
        if self.has_surface:
            self.line.learn(arms, _weighted(self.line.features(columns), response, root))
        if self.curves.any_awake:
            features = self.curves.features(arms, columns)
            has_curve = features[..., INTERCEPT, None, :].clone()
            curve_root = (precision * rows.weight).sqrt_() * has_curve
            weighted = _weighted(features, response, curve_root)
            self.curves.learn(arms, weighted, all_held=history.replay.holds_all)
            root = root * has_curve
            self.stacking.learn(arms, root * (response - base), root * (curve - base))
        if family.known_noise:
            self._add_deviance(arms, family, fitted + rows.offset, rows)
        return Normal(fitted, leverage)

    def _add_deviance(self, arms: Arms, family: Family, fitted: Tensor, rows: _Labels) -> None:
        self.stacking.add_deviance(arms, family.deviance(fitted, rows.y) * (rows.robustness > 0))


def _weighted(features: Tensor, response: Tensor, root: Tensor) -> Tensor:
    """``root·[features, response]``, in place."""
    features[..., JUST_Y, :] = response
    return features.mul_(root)

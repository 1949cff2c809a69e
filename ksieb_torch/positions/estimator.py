"""What is known of the positions in a slate."""

import math
import sys
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.moments import PINNED
from ksieb_torch.functional.tensors import from_host, products
from ksieb_torch.history.history import History
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.journal import add, replace, write
from ksieb_torch.positions.bias import (
    EFFECTS,
    OF_POSITION,
    OWN,
    BiasErrors,
    BiasFit,
    PositionBias,
    bias_rows,
    fit_bias,
)

GROWTH = 0.25
LEAST_GAP = 64.0
KEPT_AT_REFIT = 0.8
"""Early rows were linearised at poor factors, and must come to count for little."""
LIFT_SPREADS = 3.0
LEAST_LOG = -5.0
MOST_LOG = 3.0


class RewardPrior(NamedTuple):
    """What the rest of the model knows of the rewards."""

    noise: Tensor
    slope_precision: Tensor
    spread: float


class PositionEstimator(Component):
    """Each position's factor, and sums over every row shown. It is empty until a slate comes."""

    _factor: Tensor
    _lift: Tensor
    _origin: Tensor
    _own: Tensor
    _cross: Tensor
    _used: Tensor
    """``[P, 2]``: the effects under which rows were learned, summed up to the last refit."""
    _counted: NDArray[np.float64]
    """The mass of those rows."""
    _mass: NDArray[np.float64]
    _wait: NDArray[np.float64]

    def __init__(self, n_features: int) -> None:
        super().__init__()
        size = n_features + 3
        self._keep("factor", zeros(0), holds_rows=True)
        self._keep("lift", zeros(0), holds_rows=True)
        self._keep("own", zeros(0, size, size), holds_rows=True, decay=1)
        self._keep("cross", zeros(0, EFFECTS, size + EFFECTS), holds_rows=True, decay=1)
        self._keep("origin", zeros(n_features))
        self._keep("used", zeros(0, EFFECTS), holds_rows=True, decay=1)
        self._keep("counted", np.zeros(()), decay=1)
        self._keep("mass", np.zeros(()), decay=1)
        self._keep("wait", np.array(LEAST_GAP))

    def bias(self) -> PositionBias | None:
        return PositionBias(self._factor.clone(), self._lift.clone()) if len(self._factor) else None

    def make_room(self, n_arms: int, n_positions: int, usual_x: Tensor) -> None:
        """For so many arms and positions. A single position needs none."""
        arms, positions = len(self._own), len(self._factor)
        more_arms = n_arms - arms
        more = max(n_positions - positions, 0)
        if positions + more < 2 or not (more or more_arms):
            return
        if not positions:
            write(self._origin, usual_x)
        with torch.inference_mode(False):
            cross = self._cross.reshape(arms, positions, *self._cross.shape[1:])
            cross = pad(cross, (0, 0, 0, 0, 0, more, 0, more_arms))
            replace(self, "_cross", cross.flatten(0, 1))
            replace(self, "_own", pad(self._own, (0, 0, 0, 0, 0, more_arms)))
            replace(self, "_factor", pad(self._factor, (0, more), value=1.0))
            replace(self, "_lift", pad(self._lift, (0, more)))
            replace(self, "_used", pad(self._used, (0, 0, 0, more)))

    @property
    def count(self) -> int:
        return max(len(self._factor), 1)

    def rows_until_due(self, n_arms: int) -> int:
        """None, if it has yet to make room for a new arm."""
        if not len(self._factor):
            return sys.maxsize
        return math.ceil(self._wait.item()) if len(self._own) == n_arms else 0

    def rows_at_once(self) -> int:
        """How many rows may come at once, so that few are learned under poor factors."""
        return int(max(self._mass.item(), LEAST_GAP)) if len(self._factor) else sys.maxsize

    def learn(self, batch: Batch, history: History, fitted: Tensor) -> None:
        """``fitted [B]`` was predicted for the first position, before these rows were learned."""
        if not (n_positions := len(self._factor)):
            return
        device = fitted.device
        bounds = history.features.bounds()
        scale = history.rewards.scale()
        shown = PositionBias(self._factor, self._lift).at(from_host(batch.position, device))
        x = bounds.clip(batch.x) - self._origin
        y = scale.y(from_host(batch.reward, device))
        weight = from_host(batch.sample_weight, device) * bounds.robustness(batch.x)
        rows = bias_rows(scale.family, shown, x, fitted, y, weight)
        for arms, columns in blocks_by_arm(rows[:, OWN], batch.arm, len(self._own)):
            add(self._own, products(columns), arms)
        cell = batch.arm * n_positions + batch.position
        for cells, columns in blocks_by_arm(rows, cell, len(self._cross)):
            add(self._cross, columns[..., OF_POSITION, :] @ columns.mT, cells)
        add(self._mass, len(rows))
        add(self._wait, -len(rows))

    @property
    def is_due(self) -> bool:
        return bool(self._wait <= 0)

    def refit(self, prior: RewardPrior) -> None:
        """One step of Fisher scoring, under a standard normal prior on each log factor."""
        write(self._wait, max(GROWTH * self._mass.item(), LEAST_GAP))
        add(self._used, (self._mass - self._counted).item() * self._effects())
        write(self._counted, self._mass)
        if not (fit := self._fit(prior)):
            return
        log, lift = pad(fit.effects.reshape(-1, EFFECTS), (0, 0, 1, 0)).unbind(1)
        sound = (log + lift).isfinite().all()
        now = self._factor.log()
        log = log.clamp(now - 1, now + 1).clamp(LEAST_LOG, MOST_LOG)
        write(self._factor, torch.where(sound, log.exp(), self._factor))
        write(self._lift, torch.where(sound, lift, self._lift))
        write(self._own, KEPT_AT_REFIT * self._own)
        write(self._cross, KEPT_AT_REFIT * self._cross)

    def errors(self, prior: RewardPrior, evicts: Tensor) -> BiasErrors | None:
        """An arm that ``evicts [L]`` keeps sums that were made under earlier effects."""
        if not (fit := self._fit(prior)):
            return None
        values, vectors = torch.linalg.eigh(fit.precision)
        sway = pad(fit.sway, (0, 0, 0, 0, 0, len(evicts) - len(fit.sway)))
        stale = (self._used - self._counted.item() * self._effects()) / max(self._mass.item(), 1.0)
        errors = (
            sway @ (vectors * (prior.noise / values.clamp(min=1e-12 * values[-1])).sqrt()),
            evicts[:, None, None] * sway @ stale[1:].reshape(-1, 1),
        )
        return BiasErrors(self._origin.clone(), torch.cat(errors, 2))

    def keep_only_factors(self, unseen: float) -> None:
        """For a new family in which a choice not seen pays ``unseen``."""
        write(self._lift, (1 - self._factor) * unseen)
        write(self._wait, LEAST_GAP)
        self.forget(0.0)

    def _effects(self) -> Tensor:
        return torch.stack([self._factor.log(), self._lift], 1)

    def _fit(self, rewards: RewardPrior) -> BiasFit | None:
        noise, slope_precision, spread = rewards
        if not (len(self._factor) and spread > 0 and noise > 0):
            return None
        slopes = torch.where(slope_precision > 0, noise * slope_precision, PINNED)
        ridge = torch.cat([noise.new_full((1,), 1e-9), slopes, noise[None]])
        prior = torch.stack([noise, noise / (LIFT_SPREADS * spread) ** 2])
        return fit_bias(self._own, self._cross.unflatten(0, (len(self._own), -1)), ridge, prior)

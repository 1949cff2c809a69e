"""What is known of the positions in a slate."""

import sys

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.data.batch import Batch
from ksieb_torch.functional.exposure import (
    EFFECTS,
    OF_POSITION,
    OWN,
    Exposure,
    ExposureErrors,
    ExposureFit,
    exposure_rows,
    fit_exposure,
)
from ksieb_torch.functional.families import RewardScale
from ksieb_torch.functional.hierarchy import PINNED
from ksieb_torch.functional.tensors import from_host, products
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.journal import add, replace, write
from ksieb_torch.nn.schedule import GROWTH

LEAST_GAP = 64.0
KEPT_AT_REFIT = 0.8
"""Early rows were linearised at poor factors, and must come to count for little."""
LIFT_SPREADS = 3.0
LEAST_LOG, MOST_LOG = -5.0, 3.0


class Positions(Component):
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
        self._keep("own", zeros(0, size, size), holds_rows=True)
        self._keep("cross", zeros(0, EFFECTS, size + EFFECTS), holds_rows=True)
        self._keep("origin", zeros(n_features))
        self._keep("used", zeros(0, EFFECTS), holds_rows=True)
        self._keep("counted", np.zeros(()))
        self._keep("mass", np.zeros(()))
        self._keep("wait", np.array(LEAST_GAP))

    def exposure(self) -> Exposure | None:
        return Exposure(self._factor.clone(), self._lift.clone()) if len(self._factor) else None

    def make_room(self, n_arms: int, n_positions: int, usual_x: Tensor) -> None:
        """For so many arms and positions. A single position needs none."""
        arms, positions = len(self._own), len(self._factor)
        more_arms, more = n_arms - arms, max(n_positions - positions, 0)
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

    def room(self) -> int:
        """How many rows may come at once, so that few are learned under poor factors."""
        return int(max(self._mass.item(), LEAST_GAP)) if len(self._factor) else sys.maxsize

    def learn(self, batch: Batch, scale: RewardScale, fitted: Tensor, tameness: Tensor) -> None:
        """``fitted [B]`` was predicted for the first position, before these rows were learned."""
        device, n_positions = fitted.device, len(self._factor)
        shown = Exposure(self._factor, self._lift).at(from_host(batch.position, device))
        y, weight = scale.y(from_host(batch.reward, device)), from_host(batch.weight, device)
        rows = exposure_rows(
            scale.family, shown, batch.x - self._origin, fitted, y, weight * tameness
        )
        for arms, columns in blocks_by_arm(rows[:, OWN], batch.arm, len(self._own)):
            add(self._own, products(columns), arms)
        cell = batch.arm * n_positions + batch.position
        for cells, columns in blocks_by_arm(rows, cell, len(self._cross)):
            add(self._cross, columns[..., OF_POSITION, :] @ columns.mT, cells)
        add(self._mass, len(rows))
        add(self._wait, -len(rows))

    @property
    def due(self) -> bool:
        return bool(self._wait <= 0)

    def refit(self, noise: Tensor, slope_precision: Tensor, spread: float) -> None:
        """One step of Fisher scoring, under a standard normal prior on each log factor."""
        write(self._wait, max(GROWTH * self._mass.item(), LEAST_GAP))
        add(self._used, (self._mass - self._counted).item() * self._effects())
        write(self._counted, self._mass)
        if not (fit := self._fit(noise, slope_precision, spread)):
            return
        log, lift = pad(fit.effects.reshape(-1, EFFECTS), (0, 0, 1, 0)).unbind(1)
        sound, now = (log + lift).isfinite().all(), self._factor.log()
        log = log.clamp(now - 1, now + 1).clamp(LEAST_LOG, MOST_LOG)
        write(self._factor, torch.where(sound, log.exp(), self._factor))
        write(self._lift, torch.where(sound, lift, self._lift))
        self._discount(KEPT_AT_REFIT)

    def errors(
        self, noise: Tensor, slope_precision: Tensor, spread: float, gone: Tensor
    ) -> ExposureErrors | None:
        """An arm whose rows are ``gone [L]`` keeps sums that were made under earlier effects."""
        if not (fit := self._fit(noise, slope_precision, spread)):
            return None
        values, vectors = torch.linalg.eigh(fit.precision)
        sway = pad(fit.sway, (0, 0, 0, 0, 0, len(gone) - len(fit.sway)))
        stale = (self._used - self._counted.item() * self._effects()) / max(self._mass.item(), 1.0)
        errors = (
            sway @ (vectors * (noise / values.clamp(min=1e-12 * values[-1])).sqrt()),
            gone[:, None, None] * sway @ stale[1:].reshape(-1, 1),
        )
        return ExposureErrors(self._origin.clone(), torch.cat(errors, 2))

    def start_again(self, unseen: float) -> None:
        """Keep only the factors, for a new family in which a choice not seen pays ``unseen``."""
        write(self._lift, (1 - self._factor) * unseen)
        write(self._wait, LEAST_GAP)
        self.forget(0.0)

    def forget(self, factor: float) -> None:
        for sums in (self._mass, self._counted, self._used):
            write(sums, factor * sums)
        self._discount(factor)

    def _effects(self) -> Tensor:
        return torch.stack([self._factor.log(), self._lift], 1)

    def _fit(self, noise: Tensor, slope_precision: Tensor, spread: float) -> ExposureFit | None:
        if not (len(self._factor) and spread > 0 and noise > 0):
            return None
        slopes = torch.where(slope_precision > 0, noise * slope_precision, PINNED)
        ridge = torch.cat([noise.new_full((1,), 1e-9), slopes, noise[None]])
        prior = torch.stack([noise, noise / (LIFT_SPREADS * spread) ** 2])
        return fit_exposure(self._own, self._cross.unflatten(0, (len(self._own), -1)), ridge, prior)

    def _discount(self, factor: float) -> None:
        write(self._own, factor * self._own)
        write(self._cross, factor * self._cross)

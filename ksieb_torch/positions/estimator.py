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
from ksieb_torch.functional.moments import PINNED, Moments
from ksieb_torch.functional.tensors import all_finite, from_host, products, require_finite
from ksieb_torch.history.history import History
from ksieb_torch.nn.blocks import blocks_by_arm
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, replace, write
from ksieb_torch.positions.arms import ArmPrior
from ksieb_torch.positions.bias import (
    EFFECTS,
    OF_POSITION,
    OWN,
    Bends,
    BiasErrors,
    PositionBias,
    bias_rows,
)
from ksieb_torch.positions.cells import Cells
from ksieb_torch.positions.fit import Likelihood, Posterior
from ksieb_torch.positions.prior import priors

GROWTH = 0.25
LEAST_GAP = 64.0
KEPT_AT_REFIT = 0.8
"""Early rows were linearised at poor factors, and must come to count for little."""
LEAST_LOG = -10.0
MOST_LOG = 3.0


class RewardPrior(NamedTuple):
    """What the rest of the model knows of the rewards."""

    is_least_squares: bool
    noise: Tensor
    spread: float
    features: Moments
    own: Tensor
    """``[2]``: the variance between arms of the intercept, and of a standardised slope."""
    shared_slope: Tensor

    def of_arms(self, origin: Tensor) -> ArmPrior:
        """On ``[1, x - origin, prediction]``. The common intercept is free."""
        scale = self.features.scale
        rows = pad(torch.where(scale > 0, scale, PINNED), (1, 0), value=1.0).diag()
        rows[0, 1:] = self.features.mean - origin
        own = torch.cat([self.own[:1], self.own[1].expand(len(scale))])
        shared = torch.cat([1e9 * self.noise[None], self.shared_slope.expand(len(scale))])
        own, shared = (rows.mT @ (rows / variance[:, None]) for variance in (own, shared))
        return ArmPrior(own, shared, 0 * own[0]).with_common(scale.new_ones(1, 1), mean=1.0)


class _Fit(NamedTuple):
    posterior: Posterior
    sway: Tensor
    bends: Bends | None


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

    @property
    def n_arms(self) -> int:
        return len(self._own)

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

    def schedule_refit(self) -> None:
        """Before a refit, whether or not that is kept."""
        write(self._wait, max(GROWTH * self._mass.item(), LEAST_GAP))
        add(self._used, (self._mass - self._counted).item() * self._effects())
        write(self._counted, self._mass)

    def refit(self, prior: RewardPrior) -> bool:
        """One step of Fisher scoring. Returns whether the rewards allowed one."""
        if not (fit := self._fit(prior, is_wary=False)):
            return False
        now = self._effects()
        move = pad(fit.posterior.effects, (0, 0, 1, 0)) - now
        require_finite(all_finite(move))
        allowed = (now[:, :1] + move[:, :1].clamp(-1, 1)).clamp(LEAST_LOG, MOST_LOG) - now[:, :1]
        share = torch.where(move[:, :1] != 0, allowed / move[:, :1], 1.0)
        log, lift = (now + share * move).unbind(1)
        own, cross = self._sums()
        if prior.is_least_squares:
            own, cross = Cells.of(own, cross, self._factor).at(log.exp()).sums()
        write(self._factor, log.exp())
        write(self._lift, lift)
        write(self._own, KEPT_AT_REFIT * own)
        write(self._cross, KEPT_AT_REFIT * cross.flatten(0, 1))
        return True

    def errors(self, prior: RewardPrior, evicts: Tensor) -> BiasErrors | None:
        """An arm that ``evicts [L]`` keeps sums that were made under earlier effects."""
        if not (fit := self._fit(prior, is_wary=True)):
            return None
        sway = pad(fit.sway, (0, 0, 0, 0, 0, len(evicts) - len(fit.sway)))
        stale = (self._used - self._counted.item() * self._effects()) / max(self._mass.item(), 1.0)
        loadings = fit.posterior.errors(sway.flatten(0, 1)).unflatten(0, sway.shape[:2])
        errors = loadings, evicts[:, None, None] * (sway @ stale[1:].reshape(-1, 1))
        return BiasErrors(self._origin.clone(), torch.cat(errors, 2), fit.bends)

    def keep_only_factors(self, unseen: float) -> None:
        """For a new family in which a choice not seen pays ``unseen``."""
        write(self._lift, (1 - self._factor) * unseen)
        write(self._wait, LEAST_GAP)
        self.forget(0.0)

    def _invariants(self) -> Invariants:
        count = len(self._factor)
        yield "each position has a lift", len(self._lift) == len(self._used) == count
        yield "there are sums if there are positions", bool(len(self._own)) == bool(count)
        yield "each arm has sums at each position", len(self._cross) == len(self._own) * count
        log = self._factor.log()
        yield "the factors are in range", (log > LEAST_LOG - 1e-9) & (log < MOST_LOG + 1e-9)
        yield "the first factor is 1", self._factor[:1] == 1
        yield "the mass is a number of rows", 0 <= self._mass <= 2**52 and abs(self._wait) <= 2**52

    def _effects(self) -> Tensor:
        return torch.stack([self._factor.log(), self._lift], 1)

    def _sums(self) -> tuple[Tensor, Tensor]:
        return self._own, self._cross.unflatten(0, (len(self._own), -1))

    def _fit(self, rewards: RewardPrior, *, is_wary: bool) -> _Fit | None:
        """A fit that ``is_wary`` is for errors, and allows for a link that bends."""
        noise = rewards.noise
        if not (len(self._factor) and rewards.spread > 0 and noise > 0):
            return None
        bias = PositionBias(self._factor, self._lift)
        arms = rewards.of_arms(self._origin)
        sums = self._sums()
        bends = None
        if rewards.is_least_squares and is_wary:
            cells, arms, bends = Cells.of(*sums, self._factor).linearised(bias, noise, arms)
            sums = cells.sums()
        likelihood = Likelihood.of(*sums, noise, arms)
        posterior = likelihood.best_posterior(
            priors(len(self._factor) - 1, noise.new_tensor(rewards.spread))
        )
        return _Fit(posterior, likelihood.sway, bends)

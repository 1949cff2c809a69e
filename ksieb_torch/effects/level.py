"""A level that moves for all arms alike: a trend, a jump, days and nights."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.history.history import History
from ksieb_torch.history.replay import Records
from ksieb_torch.nn.component import Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.positions.bias import PositionBias
from ksieb_torch.stack.stack import Normal

WINDOWS = (math.inf, 4096.0, 1024.0, 256.0, 64.0, 16.0, 1.0)
"""About how many rows each filter averages over. The first stands still, and the last jumps."""
SWITCH_RATE = 1e-4
"""The chance, in each row, that the level changes its pace."""
LEAST_BLOCK = 32
WAKING_EVIDENCE = 4.0
"""The log likelihood ratio, over a level that has never moved, at which it is first used."""
BIAS_IN_DEVIATIONS, BIAS_IN_LOGITS = 0.04, 0.15
"""A mean residual within this may be the model's own fault, and is no evidence of a move."""
COMMON_ERROR = 0.05
"""The share of a prediction's variance that is taken as common to the rows of a block."""
LEAST_STEP = 1e-9
MOST_LOGIT_DRIFT = 9.0
"""A variance, for one block."""
USUAL_ROWS = 2048.0
NOISE_DISCOUNT = 3.0
"""A row counts towards the noise by this power of its number, as early ones are ill predicted."""

LATEST_ROWS = 256.0
SURPRISE = 3.5

MEAN = 1
SCORE, PRECISION, SCORE_VARIANCE, SQUARED_SCORE, LEVERAGE = range(5)


def is_surprising(gap: float, rows: int, spread: float) -> bool:
    """Whether a large batch's mean reward is this far from the latest rows' by more than chance."""
    error = spread * math.sqrt(1 / rows + 1 / LATEST_ROWS)
    return rows > 2 * LEAST_BLOCK and abs(gap) > SURPRISE * error > 0


class _Observation(NamedTuple):
    residual: Tensor
    noise: Tensor
    judging_noise: Tensor
    """The variance by which the filters are compared."""
    drift: Tensor
    """The variance that each filter adds."""
    bias: Tensor


class Level(Component):
    """Local-level Kalman filters, one for each pace, on the mean residual of each block of rows.

    They are mixed as *interacting multiple models* (Blom and Bar-Shalom 1988). The level stays
    exactly zero until a CUSUM of their likelihood says that it has moved. Nothing here branches
    on a tensor, so a GPU is never waited for.
    """

    _now: Tensor
    _variance: Tensor
    _usual: Tensor
    _evidence: Tensor
    _filters: Tensor
    """Each one's chance, mean and variance."""
    _block: Tensor
    _block_rows: NDArray[np.int64]
    _noise: Tensor
    """Sums of squares within blocks, and of their weights."""
    _rows: NDArray[np.float64]
    _latest_reward: NDArray[np.float64]
    """A running mean."""

    def __init__(self) -> None:
        super().__init__()
        filters = zeros(3, len(WINDOWS))
        filters[0] = 1 / len(WINDOWS)
        for name in ("now", "variance", "usual", "evidence"):
            self._keep(name, zeros())
        self._keep("filters", filters)
        self._keep("block", zeros(LEVERAGE + 1))
        self._keep("block_rows", np.zeros((), np.int64))
        self._keep("noise", zeros(2))
        self._keep("rows", np.zeros(()), decay=1)
        self._keep("latest_reward", np.zeros(()))

    def now(self) -> Tensor:
        """On the scale of fitted values."""
        return self._now.clone()

    def variance(self) -> Tensor:
        """Of the error in :meth:`now`."""
        return self._variance.clone()

    def surprise(self) -> Tensor:
        """How far it is from where it has been over the last few thousand rows."""
        return self._now - self._usual

    def may_have_jumped(self, reward: NDArray[np.float64], spread: float) -> bool:
        """If so, it should learn a few of these rows before the stack learns them all."""
        return is_surprising(float(reward.mean() - self._latest_reward), len(reward), spread)

    def note_rewards(self, reward: NDArray[np.float64], rounds: int) -> None:
        """``rounds`` counts them too."""
        share = min(len(reward) / min(rounds, LATEST_ROWS), 1.0)
        add(self._latest_reward, share * (reward.mean() - self._latest_reward))

    def learn(
        self, records: Records, predicted: Normal, history: History, bias: PositionBias | None
    ) -> None:
        """``predicted`` is the stack's, with its variance over the noise's."""
        scale = history.rewards.scale()
        family = scale.family
        y = scale.y(records.reward)
        shown = bias.at(records.position) if bias else PositionBias.none(y)
        fitted = predicted.mean + records.offset
        leverage = predicted.variance
        seen = family.information(fitted, shown.factor)
        precision, response = family.linearise(fitted, shown.as_if_first(y))
        precision = precision * seen
        weight = records.sample_weight * history.features.bounds().robustness(records.x)
        precision = weight * precision / (1 + leverage * precision)
        score = precision * (response - fitted)
        terms = score, precision, precision * weight, score.square(), precision * leverage
        add(self._block, torch.stack(terms).sum(1))
        add(self._block_rows, len(y))
        if (rows := self._block_rows.item()) >= LEAST_BLOCK:
            add(self._rows, rows)
            self._filter(rows, self._observation(rows, family.known_noise))
            write(self._block, 0.0)
            write(self._block_rows, 0)

    def return_to_usual(self) -> None:
        add(self._filters, -self.surprise(), MEAN)
        write(self._now, self._usual)

    def change_family(self, size: float) -> None:
        """A fitted value is now ``size`` times what it was."""
        for state in (self._now, self._usual):
            write(state, size * state)
        write(self._variance, size**2 * self._variance)
        write(self._filters, self._filters * self._filters.new_tensor([[1], [size], [size**2]]))
        for blank in (self._block, self._block_rows, self._noise):
            write(blank, 0)

    def _observation(self, rows: int, known_noise: bool) -> _Observation:
        score, precision, score_variance, squares, leverage = self._block
        if known_noise:
            # Newton's step is to a logit as a ratio of rates is to its log.
            step = (score / precision).abs().clamp(min=LEAST_STEP)
            steeper = step / step.log1p()
            residual = score / precision / steeper
            noise = torch.ones_like(score)
            variance = judging = score_variance / precision.square() / steeper
        else:
            within = (squares - score.square() / rows).clamp(min=0)
            kept = (1 - rows / self._rows.item()) ** NOISE_DISCOUNT
            write(self._noise, kept * self._noise + torch.stack([within, score_variance]))
            residual = score / precision
            noise = self._noise[0] / self._noise[1]
            variance = noise * score_variance / precision.square()
            # A large order is no jump. Yet it must pull the level as hard as any other reward.
            judging = variance.maximum(within / precision.square())
        drift = variance * (rows / variance.new_tensor(WINDOWS)).square()
        if known_noise:
            drift = drift.clamp(max=MOST_LOGIT_DRIFT)
        # While the arms are hardly known, their errors are all that a block's mean shows.
        leverage = leverage / precision
        common = noise * leverage * (COMMON_ERROR + leverage)
        bias = BIAS_IN_LOGITS if known_noise else BIAS_IN_DEVIATIONS
        return _Observation(
            residual, variance + common, judging + common, drift, bias * noise.sqrt()
        )

    def _filter(self, rows: int, observation: _Observation) -> None:
        residual, noise, judging, drift, bias = observation
        chance, mean, variance = self._filters
        overall_mean, overall_variance = _moments(chance, mean, variance)
        switches = -math.expm1(-SWITCH_RATE * rows)
        chance = (1 - switches) * chance + switches / len(WINDOWS)
        new = switches / len(WINDOWS) / chance
        apart = (1 - new) * (mean - overall_mean).square()
        variance = (1 - new) * variance + new * (overall_variance + apart) + drift
        mean = mean + new * (overall_mean - mean)

        observed = self._now + residual
        unexplained = observed - overall_mean.clamp(-bias, bias)
        error = observed - mean
        spread = variance + judging
        log_ratio = (unexplained.square() / judging - error.square() / spread) / 2
        log_ratio += chance.log() - (spread / judging).log() / 2
        gain = variance / (variance + noise)
        filters = torch.stack([log_ratio.softmax(0), mean + gain * error, gain * noise])

        # Rewards that have never varied have no noise to judge by.
        is_sound = filters.isfinite().all()
        was_awake = self._evidence >= WAKING_EVIDENCE
        evidence = (self._evidence + log_ratio.logsumexp(0)).clamp(0, WAKING_EVIDENCE)
        write(self._evidence, evidence.where(is_sound & ~was_awake, self._evidence))
        write(self._filters, filters.where(is_sound, self._filters))
        is_awake = self._evidence >= WAKING_EVIDENCE
        for state, value in zip((self._now, self._variance), _moments(*self._filters), strict=True):
            write(state, value.where(is_awake, 0.0))
        add(self._usual, -math.expm1(-rows / USUAL_ROWS) * self.surprise())

    def _invariants(self) -> Invariants:
        chance, _, variance = self._filters
        yield "the filters' chances add up to 1", (chance >= 0) & ((chance.sum() - 1).abs() < 1e-6)
        yield "variances are at least 0", torch.cat([variance, self._variance[None]]) >= 0
        yield "sums of squares are at least 0", torch.cat([self._block[1:], self._noise]) >= 0
        yield "its rows are counts", self._rows >= 0 and self._block_rows < LEAST_BLOCK


def _moments(chance: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Of a mixture."""
    overall = chance @ mean
    return overall, chance @ (variance + (mean - overall).square())

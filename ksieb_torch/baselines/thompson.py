"""The chance that each arm's draw from a normal posterior is the largest."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ksieb_torch.exploration.base import Scores, Slates

NODES = 96
REACH = 6.0
"""No draw is taken to fall more deviations than this from its mean."""
NEAREST = 0.5


@dataclass(frozen=True)
class Thompson:
    """``P(a) = ∫ f_a(t) · Π F_b(t) dt`` over the other arms ``b``, by the trapezoid rule.

    The arm is drawn from the result. So a propensity is exactly that of the draw, and the draw is
    Thompson's but for the rule's error.
    """

    def probs(self, scores: Scores, mask: Tensor, epsilon: float, rounds: int) -> Tensor:
        mean = scores.mean.masked_fill(mask == 0, -math.inf)
        deviation = scores.variance.sqrt()
        floor = (mean - REACH * deviation).amax(-1, keepdim=True)
        span = (mean + REACH * deviation).amax(-1, keepdim=True) - floor
        # Every arm that may win begins below the floor, so it lies at most 12 of its own deviations
        # above. Nodes whose distances from there grow in proportion resolve wide and narrow alike.
        may_win = mean + REACH * deviation >= floor
        nearest = NEAREST * deviation.masked_fill(~may_win, math.inf).amin(-1, keepdim=True)
        steps = torch.linspace(0, 1, NODES, dtype=mean.dtype, device=mean.device)
        distance = nearest * (steps * (span / nearest).log()).exp()
        z = ((floor - mean)[..., None] + distance[..., None, :]) / (deviation[..., None] * 2**0.5)
        below = z.neg().erfc_().mul_(0.5)
        all_below = below.prod(-2) * distance
        density = z.square_().neg_().exp_().div_(below)
        chances = (density @ all_below[..., None])[..., 0] / deviation
        return chances / chances.sum(-1, keepdim=True)

    def slates(self, scores: Scores, mask: Tensor, k: int, epsilon: float, rounds: int) -> Slates:
        raise NotImplementedError("the baselines choose one arm at a time")

"""The exact median distance between points on a line, without listing all the pairs."""

from bisect import bisect
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.checks import Check, wait

LEAST_LISTED = 192
FEWEST_STEPS = 2
ROWS_FOR_MORE_STEPS = 250, 2500, 25_000
SAMPLED = 48
MEDIAN_IN_QUARTILE_RANGES = 0.707
PAIRS_IN_A_LOG_UNIT = 0.43
"""Both hold for normal points, and only start the search."""


class _Bound(NamedTuple):
    distance: Tensor
    pairs: Tensor
    """How many pairs lie within it."""
    ends: Tensor
    """For each point, the place after its last partner."""

    def where(self, chosen: Tensor, other: "_Bound") -> "_Bound":
        return _Bound(*(torch.where(chosen, *both) for both in zip(self, other, strict=True)))


def median_bandwidth(u: Tensor, check: Check = wait) -> Tensor:
    """Where most of the sorted points share one value, the median is zero and gives no scale."""
    median = median_distance(u, check)
    spread = (u - u.mean(-1, keepdim=True)).square().mean(-1, keepdim=True).sqrt()
    varies = (u[..., :1] < u[..., -1:]) & (spread > 0)
    return torch.where(median > 0, median, torch.where(varies, spread, 1.0))


def median_distance(u: Tensor, check: Check = wait) -> Tensor:
    """The lower median ``[..., 1]`` of ``|u_i - u_j|`` over pairs, for sorted ``u [..., n]``.

    A few Newton steps on the count of pairs close in on it, and the pairs that are left between
    the bounds are listed. Where too many are left, as with ties, bisection goes on.
    """
    n = u.shape[-1]
    zero = torch.zeros_like(u[..., :1])
    if n < 2:
        return zero
    n_pairs = n * (n - 1) // 2
    rank = (n_pairs + 1) // 2
    room = min(LEAST_LISTED + n // 8, n_pairs)
    after = torch.arange(1, n + 1, device=u.device).expand_as(u)
    low = _Bound(zero, zero, after)
    high = _Bound(2 * (u[..., -1:] - u[..., :1]), zero + n_pairs, torch.full_like(after, n))

    def probe(distance: Tensor) -> _Bound:
        nonlocal low, high
        ends = torch.searchsorted(u, u + distance, right=True)
        bound = _Bound(distance, (ends.sum(-1, keepdim=True) - n_pairs - n).to(u.dtype), ends)
        reaches = bound.pairs >= rank
        low = low.where(reaches, bound)
        high = bound.where(reaches, high)
        return bound

    if n_pairs > room:
        last = probe(_first_guess(u, rank))
        step = last.distance / (PAIRS_IN_A_LOG_UNIT * n_pairs)
        for _ in range(FEWEST_STEPS + bisect(ROWS_FOR_MORE_STEPS, n)):
            # It aims a little past the median, on the side where the bound is still far.
            aim = rank + (room / 5) * (low.pairs + high.pairs - 2 * rank + 0.5).sign()
            guess = last.distance + (aim - last.pairs) * step
            inside = (guess > low.distance) & (guess < high.distance)
            share = ((aim - low.pairs) / (high.pairs - low.pairs)).clamp(0, 1)
            new = probe(torch.where(inside, guess, low.distance.lerp(high.distance, share)))
            moved = (new.distance - last.distance).abs()
            step = (moved + 8 * step) / ((new.pairs - last.pairs).abs() + 8)
            last = new
        for attempt in count():
            are_equal = high.distance - low.distance <= 1e-15 * high.distance
            if check((high.pairs - low.pairs <= room) | are_equal):
                break
            probe((low.distance + high.distance) / 2 if attempt else zero)

    listed = _distances_between(u, low.ends, high.ends, room).sort().values
    return listed.gather(-1, (rank - 1 - low.pairs).clamp(max=room - 1).long())


def _first_guess(u: Tensor, rank: int) -> Tensor:
    """Newton steps on the partners of a few evenly spaced points, which cost far less than all."""
    n = u.shape[-1]
    guess = MEDIAN_IN_QUARTILE_RANGES * (u[..., 3 * n // 4, None] - u[..., n // 4, None])
    places = (2 * torch.arange(SAMPLED, device=u.device) + 1) * n // (2 * SAMPLED)
    sample = u.index_select(-1, places)
    for _ in range(2):
        partners = torch.searchsorted(u, sample + guess) - places - 0.5
        share = partners.to(u.dtype).mean(-1, keepdim=True) * (n / (2 * rank))
        guess = guess * ((0.5 - share) / PAIRS_IN_A_LOG_UNIT).exp()
    return guess


def _distances_between(u: Tensor, starts: Tensor, ends: Tensor, room: int) -> Tensor:
    """The first ``room`` distances from point ``i`` to those in ``starts[i]:ends[i]``, padded."""
    last = u.shape[-1] - 1
    totals = (ends - starts).cumsum(-1)
    place = torch.arange(room, device=u.device).expand(*u.shape[:-1], room).contiguous()
    first = torch.searchsorted(totals, place, right=True).clamp(max=last)
    second = (place + ends.gather(-1, first) - totals.gather(-1, first)).clamp(max=last)
    distances = u.gather(-1, second) - u.gather(-1, first)
    return distances.masked_fill(place >= totals[..., -1:], torch.inf)

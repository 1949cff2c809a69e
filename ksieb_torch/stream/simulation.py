"""The paper's simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.inputs import (
    Values,
    as_float64,
    as_points,
    as_rows,
    check_context,
    check_count,
    check_number,
)

BLOCK = 1024
"""Rows are drawn this many at a time, each block from its own seed, so any round is at hand."""
CPU = torch.device("cpu")


def _paper_links(u: Tensor) -> Tensor:
    sign = 1 - 2 * (torch.arange(u.shape[-1], device=u.device) % 2).to(u.dtype)
    return 0.5 + sign * (0.1 + 0.4 * u.tanh())


def _common_link(u: Tensor) -> Tensor:
    return 0.6 + 0.4 * u.tanh()


LINKS = {"paper": _paper_links, "common": _common_link}


class _Rows(NamedTuple):
    x: Tensor
    expected: Tensor
    rewards: Tensor


class Simulation:
    """Standard normal contexts; arm ``i`` pays ``g_i(x·β_i)`` plus Gaussian noise. It never ends.

    Args:
        n_features: The width of ``x``.
        noise: The noise's standard deviation.
        seed: Fixes every row, however the rounds are batched, and the directions if none are given.
        link: ``"paper"`` gives the arms ``0.6 + 0.4·tanh(u)`` and ``0.4 - 0.4·tanh(u)`` in turn,
            and ``"common"`` gives each the first. A function takes indices ``[B, L]`` to means.
        directions: ``[L, d]``; rows are scaled to unit length. By default they are drawn as in the
            paper: uniformly, with a positive first coordinate.
        n_arms: The number of arms.

    >>> simulation = Simulation(n_features=2, directions=[[3, 4], [0, 1]])
    >>> simulation.directions.tolist()
    [[0.6, 0.8], [0.0, 1.0]]
    >>> simulation.means([0, 0]).tolist()
    [0.6, 0.4]
    """

    def __init__(
        self,
        n_features: int = 5,
        noise: float = 0.1,
        seed: int = 0,
        link: str | Callable[[Tensor], Tensor] = "paper",
        directions: Values | None = None,
        n_arms: int = 2,
    ) -> None:
        self.n_features = check_count("n_features", n_features, 1)
        self.n_arms = check_count("n_arms", n_arms, 2)
        self.noise = check_number("noise", noise, 0)
        self.seed = check_count("seed", seed, 0)
        if not callable(link) and link not in LINKS:
            raise ValueError(f"link must be 'paper', 'common' or a function; got {link!r}")
        self._link = link if callable(link) else LINKS[link]
        if directions is None:
            directions = self._generator(0).standard_normal((n_arms, n_features))
            directions[:, 0] = np.abs(directions[:, 0])
        self.directions = _unit_rows(directions, [n_arms, n_features])
        self._cached = 0, self._draw(0)

    def links(self, u: Values) -> Tensor:
        """Each arm's true link ``[G, L]`` at ``u [G]`` or ``u [G, L]``."""
        points = as_points(u, self.n_arms, CPU)
        means = as_float64("the link's result", self._link(points), CPU)
        if means.shape != points.shape:
            raise ValueError(
                f"link must keep its input's shape, {list(points.shape)}; got {list(means.shape)}"
            )
        return means

    def means(self, x: Values) -> Tensor:
        """Each arm's true mean reward ``[B, L]`` at ``x [B, d]``."""
        rows, single = as_rows("x", x, self.n_features, CPU)
        means = self.links(rows @ self.directions.mT)
        return means[0] if single else means

    def contexts(self, rounds: slice) -> Tensor:
        return self._column("x", rounds).clone()

    def expected_rewards(self, rounds: slice) -> Tensor:
        return self._column("expected", rounds).clone()

    def rewards(self, rounds: slice, arm: Tensor) -> Tensor:
        return self._column("rewards", rounds).gather(1, arm.cpu().reshape(-1, 1)).view(-1)

    def _column(self, name: str, rounds: slice) -> Tensor:
        start, stop = rounds.start or 0, rounds.stop
        if stop is None or not 0 <= start <= stop or rounds.step not in (None, 1):
            raise ValueError(f"rounds must be slice(start, stop), 0 ≤ start ≤ stop; got {rounds}")
        parts = []
        for block in range(start // BLOCK, max(stop - 1, start) // BLOCK + 1):
            cached = self._cached
            if cached[0] != block:
                cached = self._cached = block, self._draw(block)
            first = block * BLOCK
            parts.append(getattr(cached[1], name)[max(start - first, 0) : stop - first])
        return parts[0] if len(parts) == 1 else torch.cat(parts)

    def _draw(self, block: int) -> _Rows:
        generator = self._generator(1 + block)
        x = torch.from_numpy(generator.standard_normal((BLOCK, self.n_features)))
        noise = torch.from_numpy(generator.standard_normal((BLOCK, 1)))
        expected = self.means(x)
        return _Rows(x, expected, expected + self.noise * noise)

    def _generator(self, key: int) -> np.random.Generator:
        # A spawn key keeps these draws apart from those of a policy with the same seed.
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(key,)))


def _unit_rows(directions: Values, shape: list[int]) -> Tensor:
    rows = as_float64("directions", directions, CPU).detach()
    if list(rows.shape) != shape:
        raise ValueError(
            f"directions must have shape [n_arms, n_features] = {shape}; got {list(rows.shape)}"
        )
    check_context(rows, name="directions")
    lengths = rows.norm(dim=1, keepdim=True)
    if not lengths.all():
        raise ValueError(f"directions must not be zero; row {int(lengths.argmin())} is")
    return rows / lengths

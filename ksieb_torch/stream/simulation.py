"""The paper's simulation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.inputs import (
    Values,
    as_float64,
    as_points,
    as_rows,
    check_context,
    check_count,
    check_number,
)
from ksieb_torch.functional.tensors import to_host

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
    """Whole blocks, in NumPy, where a small slice costs a fraction of what it does in torch."""

    x: NDArray[np.float64]
    expected: NDArray[np.float64]
    rewards: NDArray[np.float64]


class Simulation:
    """Standard normal contexts; arm ``i`` pays ``g_i(x·β_i)`` on average. It never ends.

    ``β_i`` is the arm's direction, ``x·β_i`` its index, and the curve ``g_i`` its link.

    Args:
        n_features: The width ``d`` of ``x``.
        noise: The standard deviation of the Gaussian noise on a real reward.
        seed: Fixes every row, however the rounds are batched, and the directions if none are given.
        link: ``"paper"`` gives the arms ``0.6 + 0.4·tanh(u)`` and ``0.4 - 0.4·tanh(u)`` in turn,
            and ``"common"`` gives each the first. A function takes indices ``[B, L]`` to means.
        directions: ``[L, d]``; rows are scaled to unit length. By default they are drawn as in the
            paper: uniformly, with a positive first coordinate.
        n_arms: The number ``L`` of arms.
        reward: ``"real"``, or ``"binary"``, which pays 1 with the chance ``g_i(x·β_i)``, or else 0.
        correlation: Between every two features: below 1, and above ``-1/(d - 1)``.

    Raises:
        ValueError: If a number is out of range, the link or the reward is unknown, ``directions``
            has another shape or a row of zeros, or a binary reward's link leaves 0 to 1.

    >>> Simulation(n_features=2, directions=[[3, 4], [0, 1]]).directions.tolist()
    [[0.6, 0.8], [0.0, 1.0]]
    """

    reward = "real"
    correlation = 0.0

    def __init__(
        self,
        n_features: int = 5,
        noise: float = 0.1,
        seed: int = 0,
        link: str | Callable[[Tensor], Tensor] = "paper",
        directions: Values | None = None,
        n_arms: int = 2,
        *,
        reward: str = "real",
        correlation: float = 0.0,
    ) -> None:
        self.n_features = check_count("n_features", n_features, 1)
        self.n_arms = check_count("n_arms", n_arms, 2)
        self.noise = check_number("noise", noise, 0)
        self.seed = check_count("seed", seed, 0)
        if reward not in ("real", "binary"):
            raise ValueError(f"reward must be 'real' or 'binary'; got {reward!r}")
        self.reward = reward
        least = -1 / max(n_features - 1, 1)
        self.correlation = check_number("correlation", correlation, least, 1, strict=True)
        if not callable(link) and link not in LINKS:
            raise ValueError(f"link must be 'paper', 'common' or a function; got {link!r}")
        self._link = link if callable(link) else LINKS[link]
        if directions is None:
            directions = self._generator(0).standard_normal((n_arms, n_features))
            directions[:, 0] = np.abs(directions[:, 0])
        self.directions = _unit_rows(directions, [n_arms, n_features])
        self._window = 0, BLOCK, self._draw(0)

    def links(self, u: Values) -> Tensor:
        """Each arm's true link, ``[G, L]``.

        Args:
            u: Values of the index: ``[G]`` for all arms alike, or ``[G, L]``.

        Raises:
            ValueError: If ``u`` has another shape, or a link of your own changes the shape.

        >>> Simulation().links([0, 100]).tolist()
        [[0.6, 0.4], [1.0, 0.0]]
        """
        points = as_points(u, self.n_arms, CPU)
        means = as_float64("the link's result", self._link(points), CPU)
        if means.shape != points.shape:
            raise ValueError(
                f"link must keep its input's shape, {list(points.shape)}; got {list(means.shape)}"
            )
        return means

    def means(self, x: Values) -> Tensor:
        """Each arm's true mean reward: ``[B, L]``, or ``[L]`` for one row.

        Args:
            x: ``[B, d]`` or ``[d]``.

        Raises:
            ValueError: If ``x`` has another shape.

        >>> Simulation(n_features=2).means([0, 0]).tolist()
        [0.6, 0.4]
        """
        rows, single = as_rows("x", x, self.n_features, CPU)
        means = self.links(rows @ self.directions.mT)
        return means[0] if single else means

    def contexts(self, rounds: slice) -> Tensor:
        """The contexts ``[B, d]`` of these rounds.

        Args:
            rounds: ``slice(start, stop)``, of ``B`` round numbers.

        Raises:
            ValueError: If the slice has no end, has a step, or runs backwards.

        >>> simulation = Simulation()
        >>> simulation.contexts(slice(0, 10))[7:].equal(simulation.contexts(slice(7, 10)))
        True
        """
        rows, place = self._located(rounds)
        return torch.from_numpy(rows.x[place].copy())

    def expected_rewards(self, rounds: slice) -> Tensor:
        """Each arm's true mean reward ``[B, L]`` in these rounds.

        Args:
            rounds: ``slice(start, stop)``, of ``B`` round numbers.

        Raises:
            ValueError: If the slice has no end, has a step, or runs backwards.

        >>> Simulation(n_arms=3).expected_rewards(slice(0, 10)).shape
        torch.Size([10, 3])
        """
        rows, place = self._located(rounds)
        return torch.from_numpy(rows.expected[place].copy())

    def rewards(self, rounds: slice, arm: Tensor) -> Tensor:
        """What the pulled arms pay, in the shape of ``arm``.

        Args:
            rounds: ``slice(start, stop)``, of ``B`` round numbers.
            arm: ``[B]`` int64, or ``[B, k]`` for slates: the arms pulled.

        Raises:
            ValueError: If the slice has no end, has a step, or runs backwards.

        >>> simulation, rounds = Simulation(noise=0), slice(0, 2)
        >>> paid = simulation.rewards(rounds, torch.tensor([1, 1]))
        >>> paid.equal(simulation.expected_rewards(rounds)[:, 1])
        True
        """
        rows, place = self._located(rounds)
        paid = rows.rewards[place]
        if arm.ndim == 2:
            return torch.from_numpy(paid).gather(1, arm.cpu())
        if len(paid) == 1 == arm.numel() and 0 <= (pulled := int(arm.item())) < self.n_arms:
            return torch.from_numpy(paid[0, pulled : pulled + 1].copy())
        return torch.from_numpy(paid).gather(1, arm.cpu().reshape(-1, 1)).view(-1)

    def all_rewards(self, rounds: slice) -> Tensor:
        """What each arm would pay in these rounds, ``[B, L]``.

        Args:
            rounds: ``slice(start, stop)``, of ``B`` round numbers.

        Raises:
            ValueError: If the slice has no end, has a step, or runs backwards.

        >>> simulation, rounds = Simulation(), slice(0, 2)
        >>> paid = simulation.rewards(rounds, torch.tensor([1, 1]))
        >>> paid.equal(simulation.all_rewards(rounds)[:, 1])
        True
        """
        rows, place = self._located(rounds)
        return torch.from_numpy(rows.rewards[place].copy())

    def _located(self, rounds: slice) -> tuple[_Rows, slice]:
        """Blocks that hold these rounds, and the rounds' place in them."""
        start, stop = rounds.start or 0, rounds.stop
        if stop is None or not 0 <= start <= stop or rounds.step not in (None, 1):
            raise ValueError(f"rounds must be slice(start, stop), 0 ≤ start ≤ stop; got {rounds}")
        first, end, rows = self._window
        if start < first or stop > end:
            firsts = range(start - start % BLOCK, max(stop, start + 1), BLOCK)
            blocks = [
                _Rows(*(column[at - first :][:BLOCK] for column in rows))
                if first <= at < end
                else self._draw(at // BLOCK)
                for at in firsts
            ]
            columns = zip(*blocks, strict=True)
            rows = blocks[0] if len(blocks) == 1 else _Rows(*map(np.concatenate, columns))
            first, end, rows = self._window = firsts[0], firsts[-1] + BLOCK, rows
        return rows, slice(start - first, stop - first)

    def _draw(self, block: int) -> _Rows:
        generator = self._generator(1 + block)
        x = generator.standard_normal((BLOCK, self.n_features))
        if self.correlation:
            own = (1 - self.correlation) ** 0.5
            common = (1 + (self.n_features - 1) * self.correlation) ** 0.5 - own
            x = own * x + common * x.mean(1, keepdims=True)
        expected = to_host(self.means(torch.from_numpy(x)))
        if self.reward == "real":
            return _Rows(x, expected, expected + self.noise * generator.standard_normal((BLOCK, 1)))
        if not (np.abs(expected - 0.5) <= 0.5 + 1e-12).all():
            raise ValueError(
                "with reward='binary', link must give chances from 0 to 1; "
                f"it gave {expected.min():g} to {expected.max():g}"
            )
        return _Rows(x, expected, (generator.random((BLOCK, 1)) < expected).astype(np.float64))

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

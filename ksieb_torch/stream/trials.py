"""One policy on one seed's world: making both, playing them, and keeping the running totals."""

import random
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ksieb_torch.stream.environment import length_of
from ksieb_torch.stream.history import History
from ksieb_torch.stream.loop import play
from ksieb_torch.stream.player import Player
from ksieb_torch.stream.table import LabelledTable

MOST_POINTS = 200


class FailedRun(Exception):
    """Its message names the policy and the seed."""


class RefusedRun(FailedRun, ValueError):
    pass


class CrashedRun(FailedRun, RuntimeError):
    pass


class Totals(NamedTuple):
    """Arrays, since a process pool would send each tensor through a file of its own."""

    reward: NDArray[np.float64]
    regret: NDArray[np.float64] | None


class Trials(NamedTuple):
    policies: Mapping[str, Callable[..., Any]]
    world: Callable[..., Any]
    rounds: int
    batch_size: int

    @property
    def points(self) -> NDArray[np.int64]:
        """The rounds after which totals are kept: evenly spaced, and ending with the last."""
        count = min(self.rounds, MOST_POINTS)
        return np.arange(1, count + 1) * self.rounds // count

    def make(self, name: str, seed: int) -> tuple[Any, Any]:
        world = self.world(seed=seed)
        length = length_of(world)
        if length is not None and length < self.rounds:
            raise ValueError(f"the world has only {length:,} rounds, not {self.rounds:,}")
        return self.policies[name](*self._size_of(world, seed), seed=seed), world

    def alone(
        self, name: str, seed: int, on_rounds: Callable[[History], object] | None = None
    ) -> Totals:
        with named_failure(name, seed), _global_generators_from(seed):
            policy, world = self.make(name, seed)
            start = Player(policy).rounds
            options: Any = {"progress": False, "on_rounds": on_rounds, "offset": start}
            history = play(policy, world, self.rounds, self.batch_size, **options)
        return self.totals(history, isinstance(world, LabelledTable))

    def _size_of(self, world: Any, seed: int) -> tuple[int | None, int | None]:
        """As the world states it, or as its first round shows. A world of columns has no width."""
        n_features, n_arms = (getattr(world, name, None) for name in ("n_features", "n_arms"))
        if n_features is None or n_arms is None:
            spare, first = self.world(seed=seed), slice(0, 1)  # A world may keep a state.
            x = spare.contexts(first)
            if n_features is None and not isinstance(x, Mapping):
                n_features = np.shape(x)[-1]
            by_arm = getattr(spare, "expected_rewards", None) or getattr(spare, "mask", None)
            if n_arms is None and by_arm:
                n_arms = np.shape(by_arm(first))[-1]
        return n_features, n_arms

    def totals(self, history: History, is_table: bool) -> Totals:
        """On a table the best arm pays 1, so the regret is the number of mistakes."""
        points = self.points
        reward = history.reward.numpy().cumsum()[points - 1]
        if history.regret is not None:
            return Totals(reward, history.regret.numpy().cumsum()[points - 1])
        return Totals(reward, points - reward if is_table else None)


@contextmanager
def named_failure(name: str, *seeds: int) -> Iterator[None]:
    try:
        yield
    except FailedRun:
        raise
    except Exception as error:
        kind = RefusedRun if isinstance(error, ValueError) else CrashedRun
        which = f"seed {seeds[0]}" if len(seeds) == 1 else f"one of seeds {seeds[0]} to {seeds[-1]}"
        cause = " ".join([f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])])
        raise kind(f"policy {name!r} failed with {which}: {cause}") from error


@contextmanager
def _global_generators_from(seed: int) -> Iterator[None]:
    """So that a policy that draws from them gives the same wherever it is played."""
    before = random.getstate(), np.random.get_state(), torch.get_rng_state()
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed % 2**63)
    try:
        yield
    finally:
        random.setstate(before[0])
        np.random.set_state(before[1])
        torch.set_rng_state(before[2])

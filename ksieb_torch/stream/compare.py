"""A researcher's experiment in one call."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import ExitStack, suppress
from functools import partial
from numbers import Integral
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ksieb_torch.data.inputs import check_count
from ksieb_torch.policy.limits import check_device
from ksieb_torch.stream.comparison import PolicyComparison
from ksieb_torch.stream.player import CPU, Player
from ksieb_torch.stream.side_by_side import SideBySide, run_of
from ksieb_torch.stream.table import LabelledTable
from ksieb_torch.stream.trials import CrashedRun, Totals, Trials, named_failure
from ksieb_torch.stream.workers import Submit, on_executor, on_processes, usable_cores


def compare_policies(
    policies: Mapping[str, Callable[..., Any]],
    world: Callable[..., Any] | LabelledTable,
    rounds: int = 1000,
    seeds: int | Iterable[int] = 200,
    batch_size: int = 1,
    *,
    device: str | torch.device = "cpu",
    workers: int | None = None,
    executor: Executor | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> PolicyComparison:
    """Play each policy on the same worlds, one for each seed, as :func:`play` would.

    On the built-in worlds, the preset and the baselines play all their seeds at once. Other runs
    are played one by one, in processes or on an ``executor``.

    Args:
        policies: By name, what makes each :class:`Policy`: ``make(n_features, n_arms, seed=s)``.
        world: What makes an :class:`Environment`: ``make(seed=s)``. Or a :class:`LabelledTable`,
            which each seed shuffles. The sizes are its attributes ``n_features`` and ``n_arms``, or
            the widths of its contexts and true means, or else ``None``.
        rounds: Of each run.
        seeds: How many, from 0; or the seeds themselves.
        batch_size: How many rounds are played between updates.
        device: Where the seeds are played that go at once. Other policies stay where they are made.
        workers: How many processes. By default one for each core; with 1, none is started.
        executor: Any from ``concurrent.futures``, in place of the processes. It is left open.
        log_dir: A folder or URL in which each policy gets a TensorBoard run, at the end.
        progress: Whether to show a bar on standard error.

    Raises:
        ValueError: If an argument is wrong, or a run raises one.
        RuntimeError: If a run fails in another way. Either message names the policy and the seed.

    >>> from functools import partial
    >>> from ksieb_torch.baselines import LinUCB, Uniform
    >>> from ksieb_torch.stream import Simulation
    >>> policies = {"linucb": partial(LinUCB, alpha=0.25), "uniform": Uniform}
    >>> result = compare_policies(policies, Simulation, rounds=100, seeds=20, progress=False)
    >>> result.table()[0].name
    'linucb'
    """
    trials = Trials(
        _checked_policies(policies),
        _world_maker(world),
        check_count("rounds", rounds, 1),
        check_count("batch_size", batch_size, 1),
    )
    seeds = _checked_seeds(seeds)
    device = _checked_device(device)
    if executor is not None and workers is not None:
        raise ValueError("give workers or an executor, not both")
    if executor is not None and not hasattr(executor, "submit"):
        raise ValueError(f"executor must have submit(); got a {type(executor).__name__}")
    workers = usable_cores() if workers is None else check_count("workers", workers, 1)
    together = [name for name in trials.policies if _plays_together(trials, name, seeds[0])]
    jobs = [(name, seed) for seed in seeds for name in trials.policies if name not in together]
    if log_dir is not None and "://" not in (log_dir := os.fspath(log_dir) or "."):
        os.makedirs(log_dir, exist_ok=True)  # A folder that cannot be made should fail now.

    with ExitStack() as stack:
        submit = None
        if executor is not None:
            submit = stack.enter_context(on_executor(trials.alone, executor))
        elif min(workers, len(jobs)) > 1:
            submit = stack.enter_context(on_processes(trials.alone, min(workers, len(jobs))))
        tally = _Tally(trials, seeds)
        if submit:
            tally.send(submit, jobs)
        # The bar has a thread, which should not be there when the workers are forked.
        total = len(trials.policies) * len(seeds) * trials.rounds
        bar = tqdm(total=total, unit=" rounds", unit_scale=True, disable=not progress)
        result = tally.finish(together, device, stack.enter_context(bar))

    if log_dir is not None:
        from ksieb_torch.stream.comparison_log import write_comparison  # Slow to import.

        write_comparison(result, os.fspath(log_dir))
    return result


class _Tally:
    """Gathers every run's totals, wherever it is played."""

    def __init__(self, trials: Trials, seeds: tuple[int, ...]) -> None:
        self._trials = trials
        self._seeds = seeds
        self._totals: dict[tuple[str, int], Totals] = {}
        self._sent: dict[Future[Totals], tuple[str, int]] = {}
        self._returned: SimpleQueue[Future[Totals]] = SimpleQueue()

    def send(self, submit: Submit, jobs: list[tuple[str, int]]) -> None:
        for job in jobs:
            future = submit(*job)
            self._sent[future] = job
            future.add_done_callback(self._returned.put)

    def finish(self, together: list[str], device: torch.device, bar: tqdm) -> PolicyComparison:
        def advance(rounds: int) -> None:
            bar.update(rounds)
            while not self._returned.empty():
                self._take(self._returned.get(), bar)

        for name in together:
            self._play_together(name, device, advance)
        while self._sent:
            with suppress(Empty):  # On Windows, a wait with no end is deaf to Ctrl-C.
                self._take(self._returned.get(timeout=1), bar)
        for job in ((name, seed) for seed in self._seeds for name in self._trials.policies):
            if job not in self._totals:
                self._totals[job] = self._trials.alone(*job, lambda part: bar.update(len(part)))
        return self._result()

    def _play_together(
        self, name: str, device: torch.device, advance: Callable[[int], None]
    ) -> None:
        trials = self._trials

        def make(seed: int) -> tuple[Any, Any]:
            with named_failure(name, seed):
                return trials.make(name, seed)

        runs = SideBySide(make, trials.rounds, trials.batch_size, device, advance)
        with named_failure(name, *self._seeds):
            for seed, history in runs.histories(self._seeds):
                self._totals[name, seed] = trials.totals(history, is_table=history.regret is None)

    def _take(self, future: Future[Totals], bar: tqdm) -> None:
        try:
            self._totals[self._sent[future]] = future.result()
        except BrokenExecutor as error:
            waiting = ", ".join(f"{n!r} with seed {s}" for n, s in list(self._sent.values())[:8])
            raise CrashedRun(
                f"a worker died, or could not start. The first runs left unfinished are {waiting}; "
                "with workers=1 they are played in this process"
            ) from error
        del self._sent[future]
        bar.update(self._trials.rounds)

    def _result(self) -> PolicyComparison:
        def stacked(measure: str) -> dict[str, torch.Tensor]:
            return {
                name: torch.from_numpy(
                    np.stack([getattr(self._totals[name, seed], measure) for seed in self._seeds])
                )
                for name in self._trials.policies
            }

        knows_regret = all(totals.regret is not None for totals in self._totals.values())
        rounds = torch.from_numpy(self._trials.points)
        regret = stacked("regret") if knows_regret else None
        return PolicyComparison(rounds, self._seeds, stacked("reward"), regret)


def _plays_together(trials: Trials, name: str, seed: int) -> bool:
    """Making one of each also refuses a mistake before any work is done."""
    with named_failure(name, seed):
        policy, world = trials.make(name, seed)
        Player(policy)
        return run_of(policy, world) is not None


def _checked_policies(policies: Mapping[str, Callable[..., Any]]) -> dict[str, Callable[..., Any]]:
    if not isinstance(policies, Mapping) or not policies:
        raise ValueError('policies must be a dict with at least one entry, such as {"a": KSiege}')
    for name, make in policies.items():
        if not isinstance(name, str) or not name:
            raise ValueError(f"each policy's name must be a text that is not empty; got {name!r}")
        if not callable(make) or (hasattr(make, "act") and not isinstance(make, type)):
            raise ValueError(
                f"policies[{name!r}] must make a new policy for each seed, as a class does: "
                f"make(n_features, n_arms, seed=s); got a {type(make).__name__}"
            )
    return dict(policies)


def _world_maker(world: Callable[..., Any] | LabelledTable) -> Callable[..., Any]:
    if type(world) is LabelledTable:
        return partial(LabelledTable, world.x, world.labels)
    if not callable(world):
        raise ValueError(
            "world must make a new environment for each seed, as "
            f"partial(Simulation, n_features=5) does; got a {type(world).__name__}"
        )
    return world


def _checked_seeds(seeds: int | Iterable[int]) -> tuple[int, ...]:
    if isinstance(seeds, Integral) or not isinstance(seeds, Iterable):
        return tuple(range(check_count("seeds", seeds, 1)))
    listed = tuple(check_count("each seed", seed, 0) for seed in seeds)
    if not listed or len(set(listed)) < len(listed):
        raise ValueError("seeds must not be empty, or hold a seed twice")
    return listed


def _checked_device(device: str | torch.device) -> torch.device:
    check_device(lambda tensor: tensor.to(device), CPU)
    found = torch.zeros(1, device=CPU).to(device).device
    if found.type == "meta":
        raise ValueError("device must hold numbers, which the meta device does not")
    return found

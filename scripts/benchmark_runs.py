"""What playing many seeds at once saves, on one thread. MABWiser needs ``pip install ".[peers]"``.

python scripts/benchmark_runs.py [preset] [baselines] [operations] [workers]
"""

import argparse
import os
import time
from collections import Counter
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from contestants import MabWiser
from threadpoolctl import threadpool_limits
from torch.utils._python_dispatch import TorchDispatchMode

from ksieb_torch import KSiege
from ksieb_torch.baselines import LinTS, LinUCB
from ksieb_torch.stream import Simulation, compare_policies, play
from ksieb_torch.stream.side_by_side import SideBySide

SEEDS, ROUNDS = 256, 1000
WAITS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "_linalg_eigh", "linalg_pinv")


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def against_a_loop(name: str, policy: Callable, one_run: Callable[[int], object]) -> None:
    """The loop is timed on a few seeds before and as many after, as a machine's speed drifts."""
    one_run(0)
    alone = [seconds(partial(one_run, seed)) for seed in range(3)]
    together = seconds(
        lambda: compare_policies({name: policy}, Simulation, ROUNDS, SEEDS, progress=False)
    )
    alone += [seconds(partial(one_run, seed)) for seed in range(3, 6)]
    each, in_loop = 1e6 * together / (SEEDS * ROUNDS), 1e6 * sum(alone) / (len(alone) * ROUNDS)
    print(
        f"{name}: {each:.1f} µs a run and round; {in_loop:,.0f} in the loop; {each / in_loop:.4f}"
    )


def preset() -> None:
    def one_run(seed: int) -> None:
        play(KSiege.paper(5, 2, seed=seed), Simulation(seed=seed), ROUNDS, progress=False)

    against_a_loop("The preset, over single runs", KSiege.paper, one_run)


def baselines() -> None:
    def one_run(seed: int) -> None:
        world, rounds = Simulation(seed=seed), slice(0, ROUNDS)
        MabWiser(5, 2).play(world.contexts(rounds).numpy(), world.all_rewards(rounds).numpy(), 1)

    for kind in (LinUCB, LinTS):
        against_a_loop(
            f"{kind.__name__}, over MABWiser's LinUCB", partial(kind, alpha=0.25), one_run
        )


def operations() -> None:
    """Of round 100."""

    class Counting(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            counts[function.overloadpacket.__name__] += 1
            return function(*args, **(kwargs or {}))

    def make(kind: Callable, seed: int) -> tuple:
        return kind(5, 2, seed=seed), Simulation(seed=seed)

    for kind in (KSiege.paper, LinUCB):
        for n_runs in (2, SEEDS):
            counts, marks = Counter(), []
            note = partial(lambda marks, counts, _: marks.append(counts.copy()), marks, counts)
            with Counting():
                list(SideBySide(partial(make, kind), 100, on_rounds=note).histories(range(n_runs)))
            last = marks[99] - marks[98]
            waits = sum(last[name] for name in WAITS)
            print(f"{kind.__name__}, {n_runs} runs: {last.total()} operations, {waits} waits")


def workers() -> None:
    """The wall clock needs two idle cores. Processor time gives the most that those could show."""
    compare = partial(compare_policies, {"default": KSiege}, Simulation, ROUNDS, progress=False)
    compare(1)
    for _ in range(3):
        marks = [os.times()]
        for count in (1, 2):
            compare(32, workers=count)
            marks.append(os.times())
        (alone, _, one), (parent, children, two) = np.diff(
            [(t.user + t.system, t.children_user + t.children_system, t.elapsed) for t in marks],
            axis=0,
        )
        print(
            f"The default, 32 seeds: {one:.1f} s on one worker, {two:.1f} on two; {one / two:.2f}. "
            f"By processor time, {alone / (parent + children / 2):.2f}"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (preset, baselines, operations, workers)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="|".join(parts))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - parts.keys():
        parser.error(f"there is no part {unknown.pop()}")
    torch.set_num_threads(1)
    threadpool_limits(1)
    for name in chosen:
        parts[name]()

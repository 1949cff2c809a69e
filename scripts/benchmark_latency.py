"""How long single calls take, the first call and the imports included.

python scripts/benchmark_latency.py [policy] [actor] [threads] [start] [--device cuda]
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch
from benchmark_speed import ARMS, BATCH, FEATURES, REWARDS, row, run_parts, stream, table
from contestants import Ours, batches

from ksieb_torch import Actor


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


def percentiles(name: str, times: list[float], shares: tuple[int, ...]) -> None:
    cells = np.percentile(times, shares) * 1e6
    row(name, *(f"{time:.0f} µs" if time < 1000 else f"{time / 1e3:.1f} ms" for time in cells))


def trained(
    rewards: str, n_features: int, n_arms: int | None, device: str
) -> tuple[Actor, np.ndarray]:
    """An actor after 20,480 rows, and some contexts."""
    player = Ours(n_features, n_arms, device)
    for x, paid in stream(rewards, 20, BATCH, n_features, n_arms):
        player.play(x, paid, BATCH)
    return player.policy.actor(), x


def policy(device: str) -> None:
    trained("0/1", 2, 2, device)  # So that no kernel is loaded against the clock.
    table("Call", "Median", "99th percentile", "Worst")
    for batch_size, n_rows in ((1, 100_000), (BATCH, 1000 * BATCH)):
        learner, acts, updates = Ours(FEATURES, ARMS, device).policy, [], []
        for x, paid in batches(*next(stream("real", 1, n_rows)), batch_size):
            acts.append(seconds(partial(learner.act, x)))
            arm, propensity, _ = learner.act(x)
            reward = paid[np.arange(len(x)), arm.numpy(force=True)]
            updates.append(seconds(partial(learner.update, x, arm, reward, propensity)))
        rows = "one row" if batch_size == 1 else f"{batch_size:,} rows"
        percentiles(f"`act`, {rows}", acts, (50, 99, 100))
        percentiles(f"`update`, {rows}", updates, (50, 99, 100))


def actor(device: str) -> None:
    table("One request", "Median", "99th percentile")
    shapes = {"8 arms": (FEATURES, ARMS), "100 candidates of 32 features": (32, None)}
    for name, shape in shapes.items():
        for rewards in REWARDS:
            served, x = trained(rewards, *shape, device)
            for call, method in (
                ("`act`", served.act),
                ("`slate` of 5", partial(served.slate, k=5)),
            ):
                times = [seconds(partial(method, one)) for _ in range(20) for one in x]
                percentiles(f"{call}, {name}, {rewards} rewards", times[100:], (50, 99))


def threads(device: str) -> None:
    table("Calls of `act` on one actor", "Two threads' rate over one's")
    (arms, x), (ranks, lists) = (
        trained("0/1", FEATURES, ARMS, device),
        trained("0/1", 32, None, device),
    )
    works = {
        "1,024 rows": (arms, x, 200),
        "One request of 1,000 candidates": (ranks, lists[:10].reshape(1000, -1), 500),
        "One row": (arms, x[0], 4000),
    }

    def serve(served: Actor, request: np.ndarray, calls: int) -> None:
        for _ in range(calls):
            served.act(request)

    def in_threads(count: int, work: tuple) -> None:
        with ThreadPoolExecutor(count) as pool:
            for job in [pool.submit(serve, *work) for _ in range(2)]:
                job.result()

    for name, work in works.items():
        pairs = [[seconds(partial(in_threads, count, work)) for count in (1, 2)] for _ in range(9)]
        row(name, f"{np.median([one / two for one, two in pairs]):.2f}")


def start(_: str) -> None:
    first = "from ksieb_torch import KSiege; KSiege(2, 2).actor().act([0, 0])"
    commands = {
        "`import torch`": ["-c", "import torch"],
        "`import ksieb_torch`": ["-c", "import ksieb_torch"],
        "`ksieb --help`": ["-m", "ksieb_torch", "--help"],
        "`from ksieb_torch import KSiege`": ["-c", "from ksieb_torch import KSiege"],
        "That, and an actor's first `act`": ["-c", first],
        "That, and a call of every kernel": ["-m", "ksieb_torch", "compile"],
    }

    def run(arguments: list[str], **environment: str) -> float:
        command, details = [sys.executable, *arguments], {"env": os.environ | environment}
        return seconds(partial(subprocess.run, command, check=True, capture_output=True, **details))

    table("A new process", "Compiled before", "Not yet compiled")
    for number, (name, arguments) in enumerate(commands.items()):
        with tempfile.TemporaryDirectory() as empty:
            cold = f"{run(arguments, NUMBA_CACHE_DIR=empty):.0f} s" if number > 3 else ""
        row(name, f"{min(run(arguments) for _ in range(3)):.2f} s", cold)


if __name__ == "__main__":
    run_parts(__doc__, policy, actor, threads, start)

"""Bandits that play the same rows for processor time, each in a process of its own."""

import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
import time
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np

RELEASE = "a650d6a"
"""The release with which today's code is compared."""
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def batches(x, rewards, batch_size: int) -> Iterator[tuple]:
    for start in range(0, len(x), batch_size):
        yield x[start : start + batch_size], rewards[start : start + batch_size]


class Ours:
    def __init__(self, n_features: int, n_arms: int | None, device: str = "cpu") -> None:
        """With no ``n_arms``, the ranker."""
        from ksieb_torch import KSiege, KSiegeRanker

        build = (lambda d, _, **rest: KSiegeRanker(d, **rest)) if n_arms is None else KSiege
        self.policy = build(n_features, n_arms, seed=0).to(device)

    def play(self, x: np.ndarray, rewards: np.ndarray, batch_size: int) -> float:
        policy, rows = self.policy, np.arange(batch_size)
        stream = list(zip(x, rewards.tolist(), strict=True) if batch_size == 1 else ())
        start = time.process_time()
        for context, paid in stream:
            arm, propensity, _ = policy.act(context)
            policy.update(context, arm, paid[arm.item()], propensity)
        for contexts, paid in () if stream else batches(x, rewards, batch_size):
            arm, propensity, _ = policy.act(contexts)
            reward = paid[rows[: len(paid)], arm.numpy(force=True)]
            policy.update(contexts, arm, reward, propensity)
        return time.process_time() - start

    def longest_round(self, x: np.ndarray, rewards: np.ndarray) -> float:
        return max(self.play(*one, 1) for one in batches(x, rewards, 1))

    def state_bytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.policy.state_dict().values())


class MabWiser:
    def __init__(self, n_features: int, n_arms: int) -> None:
        from mabwiser.mab import MAB, LearningPolicy

        self.bandit = MAB(list(range(n_arms)), LearningPolicy.LinUCB(alpha=0.25))
        self.bandit.fit(np.arange(n_arms), np.zeros(n_arms), np.zeros((n_arms, n_features)))

    def play(self, x: np.ndarray, rewards: np.ndarray, batch_size: int) -> float:
        start = time.process_time()
        for contexts, paid in batches(x, rewards, batch_size):
            arm = np.atleast_1d(self.bandit.predict(contexts))
            self.bandit.partial_fit(arm, paid[np.arange(len(arm)), arm], contexts)
        return time.process_time() - start


class VowpalWabbit:
    """It has no batches, and takes features as text, which is written against the clock."""

    def __init__(self, _: int, n_arms: int) -> None:
        from vowpalwabbit import Workspace

        self.bandit = Workspace(f"--cb_explore {n_arms} --quiet")
        self.generator = np.random.default_rng(0)

    def play(self, x: np.ndarray, rewards: np.ndarray, _: int) -> float:
        stream = list(zip(x, rewards.tolist(), self.generator.random(len(x)).tolist(), strict=True))
        start = time.process_time()
        for context, paid, uniform in stream:
            text = "| " + " ".join(f"{i}:{value:.6g}" for i, value in enumerate(context.tolist()))
            for arm, chance in enumerate(self.bandit.predict(text)):  # noqa: B007
                if (uniform := uniform - chance) < 0:
                    break
            self.bandit.learn(f"{arm + 1}:{-paid[arm]}:{chance} {text}")
        return time.process_time() - start


class Contestant:
    """A player in a fresh process, which has imported and compiled before the clock starts."""

    def __init__(
        self, kind: Callable, *arguments: object, released: bool = False, threads: int | None = 1
    ) -> None:
        for name in THREADS:
            os.environ.pop(name, None)
        os.environ.update(dict.fromkeys(THREADS if threads else (), str(threads)))
        self._process = ProcessPoolExecutor(1, get_context("spawn"))
        source = _released_source().name if released else None
        self._process.submit(_start, kind, arguments, source).result()
        weakref.finalize(self, self._process.shutdown)

    def play(self, x: np.ndarray, rewards: np.ndarray, batch_size: int) -> float:
        return self._process.submit(_call, "play", x, rewards, batch_size).result()

    def longest_round(self, x: np.ndarray, rewards: np.ndarray) -> float:
        return self._process.submit(_call, "longest_round", x, rewards).result()

    def memory(self) -> tuple[float, float, float]:
        """In MiB: the state, the process's peak, and how much that has grown in play."""
        peak, before = self._process.submit(_peaks).result()
        return self._process.submit(_call, "state_bytes").result() / 2**20, peak, peak - before


def race(
    contestants: list[Contestant], turns: Iterator[tuple[np.ndarray, np.ndarray]], batch_size: int
) -> np.ndarray:
    """Microseconds a row, ``[turns, contestants]``. Taking turns, all meet the same busy spells."""
    return 1e6 * np.array(
        [[one.play(x, paid, batch_size) / len(x) for one in contestants] for x, paid in turns]
    )


@cache
def _released_source() -> tempfile.TemporaryDirectory:
    command, folder = ["git", "archive", RELEASE, "ksieb_torch"], tempfile.TemporaryDirectory()
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        sys.exit(f"this needs a git clone that has commit {RELEASE}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder.name, filter="data")
    return folder


_here: dict = {}


def _start(kind: Callable, arguments: tuple, source: str | None) -> None:
    if source:
        sys.path.insert(0, source)
    x = np.random.default_rng(0).standard_normal((400, 2))
    for batch_size in (1, 100):
        kind(2, 2).play(x, 1.0 * (x + x[::-1] > 0), batch_size)
    if source and not sys.modules["ksieb_torch"].__file__.startswith(source):
        raise RuntimeError("the release was not the one imported")
    _here["before"] = _peak()
    _here["player"] = kind(*arguments)


def _call(method: str, *arguments: object) -> float:
    return getattr(_here["player"], method)(*arguments)


def _peaks() -> tuple[float, float]:
    return _peak(), _here["before"]


def _peak() -> float:
    status = Path("/proc/self/status")  # Linux's ru_maxrss starts at the parent's.
    if status.exists():
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20

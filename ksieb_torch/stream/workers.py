"""Where runs go that are played one by one: to processes of our own, or to a user's executor."""

import gc
import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import torch
from threadpoolctl import threadpool_limits

Submit = Callable[..., Future[Any]]
"""Starts the work on these arguments."""

_work: "Portable | None" = None
"""In a worker."""


class Portable:
    """A function that can be sent even if it is a lambda, or uses a notebook's classes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (cloudpickle.dumps(self._function),)


def _arrived(pickled: bytes) -> Portable:
    return Portable(pickle.loads(pickled))


def usable_cores() -> int:
    if multiprocessing.current_process().daemon:
        return 1  # It may have no children.
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@contextmanager
def on_executor(work: Callable[..., Any], executor: Executor) -> Iterator[Submit]:
    """The executor stays open. Whatever has not begun at the end is cancelled."""
    portable = Portable(work)
    futures: list[Future[Any]] = []

    def submit(*arguments: Any) -> Future[Any]:
        futures.append(executor.submit(portable, *arguments))
        return futures[-1]

    try:
        yield submit
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def on_processes(work: Callable[..., Any], count: int) -> Iterator[Submit]:
    """None of the processes outlives the block, or this process."""
    context: Any = multiprocessing.get_context(_start_method())
    lifeline, our_end = context.Pipe(duplex=False)
    pool = ProcessPoolExecutor(count, context, _begin, (Portable(work), lifeline))
    try:
        yield partial(pool.submit, _do)
    except BaseException:
        our_end.send_bytes(b"stop")
        raise
    finally:
        pool.shutdown(cancel_futures=True)
        our_end.close()
        lifeline.close()


def _start_method() -> str:
    """A forked worker saves seconds of imports, but can use no GPU, and is safe on Linux alone."""
    return "fork" if sys.platform == "linux" and not torch.cuda.device_count() else "spawn"


def _begin(work: Portable, lifeline: Any) -> None:
    global _work
    _work = work
    gc.freeze()  # Or each collection would walk, and so copy, all that a fork has inherited.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A terminal sends it to all; the parent decides.
    torch.set_num_threads(1)
    threadpool_limits(1)
    parent = multiprocessing.parent_process()
    assert parent is not None

    def end_with_parent() -> None:
        wait([lifeline, parent.sentinel])
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _do(*arguments: Any) -> Any:
    assert _work is not None
    return _work(*arguments)

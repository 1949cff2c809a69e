"""Running a benchmark's replications on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

from tqdm import tqdm


def run_all(
    work: Callable[..., Any], jobs: Sequence[tuple], workers: int | None, label: str
) -> list:
    """``work(*job)`` for each job, in order, with a progress bar and one thread in each process."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    bar = {"total": len(jobs), "desc": label, "leave": False, "disable": None}
    if workers == 1:
        return [work(*job) for job in tqdm(jobs, **bar)]
    with ProcessPoolExecutor(workers, mp_context=get_context("spawn")) as pool:
        return list(tqdm(pool.map(work, *zip(*jobs, strict=True)), **bar))

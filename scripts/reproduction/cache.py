"""One file for each finished run, so that a stopped reproduction goes on where it was."""

import hashlib
from collections.abc import Mapping
from dataclasses import astuple
from pathlib import Path

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file, save

from ksieb_torch import __version__
from ksieb_torch.storage.atomic import replacing
from ksieb_torch.storage.versions import REPRODUCTION_CACHE
from reproduction.plan import Job

Record = dict[str, np.ndarray]


def path_of(folder: Path, job: Job, data_digest: str = "") -> Path:
    """The name changes with the job, its data and the release, so no stale run is taken up."""
    identity = repr((REPRODUCTION_CACHE, __version__, astuple(job), data_digest))
    key = hashlib.sha256(identity.encode()).hexdigest()[:16]
    return folder / job.estimator / f"{job.study}-{job.seed}-{key}.safetensors"


def read(path: Path) -> Record | None:
    """``None`` if the run is missing or damaged, and so has to be made."""
    try:
        return load_file(path)
    except (FileNotFoundError, SafetensorError):
        return None


def write(path: Path, record: Mapping[str, np.ndarray]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as partial:
        partial.write_bytes(
            save({name: np.array(array, order="C") for name, array in record.items()})
        )

"""The paper's two real tables."""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ksieb_torch.tables import ReadOptions, read_labelled

# For each study: its label, and the columns that the paper leaves out.
LAYOUTS = {"rice": ("Class", ()), "eeg": ("eyeDetection", ("AF3",))}


@dataclass(frozen=True)
class Dataset:
    x: np.ndarray
    """Standardised over the whole file, as in the paper."""
    labels: np.ndarray
    feature_names: list[str]
    arm_names: list[str]

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.x.tobytes() + self.labels.tobytes()).hexdigest()


def load(folder: Path, study: str) -> Dataset:
    label, unused = LAYOUTS[study]
    table = read_labelled(folder / f"{study}.arff", label, ReadOptions(drop=unused))
    x = table.x.numpy()
    standardised = (x - x.mean(0)) / x.std(0)
    return Dataset(standardised, table.labels.numpy(), table.feature_names, table.arm_names)

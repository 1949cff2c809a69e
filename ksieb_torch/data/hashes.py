"""Recognising a row that has been seen before."""

import numpy as np
from numpy.typing import NDArray

ODD = 0x2545F4914F6CDD1D


def hashes(rows: NDArray[np.float64]) -> NDArray[np.int64]:
    """Rows are rounded to float32 first, so that a trip through a file does not disguise one."""
    bits = (rows.clip(-1e38, 1e38) + 0.0).astype(np.float32).view(np.int32).astype(np.int64)
    mixed = (bits + (np.arange(rows.shape[1]) << 32)) * ODD
    return ((mixed ^ (mixed >> 29)) * ODD).sum(1)

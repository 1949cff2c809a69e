"""The arms that were on offer in each row, where a file says so."""

import json
from collections.abc import Iterable, Sequence

import numpy as np
import pyarrow.compute as pc
from numpy.typing import NDArray

from ksieb_torch.tables.levels import level_key
from ksieb_torch.tables.messages import TableError, listed
from ksieb_torch.tables.table import Table


def offer(arms: Iterable[str]) -> str | None:
    """A row's cell among a grid's ``offers``. With no arms listed, every arm is on offer."""
    names = sorted(set(arms))
    return json.dumps(names) if names else None


def offered(table: Table, arm_names: Sequence[str]) -> NDArray[np.bool_] | None:
    """``[n, L]``, or ``None`` if every row may have every arm."""
    if table.offers is None:
        return None
    distinct = pc.unique(table.offers)
    keys = [level_key(name) for name in arm_names]
    masks = np.ones((len(distinct), len(keys)), bool)
    for mask, cell in zip(masks, distinct.to_pylist(), strict=True):
        if cell is not None:
            names = set(map(level_key, json.loads(cell)))
            mask[:] = [key in names for key in keys]
    if masks.all():
        return None
    rows = masks[pc.index_in(table.offers, distinct).to_numpy()]
    if (empty := ~rows.any(1)).any():
        raise TableError(
            f"row {table.rows[empty.argmax()]} offers none of the policy's arms, "
            f"{listed(arm_names)}"
        )
    return rows

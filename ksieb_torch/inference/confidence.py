"""How sure an interval must be: for one look, or for any number of them."""

import math
from typing import NamedTuple

from ksieb_torch.data.inputs import check_level

TUNED_ROWS = 100.0
"""The mixture's ``ρ``. A confidence sequence is tightest at about eight times this many rows."""
SUREST = 1 - 1e-15


class Confidence(NamedTuple):
    level: float
    anytime: bool = False

    @classmethod
    def checked(cls, level: float, anytime: bool) -> "Confidence":
        return cls(check_level(level), bool(anytime))

    def of_one_look(self, rows: float, memories: float = 1.0, size: int = 1) -> float:
        """The level at which to draw a set for ``size`` numbers, from so many effective ``rows``.

        For ``anytime``, it is that of the normal-mixture boundary (Howard et al. 2021). A policy
        that forgets has fresh noise in each of its ``memories``, which share the error rate.
        """
        from scipy.special import chdtrc

        if not self.anytime or size < 1:
            return self.level
        error = (1 - self.level) / (memories * (memories + 1) if memories > 1 else 1)
        ratio = max(rows, 1e-9) / TUNED_ROWS
        boundary = (1 + 1 / ratio) * (size * math.log1p(ratio) - 2 * math.log(error))
        return min(1 - float(chdtrc(size, boundary)), SUREST)

"""When each kind of log comes due."""

from itertools import compress

from ksieb_torch.functional.inputs import check_count

KINDS = ("scalars", "intervals", "diagnostics", "figures")
ARMS_AT_DOUBLING = 8
FEW_ARMS = 4
"""An arm's figure costs as much as 200 rounds, so only this many get one early."""
FIRST_FIGURES, SECOND_FIGURES, FIGURES_GROWTH = 1_000, 25_000, 4


class Schedule:
    """Scalars come at every interval. The rest cost more, and come ever more rarely."""

    def __init__(self, log_every: int, detail_every: int | None, rounds: int) -> None:
        self._log_every = check_count("log_every", log_every, 1)
        self._detail_every = detail_every
        if detail_every is not None:
            check_count("detail_every", detail_every, 1)
        self.last = dict.fromkeys(KINDS, rounds)

    def due(self, rounds: int, n_arms: int) -> list[str]:
        last = self.last
        if rounds // self._log_every <= last["scalars"] // self._log_every:
            return []
        if every := self._detail_every:
            intervals = figures = rounds // every > last["figures"] // every
        else:
            # Intervals cost in proportion to the arms, so fewer arms can have them more often.
            intervals = rounds >= last["intervals"] * (1 + min(n_arms / ARMS_AT_DOUBLING, 1))
            later = max(FIGURES_GROWTH * last["figures"], SECOND_FIGURES)
            early = last["figures"] < FIRST_FIGURES and n_arms <= FEW_ARMS
            figures = rounds >= (FIRST_FIGURES if early else later)
        # Diagnostics are cheap only while the arms have few rows.
        diagnostics = figures or (intervals and rounds < FIRST_FIGURES)
        return list(compress(KINDS, (True, intervals, diagnostics, figures)))

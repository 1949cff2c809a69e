"""When each kind of log comes due."""

import time
from collections.abc import Callable
from itertools import compress

from ksieb_torch.data.inputs import check_count

KINDS = ("scalars", "intervals", "diagnostics", "figures", "overview")
FEW_ARMS = 4
"""Details cost in proportion to the arms, so up to this many get them earlier and more often."""
GROWTH_PER_ARM, GROWTH_OF_MANY = 1 / 8, 3
FIRST_FIGURES, SECOND_FIGURES, FIGURES_GROWTH = 1_000, 25_000, 4
SECONDS_BETWEEN_PICTURES = 30
"""TensorBoard reloads no sooner, and a fast run would spend most of its time on them."""
SECONDS_TO_FIRST_OVERVIEW, SECONDS_FOR_EACH_ARM = 5, 0.5
OVERVIEW_GROWTH = 0.1


class Schedule:
    """Scalars come at every interval. The rest cost more, and come ever more rarely."""

    def __init__(
        self,
        log_every: int,
        detail_every: int | None,
        rounds: int,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._log_every = check_count("log_every", log_every, 1)
        self._detail_every = detail_every
        if detail_every is not None:
            check_count("detail_every", detail_every, 1)
        self.last = dict.fromkeys(KINDS, rounds)
        self._clock, self._started = clock, clock()
        self._written_at = dict.fromkeys(KINDS, self._started)

    def due(self, rounds: int, n_arms: int) -> list[str]:
        last = self.last
        if rounds // self._log_every <= last["scalars"] // self._log_every:
            return []
        now, few = self._clock(), n_arms <= FEW_ARMS
        if every := self._detail_every:
            intervals = figures = rounds // every > last["figures"] // every
        else:
            growth = 1 + n_arms * GROWTH_PER_ARM if few else GROWTH_OF_MANY
            intervals = rounds >= last["intervals"] * growth
            if few and last["figures"] < FIRST_FIGURES:
                figures = rounds >= FIRST_FIGURES
            else:
                rested = now - self._written_at["figures"] >= SECONDS_BETWEEN_PICTURES
                figures = rested and rounds >= max(FIGURES_GROWTH * last["figures"], SECOND_FIGURES)
        # Diagnostics are cheap only while the arms have few rows.
        diagnostics = figures or (intervals and rounds < FIRST_FIGURES)
        # The overview is for someone who watches, so it goes by the clock.
        drawn_at = self._written_at["overview"]
        overview = now - drawn_at >= max(
            SECONDS_BETWEEN_PICTURES if drawn_at > self._started else SECONDS_TO_FIRST_OVERVIEW,
            SECONDS_FOR_EACH_ARM * n_arms,
            OVERVIEW_GROWTH * (now - self._started),
        )
        overview = overview or (figures and every is not None)
        return list(compress(KINDS, (True, intervals, diagnostics, figures, overview)))

    def note(self, kind: str, rounds: int) -> None:
        """This kind has just been written."""
        self.last[kind], self._written_at[kind] = rounds, self._clock()

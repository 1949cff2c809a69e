"""What :func:`compare_policies` finds."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import torch
from scipy.special import stdtrit
from torch import Tensor

from ksieb_torch.plots.labels import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RISK = 0.05


class Curve(NamedTuple):
    """A running total over the seeds. Each field is ``[points]``; one seed leaves only the mean.

    Args:
        mean: Over the seeds.
        standard_error: The mean's.
        lower: Of the mean's 95% interval, at each point by itself.
        upper: Likewise.
    """

    mean: Tensor
    standard_error: Tensor
    lower: Tensor
    upper: Tensor


class Standing(NamedTuple):
    """One policy's total at the last round.

    Args:
        name: The policy's.
        mean: Over the seeds.
        standard_error: The mean's.
        difference: The mean of its total less the best policy's, seed by seed.
        lower: Of that difference's interval. Those of all policies hold together at 95%.
        upper: Likewise.
    """

    name: str
    mean: float
    standard_error: float
    difference: float
    lower: float
    upper: float


@dataclass(frozen=True, repr=False)
class PolicyComparison:
    """Each policy's running totals, on the CPU. Printed, it is the :meth:`table`.

    Args:
        rounds: ``[points]``: the rounds after which totals were taken, ending with the last.
        seeds: The seed of each row of the totals.
        reward: By policy, ``[seeds, points]``.
        regret: The same, or ``None`` if the world does not know it.

    >>> from ksieb_torch.baselines import LinUCB, Uniform
    >>> from ksieb_torch.stream import Simulation, compare_policies
    >>> result = compare_policies({"a": LinUCB, "b": Uniform}, Simulation, 200, 9, progress=False)
    >>> result.regret["a"].shape, [row.name for row in result.table()]
    (torch.Size([9, 200]), ['a', 'b'])
    """

    rounds: Tensor
    seeds: tuple[int, ...]
    reward: dict[str, Tensor]
    regret: dict[str, Tensor] | None

    @property
    def measure(self) -> str:
        """What policies are judged by: ``"regret"`` if that is known, or else ``"reward"``."""
        return "reward" if self.regret is None else "regret"

    def curve(self, name: str, measure: str | None = None) -> Curve:
        """One policy's mean running total.

        Args:
            name: The policy's.
            measure: ``"regret"`` or ``"reward"``. By default, :attr:`measure`.

        Raises:
            ValueError: If either is unknown.
        """
        totals = self._totals(measure or self.measure)
        if name not in totals:
            raise ValueError(f"name must be one of {', '.join(totals)}; got {name!r}")
        return _over_seeds(totals[name], RISK)

    def table(self) -> list[Standing]:
        """The policies, best first.

        The best is picked from the same seeds, so the intervals allow for every pair of policies.
        """
        finals = {name: totals[:, -1] for name, totals in self._totals(self.measure).items()}
        names = sorted(finals, key=lambda name: finals[name].mean(), reverse=self.regret is None)
        n_pairs = max(len(names) * (len(names) - 1) // 2, 1)
        rows = []
        for name in names:
            own = _over_seeds(finals[name], RISK)
            gap = _over_seeds(finals[name] - finals[names[0]], RISK / n_pairs)
            numbers = own.mean, own.standard_error, gap.mean, gap.lower, gap.upper
            rows.append(Standing(name, *map(float, numbers)))
        return rows

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw each policy's mean running total with its 95% band, and return the figure.

        Args:
            axes: Where to draw. By default in a new figure, which ``savefig`` writes.
        """
        # Matplotlib is slow to import.
        from matplotlib.figure import Figure

        from ksieb_torch.plots.comparison import draw_totals

        axes = axes or Figure((7.5, 4.2), layout="constrained").subplots()
        curves = {row.name: self.curve(row.name) for row in self.table()}
        bands = {name: (each.mean, each.lower, each.upper) for name, each in curves.items()}
        draw_totals(axes, self.rounds, bands, self.measure, len(self.seeds))
        figure = axes.figure.figure
        assert isinstance(figure, Figure)
        return figure

    def __repr__(self) -> str:
        best, *others = rows = self.table()
        several = len(self.seeds) > 1
        digits = _decimals(rows)
        lines = [["Policy", f"Total {self.measure}", "Against the best", "95% interval" * several]]
        for row in rows:
            error = f" ± {row.standard_error:,.{digits}f}" * several
            interval = f"{row.lower:+z,.{digits}f} to {row.upper:+z,.{digits}f}" * several
            gap = ["best", ""] if row is best else [f"{row.difference:+z,.{digits}f}", interval]
            lines.append([literal(row.name), f"{row.mean:z,.{digits}f}{error}", *gap])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        text = [
            "   ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]).rstrip()
            for line in lines
        ]
        rounds = f"After {int(self.rounds[-1]):,} rounds"
        if not several:
            return "\n".join([*text, f"{rounds}. One seed gives no interval."])
        text.append(f"{rounds}: means over {len(self.seeds):,} seeds, ± their standard error.")
        if close := [literal(row.name) for row in others if row.lower <= 0 <= row.upper]:
            text.append(f"These seeds do not tell {', '.join(close)} from {literal(best.name)}.")
        return "\n".join(text)

    def _totals(self, measure: str) -> dict[str, Tensor]:
        totals = {"regret": self.regret, "reward": self.reward}.get(measure)
        if totals is None:
            known = "'reward'" if self.regret is None else "'regret' or 'reward'"
            raise ValueError(f"measure must be {known}; got {measure!r}")
        return totals


def _over_seeds(values: Tensor, risk: float) -> Curve:
    """With Student's interval."""
    n_seeds, mean = len(values), values.mean(0)
    error = values.std(0) / n_seeds**0.5 if n_seeds > 1 else torch.full_like(mean, torch.nan)
    margin = error * float(stdtrit(max(n_seeds - 1, 1), 1 - risk / 2))
    return Curve(mean, error, mean - margin, mean + margin)


def _decimals(rows: list[Standing]) -> int:
    """Enough for two digits of the least standard error, or four of the largest mean."""
    errors = [row.standard_error for row in rows if row.standard_error > 0]
    unit = min(errors, default=max(abs(row.mean) for row in rows) / 100) or 1.0
    return min(max(1 - math.floor(math.log10(unit)), 0), 12)

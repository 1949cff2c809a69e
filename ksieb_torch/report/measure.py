"""An outcome's figures as a reader expects them: a rate in per cent, and its gaps in points."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

from ksieb_torch.report.summary import Summary
from ksieb_torch.report.words import bounds, named, number, signed

Interval = Mapping[str, Any]


class Measure(NamedTuple):
    column: str | None
    is_rate: bool
    interval: str
    """What its intervals are called."""
    sign: int = 1
    """-1 if less is better."""

    @classmethod
    def of(cls, summary: Summary, guardrail: str | None = None) -> Self:
        interval = f"{100 * summary['level']:g}% {'anytime ' * summary['anytime']}interval"
        if guardrail is not None:
            return cls(guardrail, guardrail in summary["guardrail_rates"], interval)
        return cls(
            summary["reward"], summary["is_rate"], interval, -1 if summary["minimize"] else 1
        )

    @property
    def name(self) -> str:
        return "the reward" if self.column is None else named([self.column])

    @property
    def mean(self) -> str:
        return f"the {'rate' if self.is_rate else 'mean'} of {self.name}"

    @property
    def scale(self) -> int:
        return 100 if self.is_rate else 1

    @property
    def in_points(self) -> str:
        return ", in points" * self.is_rate

    def value(self, estimate: float) -> str:
        return number(self.scale * estimate) + "%" * self.is_rate

    def value_bounds(self, value: Interval) -> str:
        if value["lower"] is None or value["upper"] is None:
            return bounds(value)
        return f"{self.value(value['lower'])} to {self.value(value['upper'])}"

    def gap(self, estimate: float) -> str:
        return signed(self.scale * estimate)

    def gap_bounds(self, gap: Interval) -> str:
        return bounds(scaled(gap, self.scale))

    def lift(self, gap: Interval) -> str:
        """With its sign, and its bounds in brackets."""
        return f"{self.gap(gap['estimate'])}{' points' * self.is_rate} ({self.gap_bounds(gap)})"

    def amount(self, gap: Interval, way: int = 1) -> str:
        """By how much something is better; or worse, if the ``way`` is -1."""
        size = scaled(gap, self.scale * self.sign * way)
        return (
            f"{number(size['estimate'])}{' points' * self.is_rate} ({self.interval} {bounds(size)})"
        )

    def way(self, gap: Interval) -> int:
        """1 if the gap is clearly for the better, -1 if for the worse, and else 0."""
        lower, upper = (scaled(gap, self.sign)[end] or 0 for end in ("lower", "upper"))
        return (lower > 0) - (upper < 0)


def scaled(value: Interval, factor: float) -> dict[str, Any]:
    """The interval of so many times the value.

    >>> scaled({"estimate": 2, "lower": 1, "upper": None}, -1)
    {'estimate': -2, 'lower': None, 'upper': -1}
    """
    ends = [None if value[end] is None else factor * value[end] for end in ("lower", "upper")]
    lower, upper = ends if factor > 0 else ends[::-1]
    return {"estimate": factor * value["estimate"], "lower": lower, "upper": upper}


def relative(lift: Interval | None) -> str:
    """A relative lift, with a decimal only where it is small.

    >>> relative({"estimate": 0.716, "lower": 0.042, "upper": 1.5})
    '+72% (+4.2% to +150%)'
    """
    if lift is None:
        return ""
    shares = (lift[key] for key in ("estimate", "lower", "upper"))
    return "{} ({} to {})".format(*(f"{s:+,.{0 if abs(s) >= 0.0995 else 1}%}" for s in shares))

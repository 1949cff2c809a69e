"""The figures of ``plots`` in the report's style, each as the data URI of an SVG image."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ksieb_torch.plots import course
from ksieb_torch.plots.course import ARM_COLOURS, INK, RewardLine, draw_rewards, draw_shares
from ksieb_torch.plots.labels import shortened
from ksieb_torch.plots.lifts import LiftBar, draw_lifts
from ksieb_torch.plots.links import LinkPlot, draw_link
from ksieb_torch.plots.timeline import draw_period_rewards, draw_period_shares
from ksieb_torch.report.answer import leading
from ksieb_torch.report.drivers import findings_first
from ksieb_torch.report.history import History, stretch_ends
from ksieb_torch.report.measure import Measure, scaled
from ksieb_torch.report.summary import Summary, has_answer, most_pulled
from ksieb_torch.report.words import plural

GREY = "#5d6877"
SHARE_STRETCHES = 25
STYLE = {
    # The browser sets the text, so a name in any script finds a font.
    "svg.fonttype": "none",
    "svg.hashsalt": "ksieb",
    "text.parse_math": False,
    "font.size": 9.5,
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#b9c0cb",
    "axes.labelcolor": GREY,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "legend.frameon": False,
}


def arm_colours(summary: Summary) -> dict[str, str]:
    """The arms that have a colour of their own, in the order in which every chart shows them."""
    if has_answer(summary):
        arms = leading(summary, len(ARM_COLOURS))
    else:
        largest = most_pulled(summary, len(ARM_COLOURS))
        arms = [arm for arm in findings_first(summary) if arm in largest]
    return dict(zip(arms, ARM_COLOURS, strict=False))


def colour_of(summary: Summary, arm: str) -> str:
    return arm_colours(summary).get(arm, course.GREY)


def reward_over_time(summary: Summary, history: History) -> str:
    is_log, best = summary["command"] == "fit", summary["best_arm"]["name"]
    always = f"always '{shortened(best, 24)}'" + " (estimated)" * is_log
    looks = {
        "earned": ("the log" if is_log else "the bandit", INK, "-"),
        "best_arm": (always, colour_of(summary, best), "--"),
        "learner": ("the learning policy (estimated)", GREY, ":"),
        "oracle": ("the best arm of each round", GREY, ":"),
    }
    lines = [RewardLine(totals, *looks[name]) for name, totals in history.rewards.items()]
    with _axes(5.2, 3.1) as axes:
        draw_rewards(axes, history.rounds, lines)
        if summary.get("is_rate"):
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        return _as_uri(axes)


def share_over_time(summary: Summary, history: History) -> str:
    count = min(SHARE_STRETCHES, max(history.rounds[-1] // 20, 1))
    points = np.array(stretch_ends(len(history.rounds), count)) - 1
    edges = np.array([0, *np.array(history.rounds)[points]])
    shares = np.diff(np.array(history.pulls)[:, points], prepend=0) / np.diff(edges)
    named = dict(zip(summary["arms"], shares, strict=True))
    with _axes(5.2, 3.1) as axes:
        draw_shares(axes, edges, named, arm_colours(summary), len(shares))
        return _as_uri(axes)


def by_period(summary: Summary) -> tuple[str, str]:
    """Each arm's share of the rows, and its mean reward."""
    timeline, colours = summary["timeline"], arm_colours(summary)
    with _axes(5.2, 3.0) as shares, _axes(5.2, 3.0) as rewards:
        starts = timeline["starts"]
        draw_period_shares(shares, starts, timeline["rows"], colours)
        draw_period_rewards(rewards, starts, timeline["reward"], colours, summary["is_rate"])
        return _as_uri(shares), _as_uri(rewards)


def lifts(summary: Summary, arms: list[str]) -> str:
    values, measure, bars = summary["arm_values"], Measure.of(summary), []
    for arm in arms:
        remark = "(control)" * (arm == summary["control"])
        bar = _bar(arm, remark, values[arm]["lift"], measure, colour_of(summary, arm))
        bars.append(bar._replace(is_clear=values[arm]["lift_is_clear"]))
    return _lift_figure(bars, measure, 8.5, 0.3 if len(bars) < 10 else 0.17)


def lifts_by_group(summary: Summary, arm: str, groups: list[Summary]) -> str:
    measure, colour = Measure.of(summary), colour_of(summary, arm)
    bars = [
        _bar(each["label"], f"({plural(each['rows'], 'row')})", each, measure, colour)
        for each in groups
    ]
    return _lift_figure(bars, measure, 5.2, 0.26)


def link(plot: LinkPlot, colour: str) -> str:
    with _axes(3.9, 2.4) as axes:
        draw_link(axes, plot, colour)
        axes.set_title("")  # The card around it has the name.
        return _as_uri(axes)


def _bar(label: str, remark: str, lift: Summary, measure: Measure, colour: str) -> LiftBar:
    lift = scaled(lift, measure.scale)
    known = lift["lower"] is not None and lift["upper"] is not None
    lower, upper = (lift["lower"], lift["upper"]) if known else (-np.inf, np.inf)
    return LiftBar(label, lift["estimate"], lower, upper, True, colour, remark)


def _lift_figure(bars: list[LiftBar], measure: Measure, width: float, bar_height: float) -> str:
    height = max(bar_height, 0.17 * max(len(bar.lines) for bar in bars))
    name = "" if measure.column is None else f" in '{shortened(measure.column, int(4 * width))}'"
    with _axes(width, 0.65 + height * len(bars)) as axes:
        draw_lifts(axes, bars, f"lift{name}{measure.in_points}")
        return _as_uri(axes)


@contextmanager
def _axes(width: float, height: float) -> Iterator[Axes]:
    """Axes in our style, whatever the user's matplotlibrc says."""
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield Figure((width, height), layout="constrained").subplots()


def _as_uri(axes: Axes) -> str:
    figure, svg = axes.get_figure(), io.BytesIO()
    assert isinstance(figure, Figure)
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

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

from ksieb_torch.plots.course import (
    AMBER,
    ARM_COLOURS,
    BLUE,
    GREEN,
    RewardLine,
    draw_rewards,
    draw_shares,
)
from ksieb_torch.plots.labels import shortened
from ksieb_torch.plots.lifts import LiftBar, draw_lifts
from ksieb_torch.plots.links import LinkPlot, draw_link
from ksieb_torch.report.history import History, stretch_ends
from ksieb_torch.report.summary import Summary, most_pulled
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


def reward_over_time(summary: Summary, history: History) -> str:
    is_log, best = summary["command"] == "fit", shortened(summary["best_arm"]["name"], 24)
    estimated = " (estimated)" * is_log
    looks = {
        "earned": ("the log" if is_log else "the bandit", BLUE, "-"),
        "best_arm": (f"always '{best}'{estimated}", AMBER, "--"),
        "learner": ("the learning policy (estimated)", GREEN, "--"),
        "oracle": ("the best arm of each round", GREEN, ":"),
    }
    lines = [RewardLine(totals, *looks[name]) for name, totals in history.rewards.items()]
    with _axes(5.2, 3.1) as axes:
        draw_rewards(axes, history.rounds, lines)
        return _as_uri(axes)


def share_over_time(summary: Summary, history: History) -> str:
    count = min(SHARE_STRETCHES, max(history.rounds[-1] // 20, 1))
    points = np.array(stretch_ends(len(history.rounds), count)) - 1
    edges = np.array([0, *np.array(history.rounds)[points]])
    shares = np.diff(np.array(history.pulls)[:, points], prepend=0) / np.diff(edges)
    shown = most_pulled(summary, len(ARM_COLOURS))
    named = {arm: shares[summary["arms"].index(arm)] for arm in shown}
    with _axes(5.2, 3.1) as axes:
        draw_shares(axes, edges, named, len(shares))
        return _as_uri(axes)


def lifts(summary: Summary, arms: list[str]) -> str:
    values, control = summary["arm_values"], summary["control"]
    bars = [
        _bar(
            arm + " (control)" * (arm == control), values[arm]["lift"], values[arm]["lift_is_clear"]
        )
        for arm in arms
    ]
    return _lift_figure(bars, control, 8.5, 0.3 if len(bars) < 10 else 0.17)


def lifts_by_group(summary: Summary, arm: str, column: str) -> str:
    groups = summary["arm_values"][arm]["lift_by"][column]
    bars = [_bar(f"{each['label']} ({plural(each['rows'], 'row')})", each, True) for each in groups]
    return _lift_figure(bars, summary["control"], 5.2, 0.26)


def link(plot: LinkPlot) -> str:
    with _axes(3.9, 2.4) as axes:
        draw_link(axes, plot)
        axes.set_title("")  # The card around it has the name.
        return _as_uri(axes)


def _bar(label: str, lift: Summary, is_clear: bool) -> LiftBar:
    known = lift["lower"] is not None and lift["upper"] is not None
    lower, upper = (lift["lower"], lift["upper"]) if known else (-np.inf, np.inf)
    return LiftBar(label, lift["estimate"], lower, upper, is_clear)


def _lift_figure(bars: list[LiftBar], control: str, width: float, bar_height: float) -> str:
    with _axes(width, 0.65 + bar_height * len(bars)) as axes:
        draw_lifts(axes, bars, control)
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

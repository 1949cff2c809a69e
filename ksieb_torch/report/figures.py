"""The report's figures, each as the data URI of an SVG image."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ksieb_torch.report.history import History, stretch_ends
from ksieb_torch.report.summary import Summary, most_pulled
from ksieb_torch.report.words import shortened
from ksieb_torch.stream.figures import LinkPlot, draw_link

BLUE, AMBER, GREEN, GREY = "#1f66b3", "#c9781a", "#2e8b6b", "#5d6877"
ARM_COLOURS = ("#4a86c5", "#e8a652", "#5fb094", "#d4746b", "#9885c2", "#b5926f", "#e0a3c6")
OTHER_ARMS = "#d5d9e0"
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
    lines = {
        "earned": ("the log" if is_log else "the bandit", BLUE, "-"),
        "best_arm": (f"always '{best}'{' (IPS)' * is_log}", AMBER, "--"),
        "learner": ("the learning policy (IPS)", GREEN, "--"),
        "oracle": ("the best arm of each round", GREEN, ":"),
    }
    rounds = np.array(history.rounds)
    means = {name: np.array(totals) / rounds for name, totals in history.rewards.items()}
    with _axes(5.2, 3.1) as axes:
        for name, mean in means.items():
            label, colour, dashes = lines[name]
            marker = "o" if len(rounds) == 1 else ""
            axes.plot(rounds, mean, dashes, color=colour, label=label, lw=1.8, marker=marker)
        # The first few rounds swing widely, and would flatten the rest.
        settled = np.concatenate([mean[len(mean) // 20 :] for mean in means.values()])
        margin = 0.15 * (np.ptp(settled) or abs(settled[0]) or 1.0)
        axes.set(ylim=(settled.min() - margin, settled.max() + margin), ylabel="mean reward so far")
        axes.grid(axis="y", color="#eef0f3")
        _by_round(axes, history, columns=2)
        return _as_uri(axes)


def share_over_time(summary: Summary, history: History) -> str:
    count = min(SHARE_STRETCHES, max(history.rounds[-1] // 20, 1))
    points = np.array(stretch_ends(len(history.rounds), count)) - 1
    edges = np.array([0, *np.array(history.rounds)[points]])
    shares = np.diff(np.array(history.pulls)[:, points], prepend=0) / np.diff(edges)
    shown = most_pulled(summary, len(ARM_COLOURS))
    layers = [
        (f"'{shortened(arm, 16)}'", shares[summary["arms"].index(arm)], colour)
        for arm, colour in zip(shown, ARM_COLOURS, strict=False)
    ]
    if others := len(shares) - len(shown):
        layers.append((f"{others:,} more", 1 - sum(share for _, share, _ in layers), OTHER_ARMS))
    with _axes(5.2, 3.1) as axes:
        floor = np.zeros(len(points))
        for label, share, colour in layers:
            axes.stairs(floor + share, edges, baseline=floor, fill=True, color=colour, label=label)
            floor = floor + share
        axes.set_ylim(0, 1)
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        _by_round(axes, history, columns=3 if max(len(layer[0]) for layer in layers) > 12 else 4)
        return _as_uri(axes)


def link(plot: LinkPlot) -> str:
    with _axes(3.9, 2.4) as axes:
        draw_link(axes, plot)
        axes.set_title("")  # The card around it has the name.
        return _as_uri(axes)


@contextmanager
def _axes(width: float, height: float) -> Iterator[Axes]:
    """Axes in our style, whatever the user's matplotlibrc says."""
    with style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield Figure((width, height), layout="constrained").subplots()


def _by_round(axes: Axes, history: History, columns: int) -> None:
    axes.set(xlim=(0, history.rounds[-1]), xlabel="round")
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 2.5, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.2)


def _as_uri(axes: Axes) -> str:
    figure, svg = axes.get_figure(), io.BytesIO()
    assert isinstance(figure, Figure)
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()

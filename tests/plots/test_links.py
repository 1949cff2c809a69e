import io
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

from ksieb_torch import KSiege
from ksieb_torch.plots.links import LinkPlot, draw_link, link_plots
from ksieb_torch.stream import Simulation, figures

GRID, INDEX = np.linspace(-2, 2, 21), np.linspace(-2, 2, 300)
PLOT = LinkPlot(
    "arm", INDEX, np.tanh(INDEX), GRID, *(np.tanh(GRID) + gap for gap in (0, -0.1, 0.1))
)


def drawn(plot):
    axes = Figure(figsize=(4, 3), dpi=30).add_subplot()
    draw_link(axes, plot)
    axes.figure.savefig(io.BytesIO(), format="raw")
    return axes


def notes(axes):
    return " ".join(text.get_text() for text in axes.texts)


def test_the_curve_runs_through_the_data_in_any_units():
    policy, simulation = KSiege(3, 3, seed=0), Simulation(3, noise=0.05)
    rounds, arm = slice(0, 600), np.arange(600) % 2
    reward = simulation.expected_rewards(rounds).numpy()[np.arange(600), arm]
    x = simulation.contexts(rounds).numpy() * [1e3, 1, 1e-2] + [5e4, -7, 0]
    policy.update(x, arm, reward + 0.05 * np.random.default_rng(0).normal(size=600), [0.5] * 600)

    *pulled, never = link_plots(policy)
    for plot in pulled:
        residuals = plot.reward - np.interp(plot.index, plot.grid, plot.estimate)
        assert np.sqrt(np.mean(residuals**2)) == pytest.approx(0.05, rel=0.2)
        assert plot.index.std() == pytest.approx(1, abs=0.15)
        assert ((plot.lower < plot.estimate) & (plot.estimate < plot.upper)).all()
    assert notes(drawn(never)) == "never pulled"


def test_outliers_are_counted_and_do_not_set_the_scale():
    index, reward = INDEX.copy(), np.tanh(INDEX)
    index[0], reward[1] = 1e6, -1e9
    axes = drawn(replace(PLOT, index=index, reward=reward))
    assert max(np.abs([*axes.get_xlim(), *axes.get_ylim()])) < 3
    assert notes(axes) == "2 out of view"


def test_an_infinite_band_fills_the_view():
    axes = drawn(replace(PLOT, lower=np.full(21, -np.inf), upper=np.full(21, np.inf)))
    heights = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == axes.get_ylim()
    assert notes(axes) == "band unbounded"


def test_clicks_are_shown_as_binned_rates():
    clicks = (np.arange(300) % 20 < np.arange(300) // 20).astype(float)
    axes = drawn(replace(PLOT, reward=clicks))
    np.testing.assert_allclose(axes.lines[0].get_ydata(), np.arange(15) / 20)


def test_the_few_misses_of_an_arm_that_is_nearly_always_right_are_in_view():
    x = np.random.default_rng(0).normal(size=(500, 2))
    x[::25, 0] -= 12
    policy = KSiege(2, 2, seed=0)
    policy.update(x, [0] * 500, (x[:, 0] > -6).astype(float), [0.5] * 500)
    plot = link_plots(policy)[0]
    axes = drawn(plot)
    assert "out of view" not in notes(axes)
    assert axes.lines[0].get_ydata()[0] == 0
    assert axes.get_ylim()[0] < plot.estimate.min() < 0.5


def test_the_view_holds_the_whole_curve_of_a_chance():
    chance = 1 / (1 + np.exp(-20 * (GRID + 1.8)))
    plot = replace(PLOT, reward=(INDEX > -1.95) * 1.0, estimate=chance, lower=chance, upper=chance)
    assert drawn(plot).get_ylim()[0] < chance.min()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_rows", [1, 2, 100])
def test_rows_that_are_all_alike_are_drawn(n_rows):
    policy = KSiege(2, 2, seed=0)
    policy.update(np.ones((n_rows, 2)), [0] * n_rows, [3.0] * n_rows, [0.5] * n_rows)
    low, high = drawn(link_plots(policy)[0]).get_ylim()
    assert low < 3 < high


@pytest.mark.parametrize("name", ["$a_$", "<b>x</b>", "=1+1", "a/b", r"\$x$"])
def test_names_are_not_mathematics(name):
    title = drawn(replace(PLOT, name=name)).title
    assert (title.get_text(), title.get_parse_math()) == (name, False)


def test_the_released_names_are_the_same_figure():
    assert (figures.LinkPlot, figures.draw_link, figures.link_plots) == (
        LinkPlot,
        draw_link,
        link_plots,
    )

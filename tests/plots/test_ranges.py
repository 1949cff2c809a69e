"""A plot's range holds what it draws, or marks what it cuts."""

import numpy as np
from matplotlib.figure import Figure

from ksieb_torch.plots.lifts import LiftBar, draw_lifts
from ksieb_torch.plots.links import LinkPlot, draw_link


def test_a_curve_that_leaves_its_data_stays_in_view():
    index, axes = np.linspace(-1, 1, 50), Figure().subplots()
    curve = 5 * index**3
    draw_link(axes, LinkPlot("a", index, 0.1 * index, index, curve, curve - 1, curve + 1))
    low, high = axes.get_ylim()
    assert low < -5
    assert high > 5


def test_an_unbounded_lift_ends_in_arrows_and_leaves_the_others_readable():
    bars = [LiftBar("a", 2.0, 1.0, 3.0, True), LiftBar("b", 1.0, -np.inf, np.inf, False)]
    draw_lifts(axes := Figure().subplots(), bars, "control")
    assert 3 < np.ptp(axes.get_xlim()) < 15
    assert axes.lines[0].get_xdata().tolist() == [1, 3]
    arrows = [line for line in axes.lines if line.get_marker() in ("<", ">")]
    assert [line.get_ydata()[0] for line in arrows] == [1, 1]


def test_long_names_leave_the_axis_its_room_and_keep_their_remark():
    figure = Figure((5.2, 2), layout="constrained")
    bar = LiftBar("a name that goes on " * 9, 2.0, 1.0, 3.0, True, remark="(1,200 rows)")
    draw_lifts(axes := figure.subplots(), [bar, bar], "lift")
    figure.draw_without_rendering()
    assert axes.get_position().width > 0.55
    assert axes.get_yticklabels()[0].get_text().endswith("(1,200 rows)")


def test_a_band_from_0_to_1_is_not_drawn():
    index, axes = np.linspace(0, 1, 50), Figure().subplots()
    draw_link(axes, LinkPlot("a", index, 1.0 * (index > 0.5), index, index, 0 * index, index**0))
    assert not axes.collections
    assert "no band" in axes.texts[0].get_text()

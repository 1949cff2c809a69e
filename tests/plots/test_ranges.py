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

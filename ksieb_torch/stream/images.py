"""Figures, as images in TensorBoard."""

import warnings

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.plots.links import draw_link, link_plots
from ksieb_torch.plots.loadings import loadings_map
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.stream.details import charts_every_loading
from ksieb_torch.stream.overview import overview_figure
from ksieb_torch.stream.tags import PICTURE, arm_tags


def write_overview(policy: Bandit, writer: SummaryWriter) -> None:
    _write(writer, PICTURE, overview_figure(policy), policy.rounds)


def write_images(policy: Bandit, writer: SummaryWriter) -> None:
    # One figure serves every arm, with fixed margins: making ticks and layouts is most of the cost.
    figure = Figure(figsize=(4, 3), dpi=88)
    axes = figure.add_axes((0.19, 0.16, 0.78, 0.74))
    for tag, plot in zip(arm_tags(policy), link_plots(policy), strict=True):
        for artist in (*axes.lines, *axes.collections, *axes.texts):
            artist.remove()
        draw_link(axes, plot)
        _write(writer, f"link/{tag}", figure, policy.rounds)
    if not charts_every_loading(policy):
        _write(writer, "index/standardised loadings", loadings_map(policy), policy.rounds)


def _write(writer: SummaryWriter, tag: str, figure: Figure, step: int) -> None:
    # SummaryWriter.add_figure would import pyplot, and so choose a backend for the user.
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # The tag still shows the name.
        canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

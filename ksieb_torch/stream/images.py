"""Figures, as images in TensorBoard."""

import warnings

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.policy.intervals import Intervals
from ksieb_torch.stream.details import charts_every_loading
from ksieb_torch.stream.figures import arm_names, draw_link, link_plots, shortened
from ksieb_torch.stream.tags import arm_tags

MOST_ARMS_MAPPED = 100
MOST_FEATURES_MAPPED = 40
INCHES_PER_CELL = 0.2
LONGEST_LABEL = 24


def write_images(policy: Intervals, writer: SummaryWriter) -> None:
    # One figure serves every arm, with fixed margins: making ticks and layouts is most of the cost.
    figure = Figure(figsize=(4, 3), dpi=88)
    axes = figure.add_axes((0.19, 0.16, 0.78, 0.74))
    for tag, plot in zip(arm_tags(policy), link_plots(policy), strict=True):
        for artist in (*axes.lines, *axes.collections, *axes.texts):
            artist.remove()
        draw_link(axes, plot)
        _write(writer, f"link/{tag}", figure, policy.rounds)
    if not charts_every_loading(policy):
        _write(writer, "index/standardised loadings", _loadings_map(policy), policy.rounds)


def _loadings_map(policy: Intervals) -> Figure:
    """The largest loadings of the most pulled arms."""
    region = policy.index_interval(standardized=True)
    loadings = region.estimate.numpy(force=True)
    identified = region.identified.tolist()
    labels = [
        f"{name} (?)" if not known else name
        for name, known in zip(arm_names(policy), identified, strict=True)
    ]
    arms = np.sort(np.argsort(-policy.pulls.numpy(force=True), kind="stable")[:MOST_ARMS_MAPPED])
    features = np.argsort(-np.abs(loadings).max(0), kind="stable")[:MOST_FEATURES_MAPPED]
    size = [3 + INCHES_PER_CELL * len(cells) for cells in (features, arms)]
    figure = Figure(figsize=(size[0], size[1]), dpi=100, layout="constrained")
    axes = figure.add_subplot(title="Largest loadings\n(?): no direction is shown yet")
    cells = axes.imshow(loadings[arms][:, features], cmap="RdBu_r", vmin=-1, vmax=1, aspect="auto")
    for axis, names, shown, rotation in (
        (axes.xaxis, policy.feature_names, features, 90),
        (axes.yaxis, labels, arms, 0),
    ):
        ticks = [shortened(names[number], LONGEST_LABEL) for number in shown]
        axis.set_ticks(range(len(shown)), ticks, rotation=rotation, parse_math=False, usetex=False)
    figure.colorbar(cells)
    return figure


def _write(writer: SummaryWriter, tag: str, figure: Figure, step: int) -> None:
    # SummaryWriter.add_figure would import pyplot, and so choose a backend for the user.
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")  # The tag still shows the name.
        canvas.draw()
    writer.add_image(tag, np.asarray(canvas.buffer_rgba())[..., :3], step, dataformats="HWC")

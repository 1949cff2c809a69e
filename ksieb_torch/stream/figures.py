"""The link figure under its released name. It is drawn in :mod:`ksieb_torch.plots.links`."""

from ksieb_torch.plots.links import LinkPlot, draw_link, link_plots

__all__ = ["LinkPlot", "draw_link", "link_plots"]

"""A map of the loadings, for a policy with too many to chart one by one."""

import numpy as np
from matplotlib.figure import Figure

from ksieb_torch.plots.labels import shortened
from ksieb_torch.plots.links import arm_names
from ksieb_torch.policy.bandit import Bandit

MOST_ARMS_MAPPED = 100
MOST_FEATURES_MAPPED = 40
INCHES_PER_CELL = 0.2
LONGEST_LABEL = 24


def loadings_map(policy: Bandit) -> Figure:
    """The largest loadings of the most pulled arms, on a figure sized to hold them.

    Args:
        policy: A ``KSiege`` or ``KSiegeRanker``. Up to 100 arms and 40 features are shown.

    >>> from ksieb_torch import KSiege
    >>> loadings_map(KSiege(5, 3, seed=0)).axes[0].images[0].get_size()
    (3, 5)
    """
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

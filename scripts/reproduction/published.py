"""Numbers printed in Arya, Bhattacharjee and Sriperumbudur, "Kernel Single-Index Bandits"."""

from typing import NamedTuple


class Loadings(NamedTuple):
    """One representative run at t = 900: each feature's estimate, lower and upper bound."""

    arm: int
    by_feature: dict[str, tuple[float, float, float]]


LOADINGS = {
    "rice": Loadings(
        0,
        {
            "Perimeter": (0.47405, 0.47016, 0.47794),
            "Major_Axis_Length": (0.46718, 0.45704, 0.47731),
            "Convex_Area": (0.44804, 0.43794, 0.45813),
            "Area": (0.44534, 0.43628, 0.45440),
            "Eccentricity": (0.28564, 0.23618, 0.33510),
            "Minor_Axis_Length": (0.26861, 0.23365, 0.30356),
            "Extent": (-0.06491, -0.09285, -0.03697),
        },
    ),
    "eeg": Loadings(
        1,
        {
            "O2": (0.3819, 0.2747, 0.4892),
            "P8": (0.3681, 0.2609, 0.4753),
            "T8": (0.3493, 0.2312, 0.4673),
            "O1": (0.3461, 0.1259, 0.5663),
            "F8": (0.3376, 0.1813, 0.4940),
            "F4": (0.3150, 0.2184, 0.4116),
            "FC6": (0.2973, 0.2054, 0.3891),
            "F7": (-0.2795, -0.4082, -0.1508),
            "AF4": (0.2094, 0.0982, 0.3207),
            "F3": (0.1533, 0.0432, 0.2634),
            "P7": (0.1441, 0.0351, 0.2531),
            "T7": (0.0879, -0.0416, 0.2173),
            "FC5": (-0.0368, -0.1795, 0.1060),
        },
    ),
}

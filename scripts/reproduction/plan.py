"""Which runs the reproduction is made of."""

from dataclasses import dataclass
from itertools import product

STUDIES = ("simulation", "rice", "eeg", "growth")
ESTIMATORS = ("preset", "preset-options", "default")
SCENARIOS = tuple(product((2, 5), (0.05, 0.1, 0.2)))
GROWTH_SCENARIO = (5, 0.1)


@dataclass(frozen=True)
class Size:
    replications: int
    rounds: int
    times: tuple[int, ...] = ()
    """The rounds after which intervals are taken."""


_TABLE_TIMES = tuple(range(200, 901, 100))
FULL = {
    "simulation": Size(100, 1000, (200, 314, 428, 542, 657, 771, 885, 999)),
    "rice": Size(40, 1000, _TABLE_TIMES),
    "eeg": Size(40, 1000, _TABLE_TIMES),
    "growth": Size(10, 4000),
}
QUICK = dict.fromkeys(STUDIES, Size(2, 80, (65, 79))) | {"growth": Size(2, 150)}
OPTIONS_REPLICATIONS = 25
"""The preset's two options are not in the paper, and get a smaller run of the simulation alone."""


@dataclass(frozen=True)
class Job:
    """One run of one policy."""

    study: str
    estimator: str
    seed: int
    rounds: int
    times: tuple[int, ...]
    scenario: tuple[int, float] | None = None
    """The number of features and the noise, where the data are generated."""


def jobs_of(study: str, estimator: str, size: Size, replications: int | None = None) -> list[Job]:
    """The runs of one study, seed by seed, so that a stopped study is even across scenarios."""
    usual = size.replications
    if estimator == "preset-options":
        if study != "simulation":
            return []
        usual = min(usual, OPTIONS_REPLICATIONS)
    scenarios = {"simulation": SCENARIOS, "growth": [GROWTH_SCENARIO]}.get(study, [None])
    return [
        Job(study, estimator, seed, size.rounds, size.times, scenario)
        for seed, scenario in product(range(replications or usual), scenarios)
    ]

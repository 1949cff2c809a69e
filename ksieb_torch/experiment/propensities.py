"""The chance that each row had of its arm, and the strata within which arms are compared."""

from typing import NamedTuple

import numpy as np

from ksieb_torch.experiment.basis import Basis
from ksieb_torch.experiment.evenness import surplus_of_arms, watched_arms
from ksieb_torch.experiment.logistic import chances_by_regression
from ksieb_torch.experiment.patterns import Patterns
from ksieb_torch.experiment.periods import Periods
from ksieb_torch.experiment.rows import Array, Grouping, Role, Rows, is_stated_split
from ksieb_torch.experiment.strata import (
    LEAST_MIXED,
    Strata,
    mixed_share,
    numbers_as_groups,
    strata_of,
    within,
)
from ksieb_torch.experiment.trees import chances_by_trees

LEAST_CHANCE = 0.01
LEAST_OF_SHARE = 0.1
"""A small arm's chances are cut at this part of its share, where that is below the least chance."""
BANDS = 10
BLENDS = np.linspace(0, 1, 11)


class Propensities(NamedTuple):
    chance: Array
    """``[n]``: of the arm that the row got."""
    out_of_reach: Array
    """``[L]``: the share of the rows that had next to no chance of each arm, as far as is known."""
    strata: Strata
    patterns: Patterns | None = None
    """Set where the features are seen to pick the arm, so that a misfit of the rewards matters."""
    by_trees: bool = False


def propensities_of(rows: Rows, basis: Basis) -> Propensities:
    """The log's own; or else a regression's, mended by trees where it misses a pattern."""
    barred = np.zeros(len(rows.arm_names)) if rows.offered is None else 1 - rows.offered.mean(0)
    if rows.propensity is not None and not is_stated_split(rows.propensity, rows.arm):
        return Propensities(rows.propensity, barred, Strata([], rows.arm))
    times = _periods(rows)
    candidates = [*times, *rows.groupings]
    if rows.propensity is not None:
        taken = strata_of(rows, candidates, surplus_of_arms(rows.arm))
        return _within(Propensities(rows.propensity, barred, Strata(taken, rows.arm)))

    model = ArmChances(rows, basis)
    taken = strata_of(rows, [*candidates, *numbers_as_groups(rows)], model.surplus())
    patterns = Patterns(rows, [each for each in times if each.role is not Role.SHORT_PERIOD])
    beside_features = [each for each in taken if not each.is_of_features]
    is_picked = rows.sources and patterns.found_in(
        _left(surplus_of_arms(rows.arm), beside_features)
    )
    if is_picked and (pattern := patterns.found_in(_left(model.surplus(), taken))):
        model.mend(patterns.features(pattern))
        finer = [*patterns.groupings(pattern), *model.bands]
        taken += [each for each in finer if mixed_share(each.codes, rows.arm) >= LEAST_MIXED]
    out_of_reach, strata = np.maximum(model.too_low, barred), Strata(taken, rows.arm)
    searched = patterns if is_picked else None
    return _within(Propensities(model.own(), out_of_reach, strata, searched, model.by_trees))


class ArmChances:
    """Each row's estimated chances of the arms, out of fold."""

    def __init__(self, rows: Rows, basis: Basis) -> None:
        self._rows, self._watched = rows, watched_arms(rows.arm)
        shares = np.bincount(rows.arm) / len(rows.arm)
        self._floor = np.minimum(LEAST_CHANCE, LEAST_OF_SHARE * shares)
        found = chances_by_regression(rows, basis, self._floor, self._watched)
        self._own, self.too_low, self._of_watched = found
        self.by_trees = False
        self.bands: list[Grouping] = []
        """Rows of like chances by the trees, which stop early and so understate the gaps."""

    def own(self) -> Array:
        return np.maximum(self._own, self._floor[self._rows.arm])

    def surplus(self) -> list[Array]:
        """For each watched arm, whether a row got it, less its chance by the regression."""
        pairs = zip(self._watched, self._of_watched, strict=True)
        return [(self._rows.arm == arm) - chances for arm, chances in pairs]

    def mend(self, features: Array) -> None:
        """Blend in trees on these features, as far as that lowers the log loss."""
        rows = self._rows
        for arm, smooth in zip(self._watched, self._of_watched, strict=True):
            got = rows.arm == arm
            blend = _blended(smooth, chances_by_trees(features, got, rows.fold), got)
            if blend is not None:
                self.by_trees = True
                self._replace(arm, blend)
                codes = np.unique_inverse(np.floor(blend * BANDS)).inverse_indices
                self.bands.append(Grouping(rows.arm_names[arm], "band", Role.CHANCE, codes))
                if len(rows.arm_names) == 2:
                    self._replace(1 - arm, 1 - blend)

    def _replace(self, arm: int, chances: Array) -> None:
        own = self._rows.by_arm[arm]
        self._own[own] = chances[own]
        self.too_low[arm] = (chances < self._floor[arm]).mean()


def _left(surplus: list[Array], groupings: list[Grouping]) -> list[Array]:
    for grouping in groupings:
        surplus = [within(each, grouping.codes) for each in surplus]
    return surplus


def _periods(rows: Rows) -> list[Grouping]:
    if rows.clock is None:
        return []
    periods, name = Periods(rows.clock.times), rows.clock.name
    if rows.clock.has_turns:
        return periods.cycles(name)
    return periods.candidates(name, min(map(len, rows.by_arm)))


def _within(found: Propensities) -> Propensities:
    """With what the strata show of the chances."""
    out_of_reach = np.maximum(found.out_of_reach, found.strata.apart())
    for grouping, absent in found.strata.absences():
        if grouping.is_of_features:
            out_of_reach = np.maximum(out_of_reach, absent)
    return found._replace(chance=found.strata.raked(found.chance), out_of_reach=out_of_reach)


def _blended(smooth: Array, by_trees: Array | None, got: np.ndarray) -> Array | None:
    """The mixture with the least log loss, both being out of fold; ``None`` if it has no trees."""
    if by_trees is None:
        return None
    first, second = (np.where(got, each, 1 - each) for each in (smooth, by_trees))
    fits = [np.log((first + part * (second - first)).clip(min=1e-12)).sum() for part in BLENDS]
    part = BLENDS[np.argmax(fits)]
    return smooth + part * (by_trees - smooth) if part else None

"""A snapshot of the default model."""

from dataclasses import dataclass, field

from torch import Tensor

from ksieb_torch.functional.anchor import CurveFit
from ksieb_torch.functional.curves import as_columns
from ksieb_torch.functional.layout import REGRESSORS, X, Y
from ksieb_torch.functional.moments import whitening
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.single_index import LEVEL
from ksieb_torch.functional.sphere import unit
from ksieb_torch.inference.diagnostics import FitReport
from ksieb_torch.inference.direction import Cone, direction_cone, index_region, point_estimate
from ksieb_torch.inference.estimates import Estimates, simultaneous_band
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.fit_check import misfit_score
from ksieb_torch.inference.results import IndexRegion, Region
from ksieb_torch.inference.sandwich import Sandwich


@dataclass(frozen=True, eq=False)
class DefaultFit(Fit):
    origin: Tensor
    lines: Tensor
    linear_directions: Tensor
    curves: list[CurveFit]
    samples: list[Sample]
    _sandwiches: dict[int, Sandwich | None] = field(default_factory=dict, init=False)

    def index_region(self, level: float, standardized: bool) -> IndexRegion:
        scale, cones = self.totals.features.scale, []
        for arm in self.arms:
            if sandwich := self._sandwich(arm):
                cones.append(direction_cone(sandwich, scale, level, standardized))
            else:
                guess = self.linear_directions[arm] * (scale if standardized else 1.0)
                cones.append(Cone.whole_sphere(unit(guess)))
        return index_region(cones)

    def direction(self, arm: int) -> Tensor:
        sandwich = self._sandwich(arm)
        return point_estimate(sandwich) if sandwich else unit(self.linear_directions[arm])

    def estimates(self, arm: int, x: Tensor) -> Estimates:
        columns, sandwich = as_columns(x, self.origin), self._sandwich(arm)
        centred = sandwich.at(columns) if sandwich else Estimates.unknown(self.lines[arm] @ columns)
        return centred._replace(value=centred.value + self.origin[Y])

    def joint_region(self, arms: list[Estimates], level: float) -> Region:
        return simultaneous_band(arms, level)

    def report(self, arm: int) -> FitReport:
        if not (sandwich := self._sandwich(arm)):
            return FitReport(ridge=0.0, misfit=0.0)
        (x, reward, _), features = self.history(arm), self.totals.features
        z = (x - features.mean) @ whitening(features).matrix
        ridge = float(sandwich.ridge[0] / self.curves[arm].gram[LEVEL, LEVEL])
        centred = reward - self.origin[Y]
        return FitReport(ridge, misfit_score(z, centred, sandwich.features[:, REGRESSORS]))

    def history(self, arm: int) -> tuple[Tensor, Tensor, Tensor]:
        rows = self.samples[arm].columns.mT + self.origin
        return rows[:, X], rows[:, Y], self.samples[arm].weight.clone()

    def _sandwich(self, arm: int) -> Sandwich | None:
        """``None`` until the arm has been fitted to rewards that vary, or once all is forgotten."""
        if arm not in self._sandwiches:
            curve, sample = self.curves[arm], self.samples[arm]
            fitted = curve.anchor.reward_scale > 0 and sample.mass > 1
            self._sandwiches[arm] = Sandwich(curve, sample) if fitted else None
        return self._sandwiches[arm]

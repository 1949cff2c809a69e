"""From users' arguments to intervals, on one snapshot of a fit."""

from typing import NamedTuple

from ksieb_torch.data.inputs import Values, as_points, as_rows, check_context
from ksieb_torch.data.reader import Reader
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.estimates import Estimates, difference, pointwise
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.results import Interval, Region


class Questions(NamedTuple):
    fit: Fit
    reader: Reader
    confidence: Confidence

    def reward_interval(self, x: Values) -> Interval:
        contexts, single = self.reader.checked_contexts(x)
        levels = self.fit.levels(self.confidence)
        bands = [
            vars(pointwise(self.fit.estimates(rows, self.fit.arms), levels)).values()
            for rows in self.reader.pieces(contexts)
        ]
        fields = (self.reader.by_choice(field, contexts) for field in zip(*bands, strict=True))
        return Interval(*(values[0] if single else values for values in fields))

    def difference_interval(self, x: Values, first: int | str, second: int | str) -> Interval:
        contexts, single = self.reader.checked_contexts(x)
        n_choices = self.reader.n_choices(contexts)
        arms = []
        pair = []
        for name, choice in (("first", first), ("second", second)):
            number = self.reader.choice_number(name, choice, n_choices)
            arm, rows = self.reader.space.of_choice(number, contexts)
            arms.append(arm)
            pair += self.fit.estimates(rows, [arm])
        surer = max(self.fit.level(self.confidence, arm) for arm in arms)
        gap = difference(pair[0], pair[1], surer, same_fit=arms[0] == arms[1])
        return Interval(*(values[0] if single else values for values in vars(gap).values()))

    def reward_region(self, x: Values) -> Region:
        reader = self.reader
        rows = as_rows("x", x, reader.n_features, reader.device, reader.feature_names)[0].detach()
        check_context(rows)
        return self._joint("x", self.fit.estimates(rows, self.fit.arms))

    def link_interval(self, u: Values, standardized: bool) -> Interval:
        return pointwise(self._along_index(u, standardized), self.fit.levels(self.confidence))

    def link_region(self, u: Values, standardized: bool) -> Region:
        return self._joint("u", self._along_index(u, standardized))

    def _along_index(self, u: Values, standardized: bool) -> list[Estimates]:
        points = as_points(u, len(self.fit.arms), self.reader.device).detach()
        check_context(points, name="u")
        return [self.fit.along_index(arm, points[:, arm], standardized) for arm in self.fit.arms]

    def _joint(self, argument: str, arms: list[Estimates]) -> Region:
        if not len(arms[0].value):
            raise ValueError(f"{argument} must hold at least one point")
        return self.fit.joint_region(arms, self.confidence)

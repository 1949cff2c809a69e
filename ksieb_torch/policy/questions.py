"""From users' arguments to intervals, on one snapshot of a fit."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from ksieb_torch.data.batch import Contexts
from ksieb_torch.data.inputs import Values, as_points, check_context
from ksieb_torch.data.reader import Reader
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.estimates import Estimates, difference, pointwise
from ksieb_torch.inference.fit import Fit
from ksieb_torch.inference.results import Interval, Region
from ksieb_torch.stack.stack import Normal


class Asked(NamedTuple):
    """Checked requests, with what any effects added to them at the moment of the fit."""

    contexts: Contexts
    single: bool
    offsets: tuple[Tensor, ...]

    def shaped(self, fields: Iterable[Tensor]) -> Interval:
        return Interval(*(values[0] if self.single else values for values in fields))


def _normal(offsets: list[Tensor]) -> Normal | None:
    return Normal(*offsets[:2]) if offsets else None


class Questions(NamedTuple):
    fit: Fit
    reader: Reader
    confidence: Confidence

    def reward_interval(self, asked: Asked) -> Interval:
        levels = self.fit.levels(self.confidence)
        bands = [
            vars(pointwise(self.fit.estimates(rows, self.fit.arms, _normal(offsets)), levels))
            for rows, *offsets in self.reader.pieces(asked.contexts, *asked.offsets)
        ]
        fields = ([band[name] for band in bands] for name in bands[0])
        return asked.shaped(self.reader.by_choice(field, asked.contexts) for field in fields)

    def difference_interval(self, asked: Asked, first: int | str, second: int | str) -> Interval:
        n_choices = self.reader.n_choices(asked.contexts)
        arms = []
        pair = []
        for name, choice in (("first", first), ("second", second)):
            number = self.reader.choice_number(name, choice, n_choices)
            arm, rows = self.reader.space.of_choice(number, asked.contexts.x)
            offsets = None
            if asked.offsets:
                # What the two choices share cancels.
                mean, _, between, _ = (one[:, number, None] for one in asked.offsets)
                offsets = Normal(*(one.expand(-1, len(self.fit.arms)) for one in (mean, between)))
            arms.append(arm)
            pair += self.fit.estimates(rows, [arm], offsets)
        surer = max(self.fit.level(self.confidence, arm) for arm in arms)
        gap = difference(pair[0], pair[1], surer, same_fit=arms[0] == arms[1])
        return asked.shaped(vars(gap).values())

    def reward_region(self, asked: Asked) -> Region:
        rows = asked.contexts.x.flatten(0, -2)
        offsets = _normal([one.reshape(-1, len(self.fit.arms)) for one in asked.offsets])
        return self._joint("x", self.fit.estimates(rows, self.fit.arms, offsets))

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

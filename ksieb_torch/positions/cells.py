"""The sums of real rewards, as two rows for each arm at each position.

Only the first position tells the rewards from the factors' common level. But sums that were
linearised at different effects or predictions seem to tell it at every position, and in a long
slate they hold the fit where it first fell. In least squares, they can be linearised anew.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, Y
from ksieb_torch.functional.tensors import products, reciprocal_or_zero
from ksieb_torch.positions.arms import JITTER, ArmPrior
from ksieb_torch.positions.bias import BENDS, OF_POSITION, OWN, Bends, PositionBias

MEAN, SLOPE = range(2)
BY_FACTOR, BY_LIFT = range(2)
FREE = 1e-3


class Cells(NamedTuple):
    """Each cell's rows, projected on ``1`` and on their predictions."""

    own: Tensor
    """``[L, P, 2, q]``: ``factor·[1, x, prediction]``, and then ``y`` itself."""
    of_position: Tensor
    """``[L, P, 2, 2]``: ``factor·prediction``, and ``1``."""
    rest: Tensor
    """``[L, q, q]``: the sums of what the projections leave."""
    factor: Tensor

    @classmethod
    def of(cls, own: Tensor, cross: Tensor, factor: Tensor) -> "Cells":
        """From sums that are linearised at ``factor``."""
        by_factor, by_lift = cross.unbind(2)
        mean = by_lift * reciprocal_or_zero(by_lift[..., -1:]).sqrt()
        across = by_factor - mean[..., -2, None] * mean
        size = across[..., -2, None]
        size = size * (size > 1e-8 * by_factor[..., -2, None])
        rows = torch.stack([mean, across * reciprocal_or_zero(size).sqrt()], 2)
        rest = own - products(rows[..., OWN].flatten(1, 2).mT)
        rows[..., OWN][..., Y] -= factor.log()[:, None] * rows[..., OF_POSITION][..., BY_FACTOR]
        return cls(rows[..., OWN], rows[..., OF_POSITION], rest, factor)

    def sums(self) -> tuple[Tensor, Tensor]:
        """``own`` and ``cross`` again."""
        rows = torch.cat([self.own, self.of_position], 3)
        rows[..., OWN][..., Y] += self.factor.log()[:, None] * self.of_position[..., BY_FACTOR]
        own = self.rest + products(rows[..., OWN].flatten(1, 2).mT)
        return own, self.of_position.mT @ rows

    def at(self, factor: Tensor) -> "Cells":
        """As if the rows had been learned under other factors."""
        ratio = (factor / self.factor)[:, None, None]
        own = torch.cat([ratio * self.own[..., REGRESSORS], self.own[..., JUST_Y]], 3)
        of_position = self.of_position * pad(ratio, (0, 1), value=1.0)
        before, after = (one[..., MEAN, ONE].square().sum(1) for one in (self.own, own))
        typical = (after * reciprocal_or_zero(before)).sqrt()
        scale = pad(typical[:, None].expand(-1, own.shape[3] - 1), (0, 1), value=1.0)
        return Cells(own, of_position, scale[:, :, None] * self.rest * scale[:, None], factor)

    def linearised(
        self, bias: PositionBias, noise: Tensor, prior: ArmPrior
    ) -> tuple["Cells", ArmPrior, Bends]:
        """At the arms' best fits under ``bias``, with columns by which their link may bend.

        A position gets choices of like worth, so a trend in the factors can pass for such a bend.
        """
        rows = self.own.clone()
        rows[..., Y] -= bias.lift[:, None] * self.of_position[..., BY_LIFT]
        gram = (self.rest + products(rows.flatten(1, 2).mT)) / noise
        fits, _ = prior.solve(gram[:, REGRESSORS, REGRESSORS], prior.residual(gram[:, REGRESSORS]))
        fits += prior.mean[:, None]
        # Only what the predictions foresaw of the fits counts: the rest may be these rows' noise.
        foreseen = self.of_position.mT @ self.own[..., REGRESSORS] @ fits[:, None]
        system = products(self.of_position.mT).sum(0)
        sizes = system.diagonal(dim1=1, dim2=2)
        sizes.add_(JITTER * sizes + (sizes == 0))
        fitted = (self.of_position @ torch.linalg.solve(system, foreseen.sum(0)))[..., 0]

        # A cell's two rows are those of two points, a deviation to each side of its mean.
        root = self.own[..., MEAN, ONE, None]
        mean, deviation = (fitted * reciprocal_or_zero(root)).unbind(2)
        points = torch.stack([mean + deviation, mean - deviation], 2)
        bends = Bends.about(points, self.of_position[..., MEAN, BY_LIFT, None].square())
        above, below = (root[..., None] * bends.columns(points) / 2).unbind(2)
        columns = torch.stack([above + below, above - below], 2)

        own = torch.cat([self.own[..., REGRESSORS], columns, self.own[..., JUST_Y]], 3)
        of_position = torch.stack([fitted, self.of_position[..., BY_LIFT]], 3)
        rest = self.rest
        for _ in range(2):
            rest = torch.cat([pad(rest[..., REGRESSORS], (0, BENDS)), rest[..., JUST_Y]], 2).mT
        cells = Cells(own, of_position, rest, self.factor)
        # Were the fits' size not free, their prior would gain by factors that grow without end.
        precision = pad(noise.new_full((1,), FREE), (0, BENDS - 1), value=1.0).diag()
        # A bend that shows within the positions is in the predictions already.
        shown = root * deviation[..., None].square() * bends.curvatures(mean)
        precision += products(shown.flatten(0, 1).mT) / (2 * noise)
        return cells, prior.with_common(precision), bends

"""All arms' regressions on one design, under a prior that was learned from all of them."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from ksieb_torch.functional.cholesky import factorize_
from ksieb_torch.functional.layout import Y, row_width
from ksieb_torch.functional.moments import OUTGROWN, PINNED
from ksieb_torch.functional.tensors import all_finite, products, to_host
from ksieb_torch.nn.component import EVERY_ARM, Arms, Component, zeros
from ksieb_torch.nn.faults import Invariants
from ksieb_torch.nn.journal import add, write
from ksieb_torch.nn.solver import Factorize, RidgeSolver
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.hierarchy import (
    SLOPE_BLOCK,
    HierarchicalFit,
    Prior,
    Standardisation,
    as_gram,
    blocks_of,
)


class HierarchicalRegression(Component):
    """With no landmarks it is linear. With some it is a surface, which has no sums while asleep."""

    _centre: Tensor
    _inverse_length_scale: Tensor
    _landmarks: Tensor
    _nystrom: Tensor
    _shift: Tensor
    _scale: Tensor
    _own: Tensor
    _shared: Tensor
    _noise: Tensor
    _mu: Tensor
    _prior: Tensor
    _gram: Tensor
    _coefficients: Tensor
    _awake: NDArray[np.float64]

    def __init__(self, n_features: int, n_arms: int, n_landmarks: int = 0) -> None:
        super().__init__()
        size = row_width(n_features) + n_landmarks
        sleeps = n_landmarks > 0
        # Until it is fitted, no feature counts: its units are not known.
        scale = pad(zeros(size - 2) + PINNED, (1, 1), value=1.0)
        for name, blank in {
            "centre": zeros(n_features),
            "inverse_length_scale": zeros(n_features),
            "landmarks": zeros(n_landmarks, n_features),
            "nystrom": zeros(n_landmarks, n_landmarks),
            "shift": zeros(size),
            "scale": zeros(size),
            "own": zeros(3),
            "shared": zeros(3),
            "noise": zeros(),
            "mu": zeros(size - 1),
            "prior": scale.square().diag(),
        }.items():
            self._keep(name, blank)
        self._keep("awake", np.array(float(not sleeps)))
        self._keep_per_arm("coefficients", zeros(size - 1), n_arms, online=True)
        self._keep_per_arm("gram", zeros(size, size), n_arms, sleeps=sleeps, decay=1, online=True)
        self.solver = RidgeSolver(n_arms, scale.reciprocal().diag(), sleeps=sleeps)

    @property
    def awake(self) -> bool:
        return bool(self._awake)

    def features(self, columns: Tensor) -> Tensor:
        return Design(*self._design_parts()).features(columns)

    def learn(self, arms: Arms, weighted: Tensor) -> None:
        """Learn columns ``sqrt(weight)·[features, response]``."""
        add(self._gram, products(weighted), arms)
        self.solver.learn(arms, weighted, self._system)
        write(self._coefficients, self.solver.coefficients(arms), arms)

    def restart(self, fit: HierarchicalFit, factorize: Factorize = factorize_) -> None:
        """Take a new fit, and wake."""
        if not self.awake:
            self.allocate(len(self._coefficients))
            write(self._awake, 1.0)
        parts = (
            *self._design_parts(),
            self._shift,
            self._scale,
            self._own,
            self._shared,
            self._noise,
        )
        for state, value in zip(
            parts, (*fit.design, *fit.standardisation, *fit.prior), strict=True
        ):
            write(state, value)
        write(self._mu, fit.mu)
        write(self._prior, as_gram(fit.prior, fit.mu, blocks_of(fit.design), fit.standardisation))
        write(self._gram, fit.gram)
        self._solve_again(factorize)

    def try_design(self, design: Design) -> None:
        """While it is asleep, and nothing else reads its design."""
        for state, value in zip(self._design_parts(), design, strict=True):
            write(state, value)

    def is_finite(self) -> bool:
        return all_finite(self._gram, self._prior, self._coefficients, self.solver.matrices())

    def sleep(self) -> None:
        self.allocate(0)
        write(self._awake, 0.0)

    def forget(self, factor: float) -> None:
        """The prior stays."""
        if self.awake:
            super().forget(factor)
            self._solve_again()

    def append_arm(self) -> None:
        """The new arm starts from the prior."""
        super().append_arm()
        if self.awake:
            arm = len(self._gram) - 1
            self.solver.restart(arm, self._system)
            write(self._coefficients, self.solver.coefficients(arm), arm)

    def fit(self) -> HierarchicalFit:
        """A copy of all that it has learned."""
        standardisation = Standardisation(self._shift.clone(), self._scale.clone())
        return HierarchicalFit(
            self.design(), standardisation, self.prior(), self._mu.clone(), self._gram.clone()
        )

    def prior(self) -> Prior:
        return Prior(self._own.clone(), self._shared.clone(), self._noise.clone())

    def design(self) -> Design:
        return Design(*(part.clone() for part in self._design_parts()))

    def coefficients(self, arms: Arms = EVERY_ARM) -> Tensor:
        return self._coefficients[arms].clone()

    def directions(self, arms: Arms = EVERY_ARM) -> Tensor:
        """The slopes, which are exactly zero for a constant column."""
        slopes = Design(*self._design_parts()).slopes
        return self._coefficients[arms][..., slopes] * (self._scale[slopes] > 0)

    def noise(self) -> Tensor:
        """The variance of a response of precision 1."""
        return self._noise * self._scale[Y].square()

    def between_arm_variance(self) -> Tensor:
        """The prior's variance between arms, of the fitted value at a typical row."""
        columns = (self.feature_scale() > 0).sum()
        intercept, slope, surface = self._own.unbind()
        variance = torch.addcmul(intercept, slope, columns)
        return (variance + surface if len(self._landmarks) else variance) * self._scale[Y].square()

    def prior_variances(self) -> tuple[Tensor, Tensor]:
        """``[3]``: each block's between arms, and in what they share, in fitted values' units."""
        unit = self._scale[Y].square()
        return self._own * unit, self._shared * unit

    def slope_variance(self) -> Tensor:
        """What the prior expects of a slope, per standard deviation of its feature."""
        return (self._own + self._shared)[SLOPE_BLOCK] * self._scale[Y].square()

    def feature_scale(self) -> Tensor:
        """``[d]``: the deviations in which the prior is stated."""
        return self._scale[Design(*self._design_parts()).slopes]

    def scale_limits(self) -> NDArray[np.float64]:
        """``[d]``: the deviations past which a feature has outgrown this fit."""
        return OUTGROWN * to_host(self.feature_scale())

    def _invariants(self) -> Invariants:
        yield (
            "a line is awake, and a surface is or is not",
            self._awake.item() in (not len(self._landmarks), 1),
        )
        n_arms = len(self._coefficients) * self.awake
        yield "it has sums just while it is awake", len(self._gram) == self.solver.n_arms == n_arms
        sizes = self._own, self._shared, self._noise[None], self._scale, self._prior.diagonal()
        yield "variances and scales are at least 0", torch.cat(sizes) >= 0
        yield "sums of squares are at least 0", self._gram.diagonal(dim1=1, dim2=2) >= 0

    def _design_parts(self) -> tuple[Tensor, ...]:
        return self._centre, self._inverse_length_scale, self._landmarks, self._nystrom

    def _system(self, arms: Arms) -> Tensor:
        return self._gram[arms] + self._prior

    def _solve_again(self, factorize: Factorize = factorize_) -> None:
        self.solver.refactor_all(self._system, factorize)
        write(self._coefficients, self.solver.coefficients())

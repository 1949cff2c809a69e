"""Refitting all arms' regressions together, and weighing the evidence for a surface."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from ksieb_torch.functional.families import Family, working_response
from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, Y
from ksieb_torch.functional.moments import Moments
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.hierarchy import (
    HierarchicalFit,
    Prior,
    Standardisation,
    blocks_of,
    tuned,
)
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.refit.groups import Group

LEAST_STEPS, MOST_STEPS = 2, 7
MOST_MOVE = 2.0
"""How far a row's fitted value may go in one of Newton's steps."""
SETTLED_MOVE = 0.3


class RegressionProblem(NamedTuple):
    """What every regression on the held rows has in common."""

    operations: Operations
    family: Family
    population: Moments
    units: Tensor
    """The centre and the size of a fitted value."""
    n_arms: int
    afresh: bool = False
    """Whether the old priors are of another family, and so are no place to start."""

    def refitted(
        self, old: HierarchicalFit, design: Design | None, groups: list[Group]
    ) -> tuple[HierarchicalFit, list[Group]]:
        """Newton's steps on the rows in ``groups``, in turn with MacKay's on the prior.

        With no new ``design``, an arm in no group keeps its sums. The groups come back moved.
        """
        gram = self._sums(design or old.design, groups, None if design else old.gram)
        design = design or old.design
        units = Standardisation.of(design, self.population, *self.units)
        blocks = blocks_of(design)
        guess = self._guess()
        prior = old.prior if old.prior.noise > 0 and not self.afresh else guess
        standardised = self.operations.standardised(units, gram)
        mu = gram.new_zeros(len(blocks))
        moved = 0.0
        # If a decomposition fails, the sums are sound, and the last prior still serves.
        with suppress(torch.linalg.LinAlgError):
            for step in range(1, MOST_STEPS + 1):
                prior, mu, coefficients = self._tuned(standardised, prior, guess, blocks)
                if groups and not self.family.is_least_squares:
                    groups, moved = self._stepped(design, groups, units.coefficients(coefficients))
                    gram = self._sums(design, groups, gram)
                    standardised = self.operations.standardised(units, gram)
                if step >= LEAST_STEPS and moved < SETTLED_MOVE:
                    break
            mu = self.operations.posterior(standardised, prior, blocks).mu
        return HierarchicalFit(design, units, prior, mu, gram), groups

    def sums_less_curves(self, design: Design, groups: list[Group]) -> Tensor:
        """Of what the curves leave over. An arm in no group has zeros."""
        return self._sums(design, groups, None, less_curves=True)

    def surface_gain(
        self, design: Design, gram: Tensor, line: Prior, fitted: Prior | None = None
    ) -> float:
        """The log of the evidence for a surface over a plane, from :meth:`sums_less_curves`.

        With no ``fitted`` prior, this is a first look, from one pass over the rows.
        """
        units = Standardisation.of(design, self.population, *self.units)
        blocks = blocks_of(design)
        gram = self.operations.standardised(units, gram)
        prior = fitted or line
        guess = self._guess()
        for _ in range(0 if fitted and self.family.known_noise else LEAST_STEPS):
            prior = self._tuned(gram, prior, guess, blocks)[0]
        evidence = self.operations.posterior(gram, prior, blocks).evidence
        flat = torch.arange(design.surface.start + 1, device=gram.device)
        flat[Y] = len(blocks)
        gram = gram[:, flat[:, None], flat]
        blocks = blocks[flat[REGRESSORS]]
        # The plane gets the better of two priors, lest the surface win by its tuning alone.
        planes = line._replace(noise=prior.noise), prior
        found = (self.operations.posterior(gram, plane, blocks) for plane in planes)
        return float(evidence - max(one.evidence for one in found))

    def _tuned(
        self, gram: Tensor, prior: Prior, guess: Prior, blocks: Tensor
    ) -> tuple[Prior, Tensor, Tensor]:
        """One of MacKay's steps, with the ``μ`` and the coefficients from which it was taken."""
        found = self.operations.posterior(gram, prior, blocks)
        spent = self.operations.spending(gram, prior, blocks, found)
        prior = tuned(spent, guess, not self.family.known_noise)
        return prior, found.mu, found.coefficients

    def _guess(self) -> Prior:
        return Prior.guessed(self.family.guess, self.population)

    def _sums(
        self, design: Design, groups: list[Group], others: Tensor | None, less_curves: bool = False
    ) -> Tensor:
        size = design.surface.stop + 1
        gram = design.centre.new_zeros(self.n_arms, size, size) if others is None else others
        for group in groups:
            y = group.columns[:, JUST_Y]
            response, precision = working_response(self.family, y, group.fitted, group.offset)
            response = response - group.curved if less_curves else response
            root = (precision * group.weight).sqrt()
            gram[group.arms] = self.operations.gram(design, group.columns, response, root)
        return gram

    def _stepped(
        self, design: Design, groups: list[Group], coefficients: Tensor
    ) -> tuple[list[Group], float]:
        """The groups, moved towards these coefficients' fitted values, and the typical move."""
        stepped = []
        sums = coefficients.new_zeros(2)
        for group in groups:
            target = self.operations.values(design, coefficients[group.arms], group.columns)
            is_row = group.columns[:, ONE, None]
            move = (target - group.fitted).clamp(-MOST_MOVE, MOST_MOVE) * is_row
            stepped.append(group._replace(fitted=group.fitted + move))
            weight = group.weight * self.family.slope(group.fitted + group.offset)
            sums += torch.stack([(weight * move.square()).sum(), weight.sum()])
        return stepped, float((sums[0] / sums[1]).nan_to_num(0.0).sqrt())

"""Refitting all arms' regressions together, and weighing the evidence for a surface."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.compiled.refits import design_products, design_values, inverse
from ksieb_torch.functional.design import SURFACE_LANDMARKS, Design
from ksieb_torch.functional.families import Family
from ksieb_torch.functional.hierarchy import BlockFit, Prior, Standard, blocks_of, posterior, tuned
from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, Y, row_width
from ksieb_torch.functional.moments import Moments
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.tensors import WORKSPACE
from ksieb_torch.nn.blocks import blocks_by_arm

LEAST_STEPS, MOST_STEPS = 2, 7
MOST_MOVE = 2.0
"""How far a row's fitted value may go in one of Newton's steps."""
SETTLED_MOVE = 0.3

Fitted = Callable[[Tensor, Tensor], Tensor]
"""Takes arms ``[A]``, and each one's own columns ``[A, d+2, n]``, to values ``[A, n]``."""


class Group(NamedTuple):
    """The held rows of some arms, padded with rows of no weight."""

    arms: Tensor
    columns: Tensor
    """``[A, d+2, n]``."""
    weight: Tensor
    fitted: Tensor
    """``[A, 1, n]``: where Newton's method stands."""
    offset: Tensor | float = 0.0
    """The part of each fitted value that a curve accounts for."""


class Problem(NamedTuple):
    """What every regression on the held rows has in common."""

    family: Family
    population: Moments
    units: Tensor
    """The centre and the size of a fitted value."""
    n_arms: int
    afresh: bool = False
    """Whether the old priors are of another family, and so are no place to start."""

    def grouped(
        self, sample_of: Callable[[Tensor], Sample], arm: NDArray[np.int64], start: Fitted
    ) -> Iterator[Group]:
        """The rows of several arms, with Newton's method at its ``start``.

        ``sample_of`` takes rows' numbers. It is asked for a few arms at a time, to spare memory.
        """
        device, width = self.units.device, row_width(len(self.population.mean)) + SURFACE_LANDMARKS
        numbers = torch.arange(self.n_arms, device=device)
        from_one = torch.arange(1, len(arm) + 1, device=device)[:, None]
        for arms, block in blocks_by_arm(from_one, arm, self.n_arms):
            block = block.reshape(-1, block.shape[-1])
            size = max(WORKSPACE // (block.shape[-1] * width), 1)
            for some, rows in zip(
                numbers[arms].reshape(-1).split(size), block.split(size), strict=True
            ):
                sample = sample_of((rows.flatten() - 1).clamp_(min=0))
                columns, weight = (
                    _by_arm(one, rows) for one in (sample.columns, sample.full_weight)
                )
                # Least squares needs no start.
                fitted = start(some, columns)[:, None] if self.family.two_valued else 0 * weight
                if sample.seen is not None:
                    weight = weight * self.family.information(fitted, _by_arm(sample.seen, rows))
                yield Group(some, columns, weight, fitted)

    def refitted(
        self, old: BlockFit, design: Design | None, groups: list[Group]
    ) -> tuple[BlockFit, list[Group]]:
        """Newton's steps on the rows in ``groups``, in turn with MacKay's on the prior.

        With no new ``design``, an arm in no group keeps its sums. The groups come back moved.
        """
        gram, design = None if design else old.gram, design or old.design
        standard, blocks = Standard.of(design, self.population, *self.units), blocks_of(design)
        guess = self._guess()
        prior = old.prior if old.prior.noise > 0 and not self.afresh else guess
        gram = self._sums(design, groups, gram)
        mu, moved, standardised = gram.new_zeros(len(blocks)), 0.0, standard.gram(gram)
        # If a decomposition fails, the sums are sound, and the last prior still serves.
        with suppress(torch.linalg.LinAlgError):
            for step in range(1, MOST_STEPS + 1):
                prior, mu, coefficients = self._tuned(standardised, prior, guess, blocks)
                if self.family.two_valued and groups:
                    own = standard.coefficients(coefficients)
                    groups, moved = self._stepped(design, groups, own)
                    gram = self._sums(design, groups, gram)
                    standardised = standard.gram(gram)
                if step >= LEAST_STEPS and moved < SETTLED_MOVE:
                    break
            mu = posterior(standardised, prior, blocks, inverse).mu
        return BlockFit(design, standard, prior, mu, gram), groups

    def surface_gain(
        self, design: Design, groups: list[Group], linear: Prior, fitted: Prior | None = None
    ) -> float:
        """The log of the evidence for a surface over a plane, in what the curves leave over.

        With no ``fitted`` prior, this is a first look, from one pass over the rows.
        """
        standard, blocks = Standard.of(design, self.population, *self.units), blocks_of(design)
        gram = standard.gram(self._sums(design, groups, None, offset=True))
        prior, guess = fitted or linear, self._guess()
        for _ in range(0 if fitted and self.family.two_valued else LEAST_STEPS):
            prior = self._tuned(gram, prior, guess, blocks)[0]
        evidence = posterior(gram, prior, blocks, inverse).evidence
        flat = torch.arange(design.surface.start + 1, device=gram.device)
        flat[Y] = len(blocks)
        gram, blocks = gram[:, flat[:, None], flat], blocks[flat[REGRESSORS]]
        # The plane gets the better of two priors, lest the surface win by its tuning alone.
        planes = linear._replace(noise=prior.noise), prior
        return float(
            evidence - max(posterior(gram, one, blocks, inverse).evidence for one in planes)
        )

    def _tuned(
        self, gram: Tensor, prior: Prior, guess: Prior, blocks: Tensor
    ) -> tuple[Prior, Tensor, Tensor]:
        """One of MacKay's steps, with the ``μ`` and the coefficients from which it was taken."""
        found = posterior(gram, prior, blocks, inverse)
        prior = tuned(gram, prior, guess, found, blocks, not self.family.two_valued)
        return prior, found.mu, found.coefficients

    def _guess(self) -> Prior:
        return Prior.guessed(self.family.guess, self.population)

    def _sums(
        self, design: Design, groups: list[Group], others: Tensor | None, *, offset: bool = False
    ) -> Tensor:
        size = design.surface.stop + 1
        gram = design.centre.new_zeros(self.n_arms, size, size) if others is None else others
        for group in groups:
            precision, response = self.family.linearise(group.fitted, group.columns[:, JUST_Y])
            response, root = response - group.offset * offset, (precision * group.weight).sqrt()
            gram[group.arms] = design_products(design, group.columns, response, root)
        return gram

    def _stepped(
        self, design: Design, groups: list[Group], coefficients: Tensor
    ) -> tuple[list[Group], float]:
        """The groups, moved towards these coefficients' fitted values, and the typical move."""
        stepped, sums = [], coefficients.new_zeros(2)
        for group in groups:
            target = design_values(design, coefficients[group.arms], group.columns)
            is_row = group.columns[:, ONE, None]
            move = (target - group.fitted).clamp(-MOST_MOVE, MOST_MOVE) * is_row
            stepped.append(group._replace(fitted=group.fitted + move))
            weight = group.weight * self.family.slope(group.fitted)
            sums += torch.stack([(weight * move.square()).sum(), weight.sum()])
        return stepped, float((sums[0] / sums[1]).nan_to_num(0.0).sqrt())


def _by_arm(columns: Tensor, rows: Tensor) -> Tensor:
    """``[k, A·n]`` as ``[A, k, n]``, with zeros where ``rows [A, n]`` has them."""
    return (columns.reshape(-1, *rows.shape).transpose(0, 1) * (rows > 0)[:, None]).contiguous()

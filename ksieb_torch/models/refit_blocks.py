"""Refitting all arms' regressions together, and weighing the evidence for a surface."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ksieb_torch.functional.design import SURFACE_LANDMARKS, Design
from ksieb_torch.functional.families import Family
from ksieb_torch.functional.hierarchy import BlockFit, Prior, Standard, blocks_of, posterior, tuned
from ksieb_torch.functional.layout import JUST_Y, ONE, REGRESSORS, Y
from ksieb_torch.functional.moments import Moments
from ksieb_torch.functional.sample import Sample
from ksieb_torch.functional.tensors import WORKSPACE, products
from ksieb_torch.nn.blocks import blocks_by_arm

LEAST_STEPS, MOST_STEPS = 3, 8
MOST_MOVE = 2.0
"""How far a row's fitted value may go in one of Newton's steps."""
SETTLED_MOVE = 0.3


class Group(NamedTuple):
    """The held rows of some arms, padded with rows of no weight."""

    arms: Tensor
    columns: Tensor
    """``[A, d+2, n]``."""
    weight: Tensor
    fitted: Tensor
    """``[A, 1, n]``: where Newton's method stands."""
    offset: Tensor
    """The part of each fitted value that a curve accounts for."""


def in_groups(
    samples: dict[int, Sample], fitted: list[Tensor], offsets: list[Tensor] | None = None
) -> list[Group]:
    """The lists have an entry for every arm, and ``samples`` for those that are to be refitted."""
    tables = [
        torch.cat(
            [one.columns, torch.stack([one.full_weight, fitted[arm], (offsets or fitted)[arm]])]
        )
        for arm, one in samples.items()
    ]
    if not tables:
        return []
    arm = np.repeat(list(samples), [table.shape[1] for table in tables])
    return list(_grouped(torch.cat(tables, 1).mT, arm, len(fitted)))


def _grouped(table: Tensor, arm: np.ndarray, n_arms: int) -> Iterator[Group]:
    numbers = torch.arange(n_arms, device=table.device)
    for arms, block in blocks_by_arm(table, arm, n_arms):
        block, width = block.reshape(-1, *block.shape[-2:]), table.shape[1]
        size = max(WORKSPACE // (block.shape[-1] * (width + SURFACE_LANDMARKS)), 1)
        for some, part in zip(
            numbers[arms].reshape(-1).split(size), block.split(size), strict=True
        ):
            yield Group(some, *part.split([width - 3, 1, 1, 1], 1))


class Problem(NamedTuple):
    """What every regression on the held rows has in common."""

    family: Family
    population: Moments
    units: Tensor
    """The centre and the size of a fitted value."""
    n_arms: int

    def fit(
        self, design: Design, groups: list[Group], gram: Tensor | None, last: Prior | None
    ) -> tuple[BlockFit, list[Group]]:
        """Newton's steps on the rows in ``groups``, in turn with MacKay's on the prior.

        An arm that is in no group keeps its sums in ``gram``. The groups come back moved.
        """
        standard, blocks = Standard.of(design, self.population, *self.units), blocks_of(design)
        guess, two_valued = (
            Prior.guessed(self.family.guess, self.population),
            self.family.two_valued,
        )
        prior, gram = last or guess, self._sums(design, groups, gram)
        mu, moved = gram.new_zeros(len(blocks)), 0.0
        try:
            for step in range(1, MOST_STEPS + 1):
                standardised = standard.gram(gram)
                found = posterior(standardised, prior, blocks)
                mu = found.mu
                if step == MOST_STEPS or (step >= LEAST_STEPS and moved < SETTLED_MOVE):
                    break
                prior = tuned(standardised, prior, guess, found, blocks, not two_valued)
                if two_valued:
                    groups, moved = self._stepped(
                        design, groups, standard.coefficients(found.coefficients)
                    )
                    gram = self._sums(design, groups, gram)
        except torch.linalg.LinAlgError:
            pass  # The sums are sound, and the last prior still serves.
        return BlockFit(design, standard, prior, mu, gram), groups

    def surface_gain(self, surface: BlockFit, linear: Prior, groups: list[Group]) -> float:
        """The log of the evidence for a surface over a plane, in what the curves leave over."""
        gram = surface.standard.gram(self._sums(surface.design, groups, None, offset=True))
        prior, blocks = surface.prior, blocks_of(surface.design)
        guess = Prior.guessed(self.family.guess, self.population)
        for _ in range(0 if self.family.two_valued else LEAST_STEPS - 1):
            prior = tuned(gram, prior, guess, posterior(gram, prior, blocks), blocks, True)
        flat = torch.arange(surface.design.surface.start + 1, device=gram.device)
        flat[Y] = len(blocks)
        plane = linear._replace(noise=prior.noise), blocks[flat[REGRESSORS]]
        without = posterior(gram[:, flat][:, :, flat], *plane)
        return float(posterior(gram, prior, blocks).evidence - without.evidence)

    def _sums(
        self, design: Design, groups: list[Group], others: Tensor | None, *, offset: bool = False
    ) -> Tensor:
        size = design.surface.stop + 1
        gram = design.centre.new_zeros(self.n_arms, size, size) if others is None else others
        for group in groups:
            features = design.features(group.columns)
            precision, response = self.family.linearise(group.fitted, features[:, JUST_Y])
            features[:, JUST_Y] = response - group.offset if offset else response
            gram[group.arms] = products(features.mul_((precision * group.weight).sqrt()))
        return gram

    def _stepped(
        self, design: Design, groups: list[Group], coefficients: Tensor
    ) -> tuple[list[Group], float]:
        """The groups, moved towards these coefficients' fitted values, and the typical move."""
        stepped, sums = [], coefficients.new_zeros(2)
        for group in groups:
            target = coefficients[group.arms, None] @ design.features(group.columns)[:, REGRESSORS]
            move = (target - group.fitted).clamp(-MOST_MOVE, MOST_MOVE) * group.columns[
                :, ONE, None
            ]
            stepped.append(group._replace(fitted=group.fitted + move))
            weight = group.weight * self.family.slope(group.fitted)
            sums += torch.stack([(weight * move.square()).sum(), weight.sum()])
        return stepped, float((sums[0] / sums[1]).nan_to_num(0.0).sqrt())

"""What the effects say of each id, and of each column."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.columns import ID, Column
from ksieb_torch.effects.effects import Effects
from ksieb_torch.effects.layout import code
from ksieb_torch.effects.terms import Term
from ksieb_torch.effects.variances import expected_variance
from ksieb_torch.functional.tensors import from_host, reciprocal_or_zero, sums_by
from ksieb_torch.stack.stack import Normal


class ColumnSummary(NamedTuple):
    name: str
    ids: int | None
    """How many it holds, if it is a column of ids."""
    new_ids: int | None
    """How many rows have met an id that it did not hold."""
    importance: float
    """The root mean square of what its terms add to a fitted value, over the rows learned."""


class Summary:
    """It reads the whole table once, and then shares nothing with it."""

    def __init__(self, effects: Effects, pulls: NDArray[np.int64]) -> None:
        snapshot = effects.snapshot()
        self._layout = effects.layout
        self._pulls = pulls
        self._counts, self._arrivals = effects.tallies()
        self._entries = effects.table.entries()
        self._entries = self._entries._replace(left=self._entries.left.clone())
        self._term = self._layout.term_of(self._entries.left, self._entries.right)
        self._noise = snapshot.noise
        self._prior = snapshot.prior
        self._information = effects.information

    def columns(self) -> list[ColumnSummary]:
        _, _, precision, pull = self._entries
        prior_mean, prior_variance = self._prior[self._term].unbind(1)
        mean = (prior_variance * pull + prior_mean) / (1 + prior_variance * precision)
        # A weight's precision is its rows' own, times their squared multipliers.
        squares = sums_by(self._term, precision * mean.square(), len(self._counts))
        shares = (squares / max(self._information, 1e-300)).tolist()
        summaries = []
        for column in self._layout.columns.declared:
            terms = [t for t, _ in self._layout.terms_with(column)]
            importance = sum(shares[t] for t in terms) ** 0.5
            if column.kind == ID:
                main = self._main_term(column)
                counts = self._counts.item(main), self._arrivals.item(main)
                summaries.append(ColumnSummary(column.name, *counts, importance))
            elif terms:
                summaries.append(ColumnSummary(column.name, None, None, importance))
        return summaries

    def effects(self, column: Column, ids: Tensor) -> Normal:
        """What each id adds beside its column's average, for the usual mix of the other side.

        Where that side has few values, the rows cannot tell a main effect from the average of its
        crosses. Their sum is known, and so that is what is given.
        """
        if not self._noise > 0:
            return Normal(
                self._prior.new_zeros(len(ids)), self._prior.new_full((len(ids),), torch.inf)
            )
        wanted = code(ids, self._layout.number_of(column))
        held = self._held(column)[0]
        codes, place = torch.cat([wanted, held]).unique(return_inverse=True)
        mean, learned = self._prior.new_zeros(2, len(codes))
        prior_variance = mean.new_zeros(())
        for t, term in self._layout.terms_with(column):
            if (other := self._shares(term, column)) is None:
                continue
            other_codes, shares = other
            own = (self._term == t).nonzero()[:, 0]
            precision, pull = self._entries.precision[own], self._entries.pull[own]
            tau = expected_variance(precision, pull.square() / self._noise, term.variance)
            variance = 1 / (1 / tau + precision)
            own_side, other_side = self._sides(term, column)
            at, is_wanted = _places(codes, own_side[own])
            partner, is_known = _places(other_codes, other_side[own])
            share = shares[partner] * is_wanted * is_known
            mean = mean + sums_by(at, share * variance * pull, len(codes))
            learned = learned + sums_by(at, share.square() * (tau - variance), len(codes))
            prior_variance += tau * shares.square().sum()

        # The column's average is an estimate too. It counts for an id as far as that is known.
        variance = (prior_variance - learned).clamp(min=0)
        pull_of_average = learned * reciprocal_or_zero(learned.sum())
        mean = mean - pull_of_average * mean.sum()
        variance = variance + pull_of_average.square() * (variance * (learned > 0)).sum()
        asked = place[: len(ids)]
        return Normal(mean[asked], variance[asked] * self._noise)

    def _shares(self, term: Term, column: Column) -> tuple[Tensor, Tensor] | None:
        """The codes of the term's other side, in order, and each one's share of the rows."""
        other = term.left if column == term.right else term.right
        device = self._prior.device
        columns = self._layout.columns
        if other is None:
            values, weight = (
                torch.zeros(1, dtype=torch.int64, device=device),
                self._prior.new_ones(1),
            )
            codes = code(values, 0)
        elif columns.has_arms and other == columns.arm:
            weight = from_host(1.0 * self._pulls, device)
            codes = code(torch.arange(len(weight), device=device), self._layout.number_of(other))
        elif other.kind == ID and self._counts[self._main_term(other)]:
            codes, weight = self._held(other)
        else:
            return None  # A number is taken at its median, where it multiplies by zero.
        codes, order = codes.sort()
        return codes, weight[order] * reciprocal_or_zero(weight.sum())

    def _held(self, column: Column) -> tuple[Tensor, Tensor]:
        """The codes of the column's ids, and the precision of each one's main effect."""
        main = self._main_term(column)
        is_main = self._term == main
        codes = self._sides(self._layout.terms[main], column)[0]
        return codes[is_main], self._entries.precision[is_main]

    def _sides(self, term: Term, column: Column) -> tuple[Tensor, Tensor]:
        """All entries' codes on the side that the column has in this term, and on the other."""
        left, right = self._entries.left, self._entries.right
        return (right, left) if column == term.right else (left, right)

    def _main_term(self, column: Column) -> int:
        return next(t for t, term in self._layout.terms_with(column) if None in term[:2])


def _places(ordered: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """With whether each is there."""
    place = torch.searchsorted(ordered, wanted).clamp(max=max(len(ordered) - 1, 0))
    return place, ordered[place] == wanted

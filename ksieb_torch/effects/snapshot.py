"""What the effects add to each choice."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ksieb_torch.data.batch import Contexts
from ksieb_torch.effects.index import find_sorted
from ksieb_torch.effects.layout import Wiring, key
from ksieb_torch.functional.tensors import WORKSPACE

LEADING = 1e3
"""While no reward has differed, an offset's bonus is so large that it alone ranks."""


class Table(Protocol):
    def evidence_at(self, keys: Tensor) -> Tensor: ...


class Offsets(NamedTuple):
    """On the scale of fitted values."""

    mean: Tensor
    variance: Tensor
    variance_between: Tensor
    """The part that is not shared by all the choices of a request."""
    bonus: Tensor
    """For the upper confidence bound."""


class EffectsSnapshot(NamedTuple):
    wiring: Wiring
    centre: Tensor
    inverse_scale: Tensor
    prior: Tensor
    """``[T, 2]``: each term's mean, and its variance over the noise's."""
    noise: Tensor
    """Zero until the rewards have differed."""
    attenuation: Tensor
    """``a = π/8`` for logits, since averaging a chance over their variance draws them to zero."""
    table: Table
    """A policy's is the live one, which is too large to copy, and so needs its lock."""

    def of_rows(self, ids: Tensor, numbers: Tensor, optimism: float = 0.0) -> Offsets:
        """``Σ z·m/√(1 + a·S)``, with the variance ``S = σ²·Σ z²·v`` (MacKay 1992)."""
        wiring = self.wiring
        z = wiring.multipliers((numbers - self.centre) * self.inverse_scale)
        precision, pull = self.table.evidence_at(key(*wiring.codes(ids))).unbind(-1)
        prior_mean, prior_variance = self.prior[wiring.term].unbind(-1)
        variance = 1 / (1 / prior_variance + precision)
        mean = (z * variance * (pull + prior_mean / prior_variance)).sum(-1)
        variances = self.noise * z.square() * variance
        between = (variances * wiring.differs).sum(-1)
        total = variances.sum(-1)
        mean = mean * (1 + self.attenuation * total).rsqrt()
        is_learning = self.noise > 0
        bonus = torch.where(is_learning, optimism * between.detach().sqrt(), LEADING * mean)
        return Offsets(mean * is_learning, total, between, bonus)

    def of_ids_alone(self, ids: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For the terms with no number: the rows' keys, their priors, and what they add."""
        wiring = self.wiring
        is_of_ids = wiring.left.maximum(wiring.right) <= ids.shape[1]
        wiring = Wiring(wiring.column, *(part[is_of_ids] for part in wiring[1:]))
        numbers = self.centre.expand(len(ids), -1)
        added = self._replace(wiring=wiring).of_rows(ids, numbers).mean
        return key(*wiring.codes(ids)), self.noise * self.prior[wiring.term, 1], added

    def of_choices(self, contexts: Contexts, optimism: float = 0.0) -> Offsets:
        """``[B, K]``."""
        ids, numbers = contexts.by_choice()
        found = self.of_rows(ids.flatten(0, 1), numbers.flatten(0, 1), optimism)
        return Offsets(*(field.reshape(ids.shape[:2]) for field in found))

    def in_pieces(self, contexts: Contexts, optimism: float = 0.0) -> Offsets:
        """The same, a few requests at a time, which keeps the temporaries small."""
        assert contexts.ids is not None
        size = max(WORKSPACE // (contexts.ids.shape[1] * len(self.wiring.term)), 1)
        starts = range(0, max(len(contexts.x), 1), size)
        parts = [self.of_choices(contexts.part(slice(at, at + size)), optimism) for at in starts]
        return Offsets(*map(torch.cat, zip(*parts, strict=True)))


class FrozenTable(NamedTuple):
    """Keys in order, and their evidence. It holds no code from which an id could be read off."""

    keys: Tensor
    evidence: Tensor

    def evidence_at(self, keys: Tensor) -> Tensor:
        return self.evidence[find_sorted(self.keys, keys)]

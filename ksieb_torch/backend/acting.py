"""From contexts to action distributions and draws, on tensors."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.inputs import Values, as_boost
from ksieb_torch.data.reader import Reader
from ksieb_torch.exploration.base import Explorer, Scores, Slates, draw
from ksieb_torch.functional.tensors import from_host
from ksieb_torch.models.base import Scoring

Request = tuple[Values, Values, Values, int]
"""``x``, ``mask`` and ``boost`` as the user gave them, and how many choices a row must allow."""


class Draws(Protocol):
    def take(self, count: int) -> NDArray[np.float64]:
        """The next uniform numbers."""

    def take_one(self) -> float: ...

    def put_back(self, count: int) -> None:
        """The last of them went to a call that was refused."""


class Setup(NamedTuple):
    """All that acting needs but the scores."""

    reader: Reader
    draws: Draws
    explorer: Explorer


class Acting:
    """It holds while the arms in use and the device stay the same."""

    def __init__(self, setup: Setup, scorer: Callable[[], Scoring]) -> None:
        self.reader, self._draws, self._explorer = setup
        self._scorer = scorer

    def probs(self, request: Request, epsilon: float, rounds: int) -> Tensor:
        probs, single = self._probs(request, epsilon, rounds)
        return probs[0] if single else probs

    def act(self, request: Request, epsilon: float, rounds: int) -> tuple[Tensor, ...]:
        """The arms, their propensities, and the action distribution."""
        probs, single = self._probs(request, epsilon, rounds)
        arm = draw(probs, self._uniforms(len(probs), 1))
        decision = arm, probs.gather(1, arm[:, None])[:, 0], probs
        return tuple(field[0] for field in decision) if single else decision

    def slates(self, request: Request, k: int, epsilon: float, rounds: int) -> Slates:
        """The distribution from which :meth:`slate` would draw."""
        scores, allowed, _ = self._scores(request)
        return self._explorer.slates(scores, allowed, k, epsilon, rounds)

    def slate(self, request: Request, k: int, epsilon: float, rounds: int) -> tuple[Tensor, Tensor]:
        """The arms, and their propensities."""
        scores, allowed, single = self._scores(request)
        slates = self._explorer.slates(scores, allowed, k, epsilon, rounds)
        arm = slates.draw(self._uniforms(len(allowed), k + 1))
        propensity = slates.chances(arm)
        return (arm[0], propensity[0]) if single else (arm, propensity)

    def _probs(self, request: Request, epsilon: float, rounds: int) -> tuple[Tensor, bool]:
        scores, allowed, single = self._scores(request)
        return self._explorer.probs(scores, allowed, epsilon, rounds).contiguous(), single

    def _scores(self, request: Request) -> tuple[Scores, Tensor, bool]:
        x, mask, boost, least = request
        contexts, allowed, single = self.reader.request(x, mask, least)
        with torch.inference_mode():
            scorer = self._scorer()
            pieces = self.reader.pieces(contexts, *scorer.offsets(contexts))
            parts = [scorer.scores(*piece) for piece in pieces]
        fields = list(zip(*parts, strict=True))[:3]
        mean, variance, ucb = (self.reader.by_choice(field, contexts) for field in fields)
        scores = parts[0]._replace(mean=mean, variance=variance, ucb=ucb)
        if boost is not None:
            scores = scores.boosted(as_boost(boost, allowed, self.reader.arm_names))
        return scores, allowed, single

    def _uniforms(self, n_rows: int, each: int) -> Tensor:
        """A batch draws what its rows would alone."""
        uniforms = self._draws.take(n_rows * each).reshape(n_rows, each)
        return from_host(uniforms, self.reader.device)

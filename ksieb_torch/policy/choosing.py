"""The ways of choosing that a policy and its actor share."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ksieb_torch.data.inputs import Values, check_context, check_count
from ksieb_torch.data.log import Log
from ksieb_torch.functional.exposure import Exposure
from ksieb_torch.functional.prediction import Predictor
from ksieb_torch.policy.acting import Acting, Decision, Slate
from ksieb_torch.policy.eager import eager
from ksieb_torch.policy.reader import Reader


class Replay(NamedTuple):
    """A log as a policy sees it at one moment, for off-policy evaluation."""

    log: Log
    probs: Tensor
    """``[B, k, L]``: the policy's chance of each choice at each position."""
    expected: Tensor
    """``[B, k, L]``: the reward that it expects there."""


class Choosing(ABC):
    """In the shapes here, a batch has ``B`` rows and each row has ``L`` choices."""

    _lock: AbstractContextManager[Any]

    @eager
    def act(self, x: Values, mask: Values | None = None) -> Decision:
        """Draw a choice for each row. Nothing is learned.

        Args:
            x: ``[B, d]`` or one row ``[d]``; for a ranker, ``[B, L, d]`` or ``[L, d]``. It may be
                a tensor, an array, a data frame, a dict of columns or a sparse matrix. Columns go
                by name if there are ``feature_names``.
            mask: ``[B, L]`` or ``[L]``: true for the choices that are allowed.

        Raises:
            ValueError: If ``x`` has the wrong shape, lacks a column or holds anything but finite
                numbers, or if ``mask`` leaves a row no choice.

        >>> from ksieb_torch import KSiege
        >>> arm, propensity, probs = KSiege(2, 3, seed=0).act([0.5, 1.0], [True, False, True])
        >>> arm.item(), propensity.item(), probs.tolist()
        (2, 0.5, [0.5, 0.0, 0.5])
        """
        with self._lock:
            acting, epsilon, rounds = self._moment()
            return acting.act(x, mask, epsilon, rounds)

    @eager
    def probs(self, x: Values, mask: Values | None = None) -> Tensor:
        """The law ``[B, L]`` from which :meth:`act` would draw, without drawing.

        Args:
            x: As for :meth:`act`.
            mask: Likewise.

        Raises:
            ValueError: As :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).probs([[0.0]]).tolist()
        [[0.5, 0.5]]
        """
        with self._lock:
            acting, epsilon, rounds = self._moment()
            return acting.probs(x, mask, epsilon, rounds)

    @eager
    def slate(self, x: Values, k: int, mask: Values | None = None) -> Slate:
        """Draw ``k`` distinct choices for each row, in order. Nothing is learned.

        It gives the best ``k`` or, to explore, any ``k`` in any order. It explores by ``epsilon``
        under every explorer, and just so often that the first position has ε-greedy's law.

        Args:
            x: As for :meth:`act`.
            k: How many choices to show.
            mask: As for :meth:`act`.

        Returns:
            ``arm`` and ``propensity``, each ``[B, k]``.

        Raises:
            ValueError: If a row has fewer than ``k`` allowed choices, or as :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> slate = KSiege(n_features=1, n_arms=4, seed=0).slate([0.0], k=2)
        >>> slate.arm.tolist(), slate.propensity.tolist()
        ([1, 0], [0.25, 0.25])
        """
        k = k if type(k) is int and k > 0 else check_count("k", k, 1)
        with self._lock:
            acting, epsilon, _ = self._moment()
            return acting.slate(x, k, mask, epsilon)

    @eager
    def forward(self, x: Values) -> Tensor:
        """The expected reward ``[B, L]`` of each choice when shown first, differentiable in ``x``.

        Args:
            x: As for :meth:`act`.

        Raises:
            ValueError: As :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> policy = KSiege(n_features=1, n_arms=2)
        >>> policy.update([[0.0]] * 200, [0, 1] * 100, [3.0, 5.0] * 100)
        >>> policy([0.0]).round(decimals=1).tolist()
        [3.0, 5.0]
        """
        with self._lock:
            reader, predictor = self._reader(), self._predictor()
        contexts, single = reader.contexts(x)
        check_context(contexts.detach())
        parts = [predictor.expected(rows) for rows in reader.pieces(contexts)]
        expected = reader.space.by_choice(torch.cat(parts), contexts)
        return expected[0] if single else expected

    @property
    def position_factors(self) -> Tensor:
        """``[k]``: how much each position is seen beside the first; empty before any slate."""
        with self._lock:
            exposure, device = self._exposure(), self._reader().device
        return exposure.factor if exposure else torch.zeros(0, dtype=torch.float64, device=device)

    def replay(
        self, x: Values, arm: Values, reward: Values, propensity: Values, mask: Values | None
    ) -> Replay:
        """What :func:`evaluate` needs. It is not part of the public interface."""
        with self._lock:
            (acting, epsilon, rounds), exposure = self._moment(), self._exposure()
            log, scale = acting.reader.log(x, arm, reward, propensity), self._predictor().scale
            k, expected = log.arm.shape[1], self.forward(log.x)[:, None]
            if log.is_slates:
                probs = acting.slate_probs(log.x, k, mask, epsilon)
            else:
                probs = acting.probs(log.x, mask, epsilon, rounds)[:, None]
        if exposure:
            shown = exposure.at(
                torch.arange(k, device=probs.device).clamp(max=len(exposure[0]) - 1)
            )
            y = shown.lift[:, None] + shown.factor[:, None] * scale.y(expected)
            expected = scale.offset + scale.span * y
        return Replay(log, probs, expected.expand_as(probs))

    @abstractmethod
    def _moment(self) -> tuple[Acting, float, int]:
        """How to act now, with ε and the number of rows learned."""

    @abstractmethod
    def _reader(self) -> Reader: ...

    @abstractmethod
    def _predictor(self) -> Predictor: ...

    @abstractmethod
    def _exposure(self) -> Exposure | None: ...

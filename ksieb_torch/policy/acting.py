"""The ways of choosing that a policy and its actor share, and what they give."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NamedTuple, Self

from torch import Tensor
from torch.compiler import is_dynamo_compiling

from ksieb_torch.backend.acting import Acting
from ksieb_torch.data.inputs import Values, check_count
from ksieb_torch.data.log import MOST_POSITIONS, Log, check_slate_length
from ksieb_torch.data.reader import Reader
from ksieb_torch.exploration.base import Marginals
from ksieb_torch.exploration.slates import Tabulated
from ksieb_torch.models.snapshot import Snapshot
from ksieb_torch.nn.component import Component
from ksieb_torch.policy.distributed import default_group
from ksieb_torch.policy.threads import needs_care, on_one_thread, public


class Decision(NamedTuple):
    """What ``act`` gives. For a single row of ``x``, each field lacks its first axis.

    Args:
        arm: ``[B]``, int64.
        propensity: ``[B]``: the probability with which ``arm`` was drawn.
        probs: ``[B, L]``: the exact distribution of the draw.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=2).act([0.0]).propensity.item()
    0.5
    """

    arm: Tensor
    propensity: Tensor
    probs: Tensor


_decision = partial(tuple.__new__, Decision)


class Slate(NamedTuple):
    """What ``slate`` gives. For a single row of ``x``, each field lacks its first axis.

    Args:
        arm: ``[B, k]``, int64: distinct choices, in the order in which to show them.
        propensity: ``[B, k]``: the probability that each position would get the choice that it got.

    >>> from ksieb_torch import KSiege
    >>> KSiege(n_features=1, n_arms=4).slate([0.0], k=2).propensity.tolist()
    [0.25, 0.25]
    """

    arm: Tensor
    propensity: Tensor


class Replay(NamedTuple):
    """A log as a policy sees it at one moment, for off-policy evaluation."""

    log: Log
    choices: Marginals
    expected: Tensor
    """``[B, L]``: the reward that it expects of each choice, when shown first."""
    at_positions: Callable[[Tensor], Tensor]


class Chooser(Component, ABC):
    """In the shapes here, a batch has ``B`` rows and each row has ``L`` choices."""

    _lock: AbstractContextManager[Any]
    keep_on_cpu = False

    def act(
        self, x: Values, mask: Values | None = None, *, boost: Values | None = None
    ) -> Decision:
        """Draw a choice for each row. Nothing is learned.

        Args:
            x: ``[B, d]`` or one row ``[d]``; for a ranker, ``[B, L, d]`` or ``[L, d]``. It may be
                a tensor, an array, a data frame, a dict of columns or a sparse matrix. Columns go
                by name if there are ``feature_names``. A policy with ``context`` or
                ``candidates`` takes a dict or a frame of those columns.
            mask: ``[B, L]`` or ``[L]``: true for the choices that are allowed. A candidate that is
                not allowed may hold NaN.
            boost: ``[B, L]`` or ``[L]``, in the reward's units: added to the scores when choosing,
                and never learned. A price is a negative boost.

        Raises:
            ValueError: If ``x`` has the wrong shape, lacks a column or holds anything but finite
                numbers, or if ``mask`` leaves a row no choice.

        >>> from ksieb_torch import KSiege
        >>> arm, propensity, probs = KSiege(2, 3, seed=0).act([0.5, 1.0], [True, False, True])
        >>> arm.item(), propensity.item(), probs.tolist()
        (2, 0.5, [0.5, 0.0, 0.5])
        """
        placement = None if is_dynamo_compiling() else self._placement
        if placement and placement.single_rows and mask is None and boost is None:
            with self._lock:
                single_rows = default_group() is None and placement.single_rows
                if single_rows and (decision := single_rows.act(x)):
                    return _decision(decision)
        if self.keep_on_cpu or needs_care():
            return self._act_with_care(x, mask, boost)
        return self._act(x, mask, boost)

    def _act(self, x: Values, mask: Values | None, boost: Values | None) -> Decision:
        with self._lock:
            acting, epsilon, rounds = self._moment()
            return _decision(acting.act((x, mask, boost, 1), epsilon, rounds))

    _act_with_care = public(_act)

    @public
    def probs(
        self, x: Values, mask: Values | None = None, *, boost: Values | None = None
    ) -> Tensor:
        """The distribution ``[B, L]`` from which :meth:`act` would draw, without drawing.

        Args:
            x: As for :meth:`act`.
            mask: Likewise.
            boost: Likewise.

        Raises:
            ValueError: As :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> KSiege(n_features=1, n_arms=2).probs([[0.0]]).tolist()
        [[0.5, 0.5]]
        """
        with self._lock:
            acting, epsilon, rounds = self._moment()
            return acting.probs((x, mask, boost, 1), epsilon, rounds)

    @public
    def slate(
        self,
        x: Values,
        k: int,
        mask: Values | None = None,
        *,
        boost: Values | None = None,
        pad: bool = False,
    ) -> Slate:
        """Draw ``k`` distinct choices for each row, in order. Nothing is learned.

        It gives the best ``k`` or, to explore, any ``k`` in any order: just so often that the first
        position is ε-greedy. Under ``"auto"``, a choice that nearly got in may also take a place.

        Args:
            x: As for :meth:`act`.
            k: How many choices to show, up to 1,000.
            mask: As for :meth:`act`.
            boost: Likewise.
            pad: Whether a row may have fewer than ``k`` allowed choices. Its last places then
                stay empty, with arm -1 and propensity 0, and ``update`` and ``evaluate`` skip them.

        Returns:
            ``arm`` and ``propensity``, each ``[B, k]``.

        Raises:
            ValueError: If a row is too short without ``pad``, or as :meth:`act` does.

        >>> from ksieb_torch import KSiege
        >>> slate = KSiege(n_features=1, n_arms=4, seed=0).slate([0.0], k=2)
        >>> slate.arm.tolist(), slate.propensity.tolist()
        ([1, 0], [0.25, 0.25])
        """
        if not (type(k) is int and 0 < k <= MOST_POSITIONS):
            k = check_slate_length(check_count("k", k, 1))
        with self._lock:
            acting, epsilon, rounds = self._moment()
            return Slate(*acting.slate((x, mask, boost, 0 if pad else k), k, epsilon, rounds))

    @public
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
            reader = self._reader()
            snapshot = self._snapshot()
            contexts, single = reader.checked_contexts(x)
            offsets = snapshot.offsets(contexts)
        parts = [snapshot.expected(*piece) for piece in reader.pieces(contexts, *offsets)]
        expected = reader.by_choice(parts, contexts)
        return expected[0] if single else expected

    @property
    def position_factors(self) -> Tensor:
        """``[k]``: how much each position is seen beside the first; empty before any slate."""
        with self._lock:
            snapshot = self._snapshot()
        return (
            snapshot.position_bias.factor
            if snapshot.position_bias
            else snapshot.stack.curve_weight.new_zeros(0)
        )

    @public
    def replay(
        self,
        x: Values,
        arm: Values,
        reward: Values,
        propensity: Values,
        mask: Values | None = None,
        boost: Values | None = None,
    ) -> Replay:
        """What :func:`evaluate` needs. It is not part of the public interface."""
        with self._lock:
            acting, epsilon, rounds = self._moment()
            log = acting.reader.log(x, arm, reward, propensity)
            k = log.arm.shape[1]
            least = k if log.weight.all() else 0
            # The policy may choose candidates that the log did not, so they are checked too.
            contexts, _, _ = acting.reader.request(x, mask, least)
            request = contexts, mask, boost, least
            choices: Marginals
            if log.is_slates or not least:
                choices = acting.slates(request, k, epsilon, rounds)
            else:
                choices = Tabulated(acting.probs(request, epsilon, rounds)[:, None])
            return Replay(log, choices, self.forward(contexts), self._snapshot().at_positions)

    @on_one_thread
    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)

    @on_one_thread
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """As Python's own, which would copy tensors on threads that a forked worker has lost."""
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    @abstractmethod
    def _moment(self) -> tuple[Acting, float, int]:
        """How to act now, with ε and the number of rows learned."""

    @abstractmethod
    def _reader(self) -> Reader: ...

    @abstractmethod
    def _snapshot(self) -> Snapshot: ...

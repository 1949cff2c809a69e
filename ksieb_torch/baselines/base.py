"""What the baselines share: a policy's interface around a model and an explorer."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ksieb_torch.data.inputs import Values, as_mask, as_rows, check_count, checked_request
from ksieb_torch.data.log import as_log
from ksieb_torch.exploration.base import Explorer, Scores, draw
from ksieb_torch.exploration.schedule import Epsilon, as_schedule, checked_epsilon
from ksieb_torch.functional.checks import Check
from ksieb_torch.functional.tensors import WORKSPACE, from_host
from ksieb_torch.nn.blocks import Grouping, blocks_by_arm, blocks_of_runs
from ksieb_torch.nn.component import Component
from ksieb_torch.nn.journal import add, all_or_nothing
from ksieb_torch.policy.acting import Decision
from ksieb_torch.policy.generator import Cursor, RandomStream
from ksieb_torch.policy.runs import Run
from ksieb_torch.policy.threads import public


class BaselineModel(Component):
    """Counts its rounds. All its tensors may have a leading axis of runs."""

    can_join_runs = True
    _rounds: NDArray[np.int64]

    def __init__(self, n_features: int, n_arms: int) -> None:
        super().__init__()
        self.n_features = check_count("n_features", n_features, 1)
        self.n_arms = check_count("n_arms", n_arms, 2)
        self._keep("rounds", np.zeros((), np.int64))

    @property
    def rounds(self) -> int:
        return self._rounds.item()

    @property
    def device(self) -> torch.device:
        return self._device() or torch.device("cpu")

    def bytes_for(self, rounds: int, batch_size: int) -> int:
        return 8 * batch_size * self.numbers_per_row()

    def numbers_per_row(self) -> int:
        """About how many temporary numbers it takes to choose for one row."""
        return 8 * self.n_arms

    def scores(self, x: Tensor) -> Scores:
        """``[..., B, L]``, for ``x [..., B, d]``."""
        raise NotImplementedError

    def learn(self, x: Tensor, reward: Tensor, by_arm: Grouping) -> None:
        add(self._rounds, x.shape[-2])

    def learn_runs(
        self, x: Tensor, arm: Tensor, reward: Tensor, propensity: Tensor, check: Check
    ) -> None:
        self.learn(x, reward, partial(blocks_of_runs, arm=arm, n_arms=self.n_arms))


class Baseline(Component):
    """In the shapes here, a batch has ``B`` rows, with ``d`` features and ``L`` arms."""

    _pulls: NDArray[np.int64]

    def __init__(
        self, model: BaselineModel, explorer: Explorer, epsilon: Epsilon, seed: int | None
    ) -> None:
        super().__init__()
        self._model = model
        self._explorer = explorer
        self._schedule = as_schedule(epsilon)
        self._stream = RandomStream(seed)
        self._cursor: Cursor | None = None
        self._keep_per_arm("pulls", np.zeros((), np.int64), model.n_arms)

    @property
    def n_features(self) -> int:
        """The width of ``x``."""
        return self._model.n_features

    @property
    def n_arms(self) -> int:
        """The number of arms."""
        return self._model.n_arms

    @property
    def device(self) -> torch.device:
        """Where the state is, and where results are put."""
        return self._model.device

    @property
    def rounds(self) -> int:
        """How many rows have been learned."""
        return self._model.rounds

    @property
    def pulls(self) -> Tensor:
        """How many rows each arm has learned."""
        return from_host(self._pulls.copy(), self.device)

    @public
    def act(self, x: Values, mask: Values | None = None) -> Decision:
        """Draw an arm for each row. Nothing is learned.

        Args:
            x: ``[B, d]``, or one row ``[d]``.
            mask: ``[B, L]`` or ``[L]``: true for the arms that are allowed.

        Raises:
            ValueError: If ``x`` has another shape or is not finite, or ``mask`` leaves no arm.

        >>> from ksieb_torch.baselines import Uniform
        >>> Uniform(n_features=1, n_arms=3).act([0.0], [True, False, True]).probs.tolist()
        [0.5, 0.0, 0.5]
        """
        probs, single = self._probs(x, mask)
        uniforms = self._draws().take(len(probs))[:, None]
        arm = draw(probs, from_host(uniforms, probs.device))
        fields = arm, probs.gather(1, arm[:, None])[:, 0], probs
        return Decision(*(field[0] if single else field for field in fields))

    @public
    def probs(self, x: Values, mask: Values | None = None) -> Tensor:
        """The distribution ``[B, L]`` from which :meth:`act` would draw, without drawing.

        Args:
            x: As for :meth:`act`.
            mask: Likewise.

        Raises:
            ValueError: As :meth:`act` does.

        >>> from ksieb_torch.baselines import LinUCB
        >>> LinUCB(n_features=1, n_arms=2).probs([0.0]).tolist()
        [0.5, 0.5]
        """
        probs, single = self._probs(x, mask)
        return probs[0] if single else probs

    @public
    def update(
        self, x: Values, arm: Values, reward: Values, propensity: Values | None = None
    ) -> None:
        """Learn all the rows or, if an exception cuts it short, none.

        Args:
            x: As for :meth:`act`.
            arm: ``[B]``.
            reward: ``[B]``.
            propensity: It is checked, and not used: all rows weigh the same.

        Raises:
            ValueError: If a shape is wrong, or a value is not finite or out of range.

        >>> from ksieb_torch.baselines import LinUCB
        >>> policy = LinUCB(n_features=1, n_arms=2, alpha=0)
        >>> policy.update([[0.0], [0.0]], [0, 1], [0.0, 1.0])
        >>> policy.act([0.0]).arm.item()
        1
        """
        rows, single = as_rows("x", x, self.n_features, self.device)
        batch = as_log(rows, arm, reward, propensity, self.n_arms, single=single).of_arms()

        def learn() -> None:
            add(self._pulls, np.bincount(batch.arm, minlength=self.n_arms))
            by_arm = partial(blocks_by_arm, arm=batch.arm, n_arms=self.n_arms)
            self._model.learn(batch.x, from_host(batch.reward, self.device), by_arm)

        with torch.inference_mode():
            all_or_nothing(learn)

    def as_run(self) -> Run:
        """For :func:`compare_policies`. It is not part of the public interface."""
        explorer = self._explorer
        recipe = type(self), self._model.extra_repr(), explorer, self._schedule, self.rounds
        sizes = self.n_features, self.n_arms
        return Run(self._model, self._draws(), lambda _: explorer, self._schedule, *sizes, recipe)

    def adopt(self, saved: Mapping[str, Tensor], prefix: str = "", assign: bool = False) -> None:
        self._cursor = None
        super().adopt(saved, prefix, assign)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cursor": None}

    def _draws(self) -> Cursor:
        """A cursor keeps numbers that it made ahead, and holds until the stream's state moves."""
        if self._cursor is None:
            self._cursor = self._stream.cursor()
        return self._cursor

    def _probs(self, x: Values, mask: Values | None) -> tuple[Tensor, bool]:
        rows, single = as_rows("x", x, self.n_features, self.device)
        rows = rows.detach()
        shape = len(rows), self.n_arms
        allowed = rows.new_ones(shape) if mask is None else as_mask(mask, shape, self.device)
        checked_request(rows, allowed, 1)
        epsilon = checked_epsilon(self._schedule, self.rounds + 1)
        size = max(WORKSPACE // self._model.numbers_per_row(), 16)
        parts = [
            self._explorer.probs(self._model.scores(piece), of_piece, epsilon, self.rounds)
            for piece, of_piece in zip(rows.split(size), allowed.split(size), strict=True)
        ]
        return torch.cat(parts), single

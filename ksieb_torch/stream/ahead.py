"""Single rows from an environment whose answers are fixed, read a whole step at a time.

Asking for each row by itself, and noting it, would cost over half as much as the round.
"""

from typing import TypeGuard

import numpy as np
import torch

from ksieb_torch.data.inputs import as_float64
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.history import History
from ksieb_torch.stream.recent import SAMPLED_ROUNDS, RecentRows
from ksieb_torch.stream.simulation import Simulation
from ksieb_torch.stream.stopping import Stop
from ksieb_torch.stream.table import LabelledTable

MOST_NUMBERS = 2**22
_MEMBERS = {"contexts", "rewards", "all_rewards", "mask", "expected_rewards"}


def can_read_ahead(
    environment: Environment, policy: Bandit, span: slice
) -> TypeGuard[Simulation | LabelledTable]:
    return (
        isinstance(environment, Simulation | LabelledTable)
        and is_unchanged(environment)
        and not isinstance(policy, KSiegeRanker)
        and environment.n_arms == len(policy.pulls)
        and (span.stop - span.start) * (policy.n_features + environment.n_arms) <= MOST_NUMBERS
    )


def is_unchanged(environment: Simulation | LabelledTable) -> bool:
    """A subclass or a patched method may wait or keep a state, so it is asked round by round."""
    kind = type(environment)
    methods = (getattr(kind, name) for name in _MEMBERS if hasattr(kind, name))
    return (
        kind in (Simulation, LabelledTable)
        and _MEMBERS.isdisjoint(vars(environment))
        and all(method.__module__ == kind.__module__ for method in methods)
    )


class StepAhead:
    """Plays the rounds of ``span`` one by one, for a policy on the CPU, and keeps their record."""

    def __init__(
        self, policy: Bandit, environment: Simulation | LabelledTable, span: slice
    ) -> None:
        self._policy, self._start = policy, span.start
        self._x = as_float64("contexts", environment.contexts(span), policy.device)
        self._paid = environment.all_rewards(span).numpy()
        self._means = None
        if isinstance(environment, Simulation):
            self._means = environment.expected_rewards(span)
        self._drawn: list[tuple[int, float]] = []

    def play(self, stop: Stop, recent: RecentRows | None) -> None:
        act, update, note = self._policy.act, self._policy.update, self._drawn.append
        for number, (x, paid) in enumerate(zip(self._x.numpy()[:, None], self._paid, strict=True)):
            if stop.requested:
                return
            try:
                decision = act(x)
                arm, propensity = decision[0].numpy(), decision[1].numpy()
                note((arm.item(), propensity.item()))
                update(x, arm, paid[arm], propensity)
            except ValueError as error:
                error.add_note(f"Row 0 of this batch is round {self._start + number:,}.")
                raise
        if recent is not None:
            last = slice(-SAMPLED_ROUNDS, None)
            recent.add(self._x[last], None if self._means is None else self._means[last])

    def history(self, position: int) -> History:
        """Of the rounds before ``position``: those that were learned."""
        drawn = np.array(self._drawn[: position - self._start], np.float64).reshape(-1, 2)
        rows, arm = np.arange(len(drawn)), drawn[:, 0].astype(np.int64)
        columns = self._start + rows, arm, drawn[:, 1].copy(), self._paid[rows, arm]
        regret = None
        if self._means is not None:
            means = self._means.numpy()[: len(rows)]
            regret = torch.from_numpy(means.max(1) - means[rows, arm])
        number, pulled, propensity, reward = map(torch.from_numpy, columns)
        return History(number, pulled, propensity, reward, regret)

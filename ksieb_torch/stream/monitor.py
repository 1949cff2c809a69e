"""TensorBoard logging from any loop."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams as hparams_summaries

from ksieb_torch.data.inputs import Values, as_float64, check_context
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.storage.versions import MONITOR, checked_version
from ksieb_torch.stream.columns import column_names
from ksieb_torch.stream.details import Details
from ksieb_torch.stream.images import write_images, write_overview
from ksieb_torch.stream.recent import RecentRows
from ksieb_torch.stream.schedule import KINDS, Schedule
from ksieb_torch.stream.tags import OPENING_COPIES, arm_tags, file_writer, write_scalars

TOTALS = ("reward", "regret")
CPU = torch.device("cpu")


class Monitor:
    """Logs a policy to TensorBoard, with ``policy.rounds`` as the step. It changes no decision.

    Call :meth:`record` after each update, and :meth:`finish` at the end.

    Args:
        policy: The policy to watch.
        writer: Yours to close.
        log_every: The interval in rounds for reward, regret, ε, shares and position factors.
        detail_every: The interval for all else. By default that comes ever more rarely, so that
            its cost stays small.
        directions: ``[L, d]``: the true direction of each arm, if it is known.
        hparams: Values of your own, to stand beside the policy's options.

    Raises:
        ValueError: If an interval is below 1, or ``directions`` has another shape.

    >>> from tempfile import TemporaryDirectory
    >>> from ksieb_torch import KSiege
    >>> policy, x = KSiege(2, 2, seed=0), [0.5, -1.0]
    >>> with TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
    ...     monitor = Monitor(policy, writer)
    ...     decision = policy.act(x)
    ...     policy.update(x, decision.arm, 1.0, decision.propensity)
    ...     monitor.record(1.0, x=x)
    ...     monitor.finish()
    >>> monitor.state_dict()["totals"]
    {'reward': 1.0}
    """

    def __init__(
        self,
        policy: Bandit,
        writer: SummaryWriter,
        log_every: int = 100,
        *,
        detail_every: int | None = None,
        directions: Values | None = None,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        self._policy, self._writer = policy, writer
        self._schedule = Schedule(log_every, detail_every, policy.rounds)
        self._details = Details(policy, writer, checked_directions(policy, directions))
        self._n_arms, self._names = len(policy.pulls), column_names(policy)
        self._uses_epsilon = policy.options["explorer"] == "epsilon_greedy"
        self._totals: dict[str, float] = {}
        self._window = {name: [0.0, 0.0] for name in TOTALS}
        self._recent = RecentRows()
        _write_hparams(writer, policy, hparams or {})

    def record(
        self,
        reward: Values,
        regret: Values | None = None,
        *,
        x: Values | None = None,
        expected: Values | None = None,
    ) -> None:
        """Note the rounds just learned, and log whatever has come due.

        Args:
            reward: A number, ``[B]``, or ``[B, k]`` for slates.
            regret: The same for the regret, if it is known.
            x: The contexts, as ``act`` took them. They add the widths of the reward intervals.
            expected: ``[B, L]``: the true means at ``x``. They add those intervals' coverage.

        Raises:
            ValueError: If a value is no number, or ``x`` or ``expected`` has another shape.
                Nothing is then noted.

        >>> from tempfile import TemporaryDirectory
        >>> from ksieb_torch import KSiege
        >>> with TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        ...     monitor = Monitor(KSiege(2, 2), writer)
        ...     monitor.record([1.0, 0.0], x=[[0.5], [1.5]])
        Traceback (most recent call last):
        ValueError: x must have the shape that act takes; got [2, 1]
        """
        given = {"reward": reward} if regret is None else {"reward": reward, "regret": regret}
        columns = {name: as_float64(name, values, CPU) for name, values in given.items()}
        if x is not None:
            self._keep_recent(x, expected)
        for name, column in columns.items():
            window, count = self._window[name], column.numel()
            window[0] += (column if count == 1 else column.sum()).item()
            window[1] += count
        self._write(self._schedule.due(self._policy.rounds, self._n_arms))

    def finish(self) -> None:
        """Log everything for the present round, and flush. The class has an example."""
        self._write(KINDS)
        self._writer.flush()

    def state_dict(self) -> dict[str, Any]:
        """The running sums, as plain numbers, for :meth:`load_state_dict`."""
        return {
            "version": MONITOR,
            "totals": dict(self._totals),
            "window": {name: list(sums) for name, sums in self._window.items()},
            "rounds": self._policy.rounds,
            # The overview goes by the clock, which starts anew.
            "last": {kind: at for kind, at in self._schedule.last.items() if kind != "overview"},
            "covered": {name: list(tally) for name, tally in self._details.covered.items()},
            "charted": {arm: list(features) for arm, features in self._details.charted.items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from an earlier monitor's sums.

        Args:
            state: What its :meth:`state_dict` gave.

        Raises:
            ValueError: If the state has no version, or is from a later release.

        >>> from tempfile import TemporaryDirectory
        >>> from ksieb_torch import KSiege
        >>> with TemporaryDirectory() as folder, SummaryWriter(folder) as writer:
        ...     earlier, later = (Monitor(KSiege(2, 2), writer) for _ in range(2))
        ...     earlier.record([1.0, 0.5])
        ...     later.load_state_dict(earlier.state_dict())
        >>> later.state_dict() == earlier.state_dict()
        True
        """
        checked_version(state.get("version"), MONITOR, "the monitor's state")
        self._totals = dict(state["totals"])
        self._schedule.last = {"overview": state["last"]["figures"], **state["last"]}
        for name, own in (
            ("window", self._window),
            ("covered", self._details.covered),
            ("charted", self._details.charted),
        ):
            own.update({key: list(values) for key, values in state[name].items()})

    def _keep_recent(self, x: Values, expected: Values | None) -> None:
        device = self._policy.device
        rows = as_float64("x", x, device, self._names).detach()
        means = None if expected is None else as_float64("expected", expected, device).detach()
        ranks = isinstance(self._policy, KSiegeRanker)
        if rows.ndim == 1 + ranks:
            rows, means = rows[None], None if means is None else means[None]
        if rows.ndim != 2 + ranks or rows.shape[-1] != self._policy.n_features:
            raise ValueError(f"x must have the shape that act takes; got {list(rows.shape)}")
        shape = [len(rows), rows.shape[1] if ranks else len(self._policy.pulls)]
        if means is not None and list(means.shape) != shape:
            raise ValueError(f"expected must have shape {shape}; got {list(means.shape)}")
        self._recent.add(rows, means)

    def _write(self, kinds: Sequence[str]) -> None:
        rounds, last = self._policy.rounds, self._schedule.last
        for kind in kinds:
            if rounds == last[kind]:
                continue
            if kind == "scalars":
                self._write_scalars()
            elif kind == "intervals":
                self._details.write_intervals(*self._recent.rows())
            elif kind == "diagnostics":
                self._details.write_diagnostics()
            elif kind == "figures":
                write_images(self._policy, self._writer)
            else:
                write_overview(self._policy, self._writer)
            self._schedule.note(kind, rounds)

    def _write_scalars(self) -> None:
        policy = self._policy
        scalars = {"bandit/epsilon": policy.epsilon} if self._uses_epsilon else {}
        for name, window in self._window.items():
            total, count = window
            if count:
                self._totals[name] = self._totals.get(name, 0.0) + total
                scalars |= {
                    f"bandit/{name}": total / count,
                    f"bandit/total_{name}": self._totals[name],
                }
                window[:] = 0.0, 0.0
        scalars |= {copy: scalars[tag] for tag, copy in OPENING_COPIES.items() if tag in scalars}
        if not isinstance(policy, KSiegeRanker):
            pulls = policy.pulls.tolist()
            total = max(sum(pulls), 1)
            counts = zip(arm_tags(policy), pulls, strict=True)
            scalars |= {f"share/{tag}": count / total for tag, count in counts}
        factors = as_float64("position_factors", getattr(policy, "position_factors", ()), CPU)
        scalars |= {f"position_factor/{at}": each for at, each in enumerate(factors.tolist())}
        write_scalars(self._writer, scalars, policy.rounds)


def checked_directions(policy: Bandit, directions: Values | None) -> Tensor | None:
    if directions is None:
        return None
    rows = as_float64("directions", directions, policy.device)
    shape = [len(policy.pulls), policy.n_features]
    if list(rows.shape) != shape:
        raise ValueError(f"directions must have shape {shape}; got {list(rows.shape)}")
    check_context(rows, name="directions")
    return rows.detach()


def _write_hparams(writer: SummaryWriter, policy: Bandit, own: Mapping[str, Any]) -> None:
    values: dict[str, Any] = {"n_features": policy.n_features}
    if not isinstance(policy, KSiegeRanker):
        values["n_arms"] = len(policy.pulls)
    for name, value in (policy.options | dict(own)).items():
        nested = isinstance(value, Mapping)
        values |= {f"{name}.{k}": v for k, v in value.items()} if nested else {str(name): value}
    plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in values.items()}
    metrics = dict.fromkeys(["bandit/reward", *(f"bandit/total_{name}" for name in TOTALS)], 0.0)
    # SummaryWriter.add_hparams would open a second run, whose metrics never move.
    for summary in hparams_summaries(plain, metrics):
        file_writer(writer).add_summary(summary)

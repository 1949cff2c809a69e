"""TensorBoard logging from any loop."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams as hparams_summaries

from ksieb_torch.baselines.base import Baseline
from ksieb_torch.data.inputs import Values, as_float64, check_context
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.policy.ranker import KSiegeRanker
from ksieb_torch.storage.versions import MONITOR, checked_version
from ksieb_torch.stream.details import Details
from ksieb_torch.stream.health import HealthCharts
from ksieb_torch.stream.images import write_images, write_overview
from ksieb_torch.stream.player import CPU, Player, Policy
from ksieb_torch.stream.recent import RecentRows, dense_rows, has_named_columns, named_sample
from ksieb_torch.stream.schedule import KINDS, Schedule
from ksieb_torch.stream.tags import OPENING_COPIES, TOTALS, file_writer, numbered, write_scalars


class Monitor:
    """Logs a policy to TensorBoard, with ``policy.rounds`` as the step. It changes no decision.

    Call :meth:`record` after each update, and :meth:`finish` at the end. A chart that fails is
    left out, with one warning, and the run goes on.

    Args:
        policy: Any :class:`Policy`. One that is not ours gets the reward and the regret alone.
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
        policy: Policy | Player,
        writer: SummaryWriter,
        log_every: int = 100,
        *,
        detail_every: int | None = None,
        directions: Values | None = None,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        self._is_told_the_rounds = not isinstance(policy, Player)
        player = self._player = policy if isinstance(policy, Player) else Player(policy)
        self._policy = player.policy
        self._writer = writer
        self._schedule = Schedule(log_every, detail_every, player.rounds)
        truth = checked_directions(player.policy, directions) if player.is_bandit else None
        self._details = Details(player.policy, writer, truth)
        self._health = HealthCharts(player.policy, writer)
        self._n_arms = len(player.policy.pulls) if player.is_bandit else 1
        self._totals: dict[str, float] = {}
        self._window = {name: [0.0, 0.0] for name in TOTALS}
        self._recent = RecentRows()
        self._failed: set[str] = set()
        self._attempt("hyperparameters", lambda: _write_hparams(writer, player, hparams or {}))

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
            reward: A number, ``[B]``, or ``[B, k]`` for slates, with NaN at an empty place.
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
        if x is not None and self._player.is_bandit:
            is_one_request = self._keep_recent(x, expected)
            if is_one_request and columns["reward"].numel() > 1:
                columns = {name: column.reshape(1, -1) for name, column in columns.items()}
        paid = columns["reward"]
        if self._is_told_the_rounds:
            self._player.count_to(self._player.rounds + paid.numel())
        if paid.ndim == 2:
            self._note("page_reward", paid.nansum(1))
            is_shown = ~paid.isnan()
            columns = {
                name: column[is_shown] if column.shape == paid.shape else column
                for name, column in columns.items()
            }
        for name, column in columns.items():
            self._note(name, column)
        self._write(self._schedule.due(self._player.rounds, self._n_arms))

    def finish(self) -> None:
        """Log everything for the present round, and flush. The class has an example."""
        self._write(KINDS)
        self._attempt("last events", self._writer.flush)

    def state_dict(self) -> dict[str, Any]:
        """The running sums, as plain numbers, for :meth:`load_state_dict`."""
        return {
            "version": MONITOR,
            "totals": dict(self._totals),
            "window": {name: list(sums) for name, sums in self._window.items()},
            "rounds": self._player.rounds,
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
        self._player.count_to(state.get("rounds", 0))
        self._schedule.last = {"overview": state["last"]["figures"], **state["last"]}
        for name, own in (
            ("window", self._window),
            ("covered", self._details.covered),
            ("charted", self._details.charted),
        ):
            own.update({key: list(values) for key, values in state[name].items()})

    def _note(self, name: str, values: Tensor) -> None:
        window, count = self._window.setdefault(name, [0.0, 0.0]), values.numel()
        window[0] += (values if count == 1 else values.sum()).item()
        window[1] += count

    def _keep_recent(self, x: Values, expected: Values | None) -> bool:
        """Returns whether ``x`` is one request, without a batch axis."""
        policy = self._policy
        means = (
            None if expected is None else as_float64("expected", expected, policy.device).detach()
        )
        if has_named_columns(policy):
            sample, single = named_sample(policy, x)
            self._recent.add(sample, means[None] if single and means is not None else means)
            return single
        rows, single = dense_rows(policy, x)
        means = means[None] if single and means is not None else means
        ranks = isinstance(policy, KSiegeRanker)
        shape = [len(rows), rows.shape[1] if ranks else len(policy.pulls)]
        if means is not None and list(means.shape) != shape:
            raise ValueError(f"expected must have shape {shape}; got {list(means.shape)}")
        self._recent.add(rows, means)
        return single

    def _write(self, kinds: Sequence[str]) -> None:
        for kind in kinds:
            rounds = self._player.rounds
            if rounds != self._schedule.last[kind]:
                if kind == "scalars" or self._player.is_bandit:
                    self._attempt(kind, partial(self._write_kind, kind))
                self._schedule.note(kind, rounds)

    def _attempt(self, subject: str, write: Callable[[], object]) -> None:
        try:
            write()
        except Exception as error:  # Whatever is wrong with a chart, the run matters more.
            if subject not in self._failed:
                self._failed.add(subject)
                warnings.warn(
                    f"TensorBoard's {subject} could not be written at round "
                    f"{self._player.rounds:,} ({type(error).__name__}: {error}). The run goes on, "
                    "and they are tried again when next due.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _write_kind(self, kind: str) -> None:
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

    def _write_scalars(self) -> None:
        scalars = {}
        for name, window in self._window.items():
            total, count = window
            window[:] = 0.0, 0.0
            if count:
                scalars[f"bandit/{name}"] = total / count
            if count and name in TOTALS:
                self._totals[name] = self._totals.get(name, 0.0) + total
                scalars[f"bandit/total_{name}"] = self._totals[name]
        scalars |= {copy: scalars[tag] for tag, copy in OPENING_COPIES.items() if tag in scalars}
        if self._player.counts_itself:
            self._attempt("shares", lambda: scalars.update(_scalars_of(self._policy)))
        if scalars:
            write_scalars(self._writer, scalars, self._player.rounds)
        if self._player.is_bandit:
            self._attempt("charts of health", self._health.write)


def _scalars_of(policy: Bandit | Baseline) -> dict[str, float]:
    scalars: dict[str, float] = {}
    if not isinstance(policy, KSiegeRanker):
        pulls = policy.pulls.tolist()
        total = max(sum(pulls), 1)
        names = getattr(policy, "arm_names", None) or [f"arm{arm}" for arm in range(len(pulls))]
        counts = zip(numbered(names), pulls, strict=True)
        scalars |= {f"share/{tag}": count / total for tag, count in counts}
    if isinstance(policy, Bandit):
        if policy.options["explorer"] != "squarecb":
            scalars["bandit/epsilon"] = policy.epsilon
        factors = policy.position_factors.tolist()
        scalars |= {f"position_factor/{at}": each for at, each in enumerate(factors)}
    return scalars


def checked_directions(policy: Bandit, directions: Values | None) -> Tensor | None:
    if directions is None:
        return None
    rows = as_float64("directions", directions, policy.device)
    shape = [len(policy.pulls), policy.n_features]
    if list(rows.shape) != shape:
        raise ValueError(f"directions must have shape {shape}; got {list(rows.shape)}")
    check_context(rows, name="directions")
    return rows.detach()


def _write_hparams(writer: SummaryWriter, player: Player, own: Mapping[str, Any]) -> None:
    policy = player.policy
    values: dict[str, Any] = {"n_features": policy.n_features} if player.counts_itself else {}
    if player.counts_itself and not isinstance(policy, KSiegeRanker):
        values["n_arms"] = len(policy.pulls)
    options: Any = policy.options if player.is_bandit else {"kind": type(policy).__name__}
    for name, value in (options | dict(own)).items():
        nested = isinstance(value, Mapping)
        values |= {f"{name}.{k}": v for k, v in value.items()} if nested else {str(name): value}
    plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in values.items()}
    metrics = dict.fromkeys(["bandit/reward", *(f"bandit/total_{name}" for name in TOTALS)], 0.0)
    # SummaryWriter.add_hparams would open a second run, whose metrics never move.
    for summary in hparams_summaries(plain, metrics):
        file_writer(writer).add_summary(summary)

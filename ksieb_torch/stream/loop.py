"""The one-call loop."""

import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import torch
from tqdm import tqdm

from ksieb_torch.data.inputs import check_count
from ksieb_torch.policy.distributed import sum_over_ranks
from ksieb_torch.stream.environment import Environment, length_of
from ksieb_torch.stream.history import History, joined
from ksieb_torch.stream.player import Player, Policy
from ksieb_torch.stream.recent import RecentRows
from ksieb_torch.stream.sharding import spans
from ksieb_torch.stream.stopping import GivenUp, Stop
from ksieb_torch.stream.turns import check_match, play_step

if TYPE_CHECKING:
    from ksieb_torch.stream.monitor import Monitor

BATCHES_PER_STEP = 100


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended :func:`play` between two updates. The policy is whole.

    Args:
        history: The rounds that were learned in that call.
        signal_number: The first signal that came.
        exact: False if a repeated Ctrl-C cut a step short. The policy may then have drawn arms
            that it never learned from, so its later draws are not those of an uninterrupted run.

    >>> from ksieb_torch import KSiege
    >>> from ksieb_torch.stream import Simulation
    >>> def press_ctrl_c(history):
    ...     raise KeyboardInterrupt
    >>> try:
    ...     play(KSiege(5, 2), Simulation(), 50, log_every=10, on_rounds=press_ctrl_c)
    ... except Interrupted as stop:
    ...     print(len(stop.history), stop)
    10 stopped between rounds by SIGINT
    """

    def __init__(self, history: History, signal_number: int, exact: bool = True) -> None:
        super().__init__(history, signal_number)
        self.history = history
        self.signal_number = signal_number
        self.exact = exact

    def __str__(self) -> str:
        return f"stopped between rounds by {signal.Signals(self.signal_number).name}"


def play(
    policy: Policy,
    environment: Environment,
    rounds: int | None = None,
    batch_size: int = 1,
    *,
    k: int | None = None,
    log_dir: str | os.PathLike[str] | None = None,
    log_every: int | None = None,
    detail_every: int | None = None,
    hparams: Mapping[str, Any] | None = None,
    progress: bool = True,
    on_rounds: Callable[[History], object] | None = None,
    keep_history: bool = True,
    offset: int = 0,
) -> History:
    """Play ``rounds`` more rounds, going on from the environment's round ``policy.rounds``.

    Args:
        policy: One of ours, or any :class:`Policy`. It learns in place, on its own device.
        environment: What it plays; see :class:`Environment`.
        rounds: By default, all that the environment has left.
        batch_size: How many rounds (on each rank) are played between updates.
        k: With this, each round shows a slate of ``k``, and counts ``k`` in ``policy.rounds``.
        log_dir: A folder or URL for TensorBoard's events. By default nothing is written.
        log_every: The logging interval in rounds. By default 100 for each whole 20,000 rounds of
            the run, and at least 100.
        detail_every: The interval for intervals, diagnostics and figures; see :class:`Monitor`.
        hparams: Values of your own for TensorBoard's table of hyperparameters.
        progress: Whether to show a bar on standard error.
        on_rounds: Is given every finished round once, in order, some at a time.
        keep_history: If false, memory stays flat and the history returned is empty.
        offset: How many of the policy's rounds were learned elsewhere, before this environment.

    Returns:
        The rounds that this process played in this call, as a :class:`History`.

    Raises:
        ValueError: If the policy and the environment differ in size, the environment has too few
            rounds, or it gives a wrong shape or a value that is not finite. The batches before
            that one stay learned.
        Interrupted: After Ctrl-C or SIGTERM, with the hook called and the logs written. A
            second Ctrl-C ends a wait in the environment, and a third ends whatever is under way.

    >>> from ksieb_torch import KSiege
    >>> from ksieb_torch.stream import Simulation
    >>> policy, simulation = KSiege(5, 2, seed=0), Simulation()
    >>> play(policy, simulation, 3, progress=False).round.tolist()
    [0, 1, 2]
    >>> play(policy, simulation, 2, progress=False).round.tolist()
    [3, 4]
    """
    player = Player(policy, k)
    start, until = _extent(player, environment, rounds, offset)
    if log_every is None:
        log_every = 100 * max(until // 20_000, 1)
    longest_step = BATCHES_PER_STEP * check_count("batch_size", batch_size, 1)
    rounds_per_step = min(check_count("log_every", log_every, 1), longest_step)
    if start == until:
        return joined([])
    (rank, world), stop = player.place, Stop()
    parts: list[History] = []
    signals: list[int] = []

    def finished(history: History) -> None:
        if keep_history:
            parts.append(history)
        if on_rounds:
            on_rounds(history)
        if not bar.disable:
            bar.set_postfix_str(f"reward {history.reward.mean():.3g}", refresh=False)
            bar.update(player.position(offset) - bar.n)

    def play_steps(monitor: "Monitor | None") -> None:
        for span in spans(start, until, batch_size * world, rounds_per_step):
            if span.start != player.position(offset):
                raise ValueError("the policy must not be updated by others while it is played")
            recent = RecentRows() if monitor else None
            history = play_step(player, environment, span, batch_size, stop, finished, recent)
            if monitor:
                x, expected = recent.rows() if recent else (None, None)
                monitor.record(history.reward, history.regret, x=x, expected=expected)
            if stop.requested if world == 1 else sum_over_ranks([stop.requested], player.device)[0]:
                return

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        hidden = not progress or rank > 0
        bar = stack.enter_context(tqdm(initial=start, total=until, unit=" rounds", disable=hidden))
        try:
            with _signals_deferred(stop, signals), ExitStack() as logs:
                monitor = None
                if log_dir is not None:
                    # TensorBoard and matplotlib are slow to import.
                    from ksieb_torch.stream.logbook import Logbook

                    logbook = Logbook(log_dir, log_every, detail_every, hparams)
                    logs.callback(logbook.close)
                    monitor = logbook.open(player, environment, batch_size)
                play_steps(monitor)
                if monitor:
                    monitor.finish()
        except GivenUp:
            pass
        except KeyboardInterrupt:  # The environment or the hook raised it.
            signals.append(signal.SIGINT)

    history = joined(parts)
    if signals or player.position(offset) < until:
        raise Interrupted(history, signals[0] if signals else signal.SIGINT, not stop.unfinished)
    return history


def _extent(
    player: Player, environment: Environment, rounds: int | None, offset: int
) -> tuple[int, int]:
    length = length_of(environment)
    check_match(player, environment)
    start = player.position(check_count("offset", offset, 0))
    if rounds is not None:
        until = start + check_count("rounds", rounds, 0)
    elif length is not None:
        until = max(start, length)
    else:
        raise ValueError("rounds must be given, because this environment never ends")
    if length is not None and until > length:
        past = f", and the policy is at round {start:,} (offset=policy.rounds starts at round 0)"
        raise ValueError(
            f"the environment has only {length:,} rounds, too few to reach {until:,}"
            + (past if start else "")
        )
    return start, until


@contextmanager
def _signals_deferred(stop: Stop, received: list[int]) -> Iterator[None]:
    """List each Ctrl-C and SIGTERM, and stop the run: more bluntly with each further Ctrl-C."""

    def handle(number: int, _: object) -> None:
        received.append(number)
        # Launchers repeat SIGTERM with no impatience meant.
        repeats = received[1:].count(signal.SIGINT) if number == signal.SIGINT else 0
        stop.requested = True
        if repeats == 1:
            stop.insist()
        elif repeats:
            raise GivenUp

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    stack.callback(signal.signal, number, signal.signal(number, handle))
        yield

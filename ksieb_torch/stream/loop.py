"""The one-call loop."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from tqdm import tqdm

from ksieb_torch.functional.inputs import check_count
from ksieb_torch.policy.intervals import Intervals
from ksieb_torch.stream.callback import TensorBoardCallback
from ksieb_torch.stream.environment import Environment, length_of
from ksieb_torch.stream.history import History, joined
from ksieb_torch.stream.module import BanditModule
from ksieb_torch.stream.sharding import place_of
from ksieb_torch.stream.stopping import GivenUp
from ksieb_torch.stream.turns import check_match

BATCHES_PER_STEP = 100


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM ended :func:`play` between two updates. The policy is whole.

    ``exact`` is false if a repeated Ctrl-C cut a step short. The policy may then have drawn arms
    that it never learned from, so its later draws are not those of an uninterrupted run.
    """

    def __init__(self, history: History, signal_number: int, exact: bool = True) -> None:
        super().__init__(history, signal_number)
        self.history = history
        self.signal_number = signal_number
        self.exact = exact

    def __str__(self) -> str:
        return f"stopped between rounds by {signal.Signals(self.signal_number).name}"


def play(
    policy: Intervals,
    environment: Environment,
    rounds: int | None = None,
    batch_size: int = 1,
    *,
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
        policy: A ``KSiege`` or ``KSiegeRanker``. It learns in place, on its own device.
        environment: What it plays.
        rounds: By default, all that the environment has left.
        batch_size: How many rounds (on each rank) are played between updates.
        log_dir: A folder or URL for TensorBoard's events. By default nothing is written.
        log_every: The logging interval in rounds. By default 100, or more past 20,000 rounds.
        detail_every: The interval for intervals, diagnostics and figures; see :class:`Monitor`.
        hparams: Values of your own for TensorBoard's table of hyperparameters.
        progress: Whether to show a bar on standard error.
        on_rounds: Is given every finished round once, in order, some at a time.
        keep_history: If false, memory stays flat and the history returned is empty.
        offset: How many of the policy's rounds were learned elsewhere, before this environment.

    Raises:
        Interrupted: After Ctrl-C or SIGTERM, with the hook called and the logs written. A
            second Ctrl-C ends a wait in the environment, and a third ends whatever is under way.
    """
    start, until = _extent(policy, environment, rounds, offset)
    if log_every is None:
        log_every = 100 * max(until // 20_000, 1)
    longest_step = BATCHES_PER_STEP * check_count("batch_size", batch_size, 1)
    parts: list[History] = []

    def finished(history: History) -> None:
        if keep_history:
            parts.append(history)
        if on_rounds:
            on_rounds(history)
        bar.set_postfix_str(f"reward {history.reward.mean():.3g}", refresh=False)
        bar.update(policy.rounds - offset - bar.n)

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        module = BanditModule(
            policy,
            environment,
            until,
            batch_size,
            rounds_per_step=min(check_count("log_every", log_every, 1), longest_step),
            offset=offset,
            on_rounds=finished,
        )
        if start == until:
            return joined([])
        callbacks: list[Callback] = []
        if log_dir is not None:
            callbacks.append(
                TensorBoardCallback(log_dir, log_every, detail_every=detail_every, hparams=hparams)
            )
        hidden = not progress or place_of(policy)[0] > 0
        bar = stack.enter_context(tqdm(initial=start, total=until, unit=" rounds", disable=hidden))
        signals: list[int] = []
        try:
            with _signals_deferred(module, signals), _lightning_silenced():
                _bare_trainer(callbacks).fit(module)
        except GivenUp:
            pass
        except SystemExit as leaving:
            # Lightning's answer to a KeyboardInterrupt that the environment or the hook raised.
            if not isinstance(leaving.__context__, KeyboardInterrupt):
                raise
            signals.append(signal.SIGINT)

    history = joined(parts)
    if signals or policy.rounds - offset < until:
        raise Interrupted(history, signals[0] if signals else signal.SIGINT, not module.cut_short)
    return history


def _extent(
    policy: Intervals, environment: Environment, rounds: int | None, offset: int
) -> tuple[int, int]:
    length = length_of(environment)
    check_match(policy, environment)
    start = policy.rounds - check_count("offset", offset, 0)
    if start < 0:
        raise ValueError(f"offset is {offset:,}, but the policy has {policy.rounds:,} rounds")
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


class _InPlace(SingleDeviceStrategy):
    """Leaves the policy on its own device, where Lightning would move it there and back."""

    def model_to_device(self) -> None:
        pass

    def teardown(self) -> None:
        pass


class _Trainer(Trainer):
    @property
    def received_sigterm(self) -> bool:
        """Never: Lightning would leave on one rank alone, where the module stops all together."""
        return False


def _bare_trainer(callbacks: list[Callback]) -> Trainer:
    return _Trainer(
        accelerator="cpu",
        devices=1,
        strategy=_InPlace("cpu"),
        plugins=[LightningEnvironment()],
        callbacks=callbacks,
        max_epochs=1,
        barebones=True,
    )


@contextmanager
def _lightning_silenced() -> Iterator[None]:
    with ExitStack() as stack:
        for name in ("lightning.pytorch", "lightning.fabric"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="lightning")
        yield


@contextmanager
def _signals_deferred(module: BanditModule, received: list[int]) -> Iterator[None]:
    """List each Ctrl-C and SIGTERM, and stop the module: more bluntly with each further Ctrl-C."""

    def handle(number: int, _: object) -> None:
        received.append(number)
        # Launchers repeat SIGTERM with no impatience meant.
        repeats = received[1:].count(signal.SIGINT) if number == signal.SIGINT else 0
        module.stop()
        if repeats == 1:
            module.stop_waiting()
        elif repeats:
            raise GivenUp

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    stack.callback(signal.signal, number, signal.signal(number, handle))
        yield

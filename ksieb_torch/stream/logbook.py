"""Opening a run's logs, so that a resumed run continues its curves."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.data.inputs import check_count
from ksieb_torch.policy.bandit import Bandit
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.events import logged_totals, rewind, wait_to_follow
from ksieb_torch.stream.monitor import Monitor, checked_directions
from ksieb_torch.stream.sharding import place_of


class Logbook:
    """Where and how often a run is logged. It owns the writer that it opens there."""

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None,
        log_every: int,
        detail_every: int | None,
        hparams: Mapping[str, Any] | None,
    ) -> None:
        self.folder = None if log_dir is None else os.fspath(log_dir) or "."
        self._log_every = check_count("log_every", log_every, 1)
        self._detail_every = detail_every
        if detail_every is not None:
            check_count("detail_every", detail_every, 1)
        self._hparams = dict(hparams or {})
        self._own_writer: SummaryWriter | None = None

    def open(
        self,
        policy: Bandit,
        environment: Environment,
        batch_size: int,
        state: Mapping[str, Any] | None = None,
        borrow_writer: Callable[[], SummaryWriter | None] = lambda: None,
    ) -> Monitor | None:
        """On rank 0, a monitor that goes on from its ``state``, or else from the folder's events.

        ``borrow_writer`` is called after every check, so that a refusal writes nothing.
        """
        if place_of(policy)[0] > 0:
            return None
        directions = checked_directions(policy, getattr(environment, "directions", None))
        writer = borrow_writer() or self._new_writer(policy.rounds)
        totals = {}
        if policy.rounds and not state:
            totals = logged_totals(writer.get_logdir(), policy.rounds)
        monitor = Monitor(
            policy,
            writer,
            self._log_every,
            detail_every=self._detail_every,
            directions=directions,
            hparams={"batch_size": batch_size} | self._hparams,
        )
        monitor.load_state_dict(state or monitor.state_dict() | {"totals": totals})
        return monitor

    def close(self) -> None:
        if self._own_writer:
            self._own_writer.close()
        self._own_writer = None

    def _new_writer(self, rounds: int) -> SummaryWriter:
        """In its folder, what will be played again is hidden."""
        assert self.folder is not None
        if rounds:
            wait_to_follow(self.folder)
        writer = self._own_writer = SummaryWriter(self.folder)
        if rounds:
            rewind(writer, rounds)
        return writer

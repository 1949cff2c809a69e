"""Opening a run's logs, so that a resumed run continues its curves."""

import os
from collections.abc import Callable, Mapping
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.data.inputs import check_count
from ksieb_torch.stream.environment import Environment
from ksieb_torch.stream.events import logged_totals, writer_from
from ksieb_torch.stream.monitor import Monitor, checked_directions
from ksieb_torch.stream.player import Player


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
        player: Player,
        environment: Environment | None,
        batch_size: int | None,
        state: Mapping[str, Any] | None = None,
        borrow_writer: Callable[[], SummaryWriter | None] = lambda: None,
    ) -> Monitor | None:
        """On rank 0, a monitor that goes on from its ``state``, or else from the folder's events.

        ``borrow_writer`` is called after every check, so that a refusal writes nothing.
        """
        if player.place[0] > 0:
            return None
        directions = getattr(environment, "directions", None)
        directions = checked_directions(player.policy, directions) if player.is_bandit else None
        writer = borrow_writer()
        if writer is None:
            assert self.folder is not None
            writer = self._own_writer = writer_from(self.folder, player.rounds)
        totals = {}
        if player.rounds and not state:
            totals = logged_totals(writer.get_logdir(), player.rounds)
        sizes = {"batch_size": batch_size, "k": player.k}
        monitor = Monitor(
            player,
            writer,
            self._log_every,
            detail_every=self._detail_every,
            directions=directions,
            hparams={name: size for name, size in sizes.items() if size} | self._hparams,
        )
        monitor.load_state_dict(state or monitor.state_dict() | {"totals": totals})
        return monitor

    def close(self) -> None:
        if self._own_writer:
            self._own_writer.close()
        self._own_writer = None

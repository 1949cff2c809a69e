"""TensorBoard logging under a Trainer."""

import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.functional.inputs import check_count
from ksieb_torch.stream.module import BanditModule
from ksieb_torch.stream.monitor import TOTALS, Monitor, checked_directions
from ksieb_torch.stream.sharding import place_of


class TensorBoardCallback(Callback):
    """Runs a :class:`Monitor` for a :class:`BanditModule`, on rank 0.

    Args:
        log_dir: Where to write. By default, with the trainer's ``TensorBoardLogger``.

    The other arguments are those of :class:`Monitor`.
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None = None,
        log_every: int = 100,
        *,
        detail_every: int | None = None,
        hparams: Mapping[str, Any] | None = None,
    ) -> None:
        self._log_dir = None if log_dir is None else Path(log_dir)
        self._log_every = check_count("log_every", log_every, 1)
        self._detail_every = detail_every
        if detail_every is not None:
            check_count("detail_every", detail_every, 1)
        self._hparams = dict(hparams or {})
        self._monitor: Monitor | None = None
        self._own_writer: SummaryWriter | None = None
        self._state: dict[str, Any] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if not isinstance(pl_module, BanditModule):
            raise ValueError("this callback needs a BanditModule; in your own, use a Monitor")
        if self._log_dir is None and _tensorboard_logger(trainer) is None:
            raise ValueError("log_dir must be given, because the trainer has no TensorBoardLogger")

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        policy = pl_module.policy
        if place_of(policy)[0] > 0:
            return
        if self._state.get("rounds") != policy.rounds:
            self._state = {}
        directions = checked_directions(policy, getattr(pl_module.environment, "directions", None))
        totals = {}
        if self._log_dir is None:
            writer = _tensorboard_logger(trainer).experiment
        else:
            if policy.rounds and not self._state:
                totals = _logged_totals(self._log_dir, policy.rounds)
            writer = self._own_writer = _writer_from(self._log_dir, policy.rounds)
        self._monitor = Monitor(
            policy,
            writer,
            self._log_every,
            detail_every=self._detail_every,
            directions=directions,
            hparams={"batch_size": pl_module.batch_size} | self._hparams,
        )
        self._monitor.load_state_dict(
            self._state or self._monitor.state_dict() | {"totals": totals}
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self._monitor:
            history = outputs["history"]
            x, expected = outputs["recent"].rows()
            self._monitor.record(history.reward, history.regret, x=x, expected=expected)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._close(finish=True)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        # Only SIGTERM is sure to be raised between updates, with the policy whole.
        self._close(finish=isinstance(exception, SIGTERMException))

    def state_dict(self) -> dict[str, Any]:
        return self._monitor.state_dict() if self._monitor else self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._state = state_dict

    def _close(self, finish: bool) -> None:
        try:
            if self._monitor and finish:
                self._monitor.finish()
        finally:
            self._state = self.state_dict()
            if self._own_writer:
                self._own_writer.close()
            self._monitor = self._own_writer = None


def _tensorboard_logger(trainer: Trainer) -> Any:
    return next((one for one in trainer.loggers if isinstance(one, TensorBoardLogger)), None)


def _writer_from(folder: Path, rounds: int) -> SummaryWriter:
    """A writer whose events follow the folder's, and hide those past this round."""
    if not rounds:
        return SummaryWriter(folder)
    # Files are read in the order of their names, which is that of time only to the second.
    now = time.time()
    if any(folder.glob(f"events.out.tfevents.{int(now)}.*")):
        time.sleep(1 - now % 1)
    return SummaryWriter(folder, purge_step=rounds + 1)


def _logged_totals(folder: Path, rounds: int) -> dict[str, float]:
    """The totals at this round in the folder's events, for a policy that resumes from a file."""
    tags, totals = {f"bandit/total_{name}": name for name in TOTALS}, {}
    for path in sorted(folder.glob("events.out.tfevents.*"), reverse=True):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value if event.step <= rounds else ():
                if value.tag in tags:
                    totals[tags[value.tag]] = value.simple_value
        if totals:
            break
    return totals

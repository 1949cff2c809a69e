"""TensorBoard logging under a Trainer."""

import os
from collections.abc import Mapping
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.tensorboard import SummaryWriter

from ksieb_torch.stream.events import holds_curves, rewind, wait_to_follow
from ksieb_torch.stream.logbook import Logbook
from ksieb_torch.stream.module import BanditModule
from ksieb_torch.stream.monitor import Monitor
from ksieb_torch.stream.player import Player
from ksieb_torch.stream.watch import Watch, policy_in


class TensorBoardCallback(Callback):
    """Runs a :class:`Monitor` on rank 0, for a :class:`BanditModule` or a module of your own.

    In your own, it notes the rewards that the policy learns, by ``update`` or from a joiner.

    Args:
        log_dir: A folder, or a URL that fsspec knows. By default, that of the trainer's
            ``TensorBoardLogger``.
        log_every: The interval in rounds for reward, regret, ε and shares.
        detail_every: The interval for all else. By default that comes ever more rarely.
        hparams: Values of your own, to stand beside the policy's options.
        policy: The policy's attribute in your module, such as ``"head.bandit"``, if it has several.

    Raises:
        ValueError: If an interval is below 1. ``fit`` raises it if it cannot tell which policy to
            watch, or if there is neither a ``log_dir`` nor a ``TensorBoardLogger``.

    >>> from tempfile import TemporaryDirectory
    >>> from ksieb_torch import KSiege
    >>> from ksieb_torch.stream import Simulation
    >>> module = BanditModule(KSiege(5, 2, seed=0), Simulation(), until=20, batch_size=10)
    >>> with TemporaryDirectory() as folder:
    ...     callback = TensorBoardCallback(folder, log_every=10)
    ...     Trainer(accelerator="cpu", max_epochs=1, barebones=True, callbacks=callback).fit(module)
    ...     [name[:19] for name in os.listdir(folder)]
    ['events.out.tfevents']
    """

    def __init__(
        self,
        log_dir: str | os.PathLike[str] | None = None,
        log_every: int = 100,
        *,
        detail_every: int | None = None,
        hparams: Mapping[str, Any] | None = None,
        policy: str | None = None,
    ) -> None:
        if not isinstance(policy, str | None):
            raise ValueError("policy must be the name of the module's attribute that holds it")
        self._name = policy
        self._watch: Watch | None = None
        self._logbook = Logbook(log_dir, log_every, detail_every, hparams)
        self._monitor: Monitor | None = None
        self._state: dict[str, Any] = {}

    @property
    def state_key(self) -> str:
        """Lightning's: what tells this callback's state from another's in a checkpoint."""
        return super().state_key + ("" if self._name is None else f"[{self._name}]")

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Lightning's hook: refuse a run that cannot be logged, before it starts."""
        if self._logbook.folder is None and _tensorboard_logger(trainer) is None:
            raise ValueError("log_dir must be given, because the trainer has no TensorBoardLogger")

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        """Lightning's hook: open the logs, and go on from a checkpoint's sums."""
        plays = isinstance(pl_module, BanditModule) and self._name in (None, "policy")
        player = pl_module.player if plays else Player(policy_in(pl_module, self._name))
        if not plays:
            player.count_to(self._state.get("rounds", player.rounds))
        if self._state.get("rounds") != player.rounds:
            self._state = {}
        if not trainer.is_global_zero:
            return
        self._monitor = self._logbook.open(
            player,
            pl_module.environment if plays else None,
            pl_module.batch_size if plays else None,
            self._state,
            lambda: self._loggers_writer(trainer, player.rounds),
        )
        if not plays:
            self._watch = Watch(player)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Lightning's hook: record the step's rounds."""
        if self._watch:
            self._record_news()
        elif self._monitor:
            history = outputs["history"]
            x, expected = outputs["recent"].rows()
            self._monitor.record(history.reward, history.regret, x=x, expected=expected)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Lightning's hook: log everything once more, and close the logs."""
        self._close(finish=True)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        """Lightning's hook: close the logs."""
        # Only SIGTERM is sure to be raised between steps, when every round has been recorded.
        self._close(finish=isinstance(exception, SIGTERMException))

    def state_dict(self) -> dict[str, Any]:
        """Lightning's hook: the monitor's running sums, for a checkpoint."""
        return self._monitor.state_dict() if self._monitor else self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Lightning's hook: keep a checkpoint's sums for the next run."""
        self._state = state_dict

    def _loggers_writer(self, trainer: Trainer, rounds: int) -> SummaryWriter | None:
        """The logger's, if we share its folder. There, what will be played again is hidden."""
        logger, folder = _tensorboard_logger(trainer), self._logbook.folder
        shared = folder is None or (
            logger is not None and os.path.abspath(folder) == os.path.abspath(logger.log_dir)
        )
        resumes = rounds and (shared or trainer.global_step)
        if logger is not None and (resumes or (shared and holds_curves(logger.log_dir))):
            logger.experiment.close()  # Its next file is sure to follow the earlier attempt's.
            wait_to_follow(logger.log_dir)
            rewind(logger.experiment, rounds, trainer.global_step)
        return logger.experiment if shared else None

    def _record_news(self) -> None:
        if self._watch and self._monitor:
            for reward, x in self._watch.news():
                try:
                    self._monitor.record(reward, x=x)
                except ValueError:  # The policy has taken these contexts, so the rewards count.
                    self._monitor.record(reward)
            self._monitor.record([])  # A guest may learn without `update`.

    def _close(self, finish: bool) -> None:
        try:
            self._record_news()
            if self._monitor and finish:
                self._monitor.finish()
        finally:
            if self._watch:
                self._watch.end()
            self._state = self.state_dict()
            self._monitor = self._watch = None
            self._logbook.close()


def _tensorboard_logger(trainer: Trainer) -> Any:
    return next((one for one in trainer.loggers if isinstance(one, TensorBoardLogger)), None)

"""Lightning's ``EarlyStopping`` looks once an epoch, and a stream is one epoch."""

import math
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping

METRICS = ("reward", "page_reward", "regret", "epsilon")
KEY = "ksieb_stretch"
"""Ours in a checkpoint. An older checkpoint has none."""

Sums = dict[str, tuple[float, float]]
"""Each metric's total, and its count of rounds."""


def log_means(module: LightningModule, sums: Sums) -> None:
    for name, (total, count) in sums.items():
        module.log(name, total / count, prog_bar=True, batch_size=1)


class Stretches:
    """Shows each stretch of rounds to the stoppers as an epoch: one step is too noisy to judge."""

    def __init__(self, length: int) -> None:
        self._length = length
        self._sums: Sums = {}
        self._verdicts: dict[str, dict[str, Any]] = {}

    def add(self, module: LightningModule, sums: Sums, rounds: slice) -> bool:
        """Note a step, before it logs its own values. Returns whether the run should end."""
        trainer = module.trainer
        if not (stoppers := _starved_stoppers(trainer)):
            return False
        for name, (total, count) in sums.items():
            before, counted = self._sums.get(name, (0.0, 0.0))
            self._sums[name] = before + total, counted + count
        finished = rounds.stop // self._length
        if finished > rounds.start // self._length:
            log_means(module, self._sums)
            self._sums = {}
            for stopper in stoppers:
                stopper.on_train_epoch_end(trainer, module)
        return (
            trainer.should_stop
            and finished >= (trainer.min_epochs or 0)
            and trainer.global_step + 1 >= (trainer.min_steps or 0)
        )

    def end_epoch(self, trainer: Trainer) -> None:
        """The stoppers are about to judge the last step alone, which must leave no trace."""
        self._verdicts = {each.state_key: each.state_dict() for each in _starved_stoppers(trainer)}

    def end_run(self, trainer: Trainer) -> None:
        for stopper in trainer.early_stopping_callbacks:
            if verdict := self._verdicts.pop(stopper.state_key, None):
                stopper.load_state_dict(verdict)

    def save(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[KEY] = dict(self._sums)
        checkpoint.get("callbacks", {}).update(self._verdicts)

    def load(self, checkpoint: dict[str, Any]) -> None:
        self._sums = dict(checkpoint.get(KEY, {}))


def _starved_stoppers(trainer: Trainer) -> list[EarlyStopping]:
    """Those that watch a bandit's metric, unless the trainer cuts the stream into epochs."""
    if math.isfinite(trainer.num_training_batches):
        return []
    return [each for each in trainer.early_stopping_callbacks if each.monitor in METRICS]

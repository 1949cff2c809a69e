"""Playing an environment into a folder, as ``run`` and ``simulate`` both do."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from signal import SIGINT
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ksieb_torch import stream
from ksieb_torch.cli import terminal
from ksieb_torch.cli.folder import CHECKPOINT, POLICY, RunFolder
from ksieb_torch.cli.learner import Learner
from ksieb_torch.stream import Environment, History
from ksieb_torch.tables import CsvWriter

SECONDS_BETWEEN_SAVES = 60


@dataclass
class Game:
    learner: Learner
    environment: Environment
    folder: RunFolder
    settings: dict[str, Any]
    columns: Callable[[Tensor], Mapping[str, Any]]
    """Takes consecutive rounds to their ``row`` and their features, for the file of decisions."""
    arms: list[Tensor] = field(default_factory=list)
    rewards: list[Tensor] = field(default_factory=list)
    signal: int = 0
    """The signal that stopped the game, if one did."""

    def play(self, until: int, decisions: CsvWriter) -> None:
        """Play up to a round, or until Ctrl-C, and save."""
        policy, batch_size = self.learner.policy, self.settings["batch_size"]
        names = np.array(policy.arm_names, object)
        saved_at = time.monotonic()

        def record(part: History) -> None:
            nonlocal saved_at
            self.arms.append(part.arm)
            self.rewards.append(part.reward)
            own = {"round": part.round + 1, "arm": names[part.arm.numpy()], "reward": part.reward}
            decisions.write({**own, "propensity": part.propensity, **self.columns(part.round)})
            if time.monotonic() - saved_at > SECONDS_BETWEEN_SAVES:
                self.learner.save(self.folder, POLICY)
                self.folder.commit()
                saved_at = time.monotonic()

        def play_to(end: int, progress: bool) -> None:
            stream.play(  # Lightning loads only now, so that a bad file is refused sooner.
                policy,
                self.environment,
                end - policy.rounds,
                batch_size,
                log_dir=self.folder.path,
                hparams={key: value for key, value in self.settings.items() if value is not None},
                progress=progress and terminal.shows_progress(),
                on_rounds=record,
                keep_history=False,
            )

        self.learner.save(self.folder, POLICY)
        self.folder.remove(CHECKPOINT)
        try:
            # A longer run would play a short last batch in full, so it resumes from before that.
            if self.learner.can_resume and until % batch_size:
                play_to(until - until % batch_size, progress=True)
                self.learner.save(self.folder, CHECKPOINT)
                play_to(until, progress=False)
            else:
                play_to(until, progress=True)
        except KeyboardInterrupt as stop:
            self.signal = getattr(stop, "signal_number", SIGINT)
            if not getattr(stop, "exact", True):
                # The policy may be ahead of the decisions, and the last save never is.
                self.folder.commit()
                terminal.say(
                    [f"Stopped at once. The last save in {self.folder.path} stands."], aside=True
                )
                raise
        self.learner.save(self.folder, POLICY)

    @property
    def exit_code(self) -> int:
        return 128 + self.signal if self.signal else 0

    def played(self) -> tuple[np.ndarray, np.ndarray]:
        """Every round's arm and reward."""
        return torch.cat(self.arms).numpy(), torch.cat(self.rewards).numpy()

    def facts(self) -> dict[str, Any]:
        """The fields that the summaries of all games share."""
        reward = self.played()[1]
        return {
            "settings": self.settings,
            "interrupted": bool(self.signal),
            "rounds": len(reward),
            "mean_reward": float(reward.mean()),
            "recent_mean_reward": float(reward[len(reward) * 3 // 4 :].mean()),
        }

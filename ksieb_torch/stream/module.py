"""A policy and its environment as a LightningModule."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from ksieb_torch.data.inputs import Values, check_count
from ksieb_torch.policy.distributed import sum_over_ranks
from ksieb_torch.stream.early_stopping import Stretches, Sums, log_means
from ksieb_torch.stream.environment import Environment, length_of
from ksieb_torch.stream.history import History
from ksieb_torch.stream.player import Player, Policy
from ksieb_torch.stream.recent import RecentRows
from ksieb_torch.stream.sharding import exclude_from_ddp, spans
from ksieb_torch.stream.stopping import Stop
from ksieb_torch.stream.turns import check_match, play_step

GUEST = "ksieb_guest"
"""In a checkpoint, for a policy that is not ours."""


class BanditModule(LightningModule):
    """Plays an environment under a plain ``Trainer``: ``trainer.fit(module)``.

    The stream's position is the policy's count of rounds, so a checkpoint resumes both exactly.
    Each step logs ``reward``, ``regret`` (if known), ``epsilon`` (of our policies) and, with
    slates, ``page_reward``, with ``self.log``.

    Args:
        policy: One of ours, or any :class:`Policy`.
        environment: What it plays.
        until: The environment's round at which to stop. By default, its end or ``max_steps``.
        batch_size: How many rounds each rank plays between updates.
        k: With this, each round shows a slate of ``k``.
        rounds_per_step: A Lightning step goes on playing batches until it reaches a multiple of
            this. More spreads Lightning's overhead, and changes no decision.
        offset: How many of the policy's rounds were learned elsewhere, before this environment.
        on_rounds: Is given each step's finished rounds, even if the step then fails.
        check_every: An ``EarlyStopping`` sees the mean of each stretch of this many rounds.

    Raises:
        ValueError: If the policy and the environment differ in size, or the environment ends
            before ``until``. ``fit`` raises it as :func:`play` does, and under several ranks if
            the policy does not have ``distributed=True``.

    >>> from lightning.pytorch import Trainer
    >>> from ksieb_torch import KSiege
    >>> from ksieb_torch.stream import Simulation
    >>> module = BanditModule(KSiege(5, 2, seed=0), Simulation(), until=30, batch_size=10)
    >>> Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(module)
    >>> module.policy.rounds
    30
    """

    def __init__(
        self,
        policy: Policy,
        environment: Environment,
        until: int | None = None,
        batch_size: int = 1,
        *,
        k: int | None = None,
        rounds_per_step: int = 1,
        offset: int = 0,
        on_rounds: Callable[[History], object] | None = None,
        check_every: int = 100,
    ) -> None:
        super().__init__()
        length = length_of(environment)
        self._player = Player(policy, k)
        check_match(self._player, environment)
        self.policy: Any = policy
        self._until = length if until is None else check_count("until", until, 0)
        if until is not None and length is not None and until > length:
            raise ValueError(f"the environment has only {length:,} rounds, not {until:,}")
        self.batch_size = check_count("batch_size", batch_size, 1)
        self._rounds_per_step = check_count("rounds_per_step", rounds_per_step, 1)
        self._offset = check_count("offset", offset, 0)
        self._on_rounds = on_rounds
        self._stretches = Stretches(check_count("check_every", check_every, 1))
        self._stop = Stop()
        self._minimums: tuple[int | None, int | None] | None = None
        # Not a child module: an environment that is one must stay out of checkpoints and of DDP.
        vars(self)["environment"] = environment
        # Lightning counts optimizer steps, and DDP refuses a module with nothing to train.
        self.placeholder = nn.Parameter(torch.zeros((), device="cpu"))
        exclude_from_ddp(self)

    environment: Environment

    @property
    def player(self) -> Player:
        """For the callback. It follows ``policy``, if that is replaced."""
        if self._player.policy is not self.policy:
            self._player = Player(self.policy, self._player.k)
        return self._player

    def forward(self, x: Values) -> Tensor:
        """The policy's expected rewards: ``[B, L]``, or ``[B, K]`` for a ranker.

        Args:
            x: ``[B, d]``, or ``[B, K, d]`` for a ranker.

        Raises:
            ValueError: If ``x`` has another shape.

        >>> from ksieb_torch import KSiege
        >>> from ksieb_torch.stream import Simulation
        >>> BanditModule(KSiege(5, 2), Simulation())(torch.zeros(3, 5)).shape
        torch.Size([3, 2])
        """
        return self.policy(x)

    def stop(self) -> None:
        """End the run after the update under way. A signal handler may call this.

        >>> from lightning.pytorch import Trainer
        >>> from ksieb_torch import KSiege
        >>> from ksieb_torch.stream import Simulation
        >>> module = BanditModule(KSiege(5, 2), Simulation(), on_rounds=lambda _: module.stop())
        >>> Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(module)
        >>> module.policy.rounds, module.cut_short
        (1, False)
        """
        self._stop.requested = True

    def stop_waiting(self) -> None:
        """As :meth:`stop`, but give up a batch that waits for the environment.

        Call it from a signal handler: it ends the wait by raising.

        >>> from lightning.pytorch import Trainer
        >>> from ksieb_torch import KSiege
        >>> from ksieb_torch.stream import Simulation
        >>> class Stuck(Simulation):
        ...     def rewards(self, rounds, arm):
        ...         module.stop_waiting()  # As a handler would, during the wait.
        >>> module = BanditModule(KSiege(5, 2), Stuck())
        >>> Trainer(accelerator="cpu", max_epochs=1, barebones=True).fit(module)
        >>> module.policy.rounds, module.cut_short
        (0, True)
        """
        self._stop.insist()

    @property
    def cut_short(self) -> bool:
        """Whether the last step was left unfinished, by :meth:`stop_waiting` or an exception."""
        return self._stop.unfinished

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """Lightning's hook: an optimizer that changes nothing, so that steps are counted."""
        return torch.optim.SGD([self.placeholder], lr=0.0)

    def train_dataloader(self) -> Iterable[slice]:
        """Lightning's hook: a slice of round numbers for each step."""
        return _Restartable(self._steps)

    def on_train_start(self) -> None:
        """Lightning's hook: refuse ranks that would each learn alone."""
        trainer = self.trainer
        if trainer.world_size > 1 and not (self.player.is_bandit and self.policy.distributed):
            raise ValueError("under several ranks the policy must be ours, with distributed=True")

    def training_step(self, batch: slice, batch_idx: int) -> dict[str, Any]:
        """Lightning's hook: play the rounds in ``batch``. Callbacks get their ``history``."""
        if not isinstance(batch, slice) or batch.start != self._position():
            raise ValueError(
                f"the step does not start at round {self._position():,}, where the policy is: call "
                "trainer.fit(module) with no loader, and do not update the policy meanwhile"
            )
        recent = RecentRows()
        history = play_step(
            self.player,
            self.environment,
            batch,
            self.batch_size,
            self._stop,
            self._on_rounds,
            recent,
        )
        self._log_step(history, batch.start)
        return {"loss": self.placeholder * 0, "history": history, "recent": recent}

    def on_train_epoch_end(self) -> None:
        """Lightning's hook: end the run with the stream."""
        self._stretches.end_epoch(self.trainer)
        # With max_steps not yet reached, Lightning would go on to empty epochs for ever.
        if self._until is not None and self._position() >= self._until:
            self._end_run()

    def on_train_end(self) -> None:
        """Lightning's hook: leave the module and the trainer ready for another ``fit``."""
        self._stop.clear()
        self._stretches.end_run(self.trainer)
        if self._minimums:
            loop = self.trainer.fit_loop
            loop.min_epochs, loop.epoch_loop.min_steps = self._minimums
            self._minimums = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Lightning's hook: add early stopping's sums, and what a guest's module does not hold."""
        self._stretches.save(checkpoint)
        if not self.player.counts_itself:
            checkpoint[GUEST] = {"rounds": self.player.rounds}
            if not isinstance(self.policy, nn.Module) and hasattr(self.policy, "state_dict"):
                checkpoint[GUEST]["state"] = self.policy.state_dict()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """Lightning's hook: go on from those."""
        self._stretches.load(checkpoint)
        if saved := checkpoint.get(GUEST):
            if "state" in saved:
                self.policy.load_state_dict(saved["state"])
            elif not isinstance(self.policy, nn.Module):
                raise ValueError(
                    f"the checkpoint holds nothing of what {type(self.policy).__name__} learned: "
                    "to be resumed, it needs state_dict() and load_state_dict(state)"
                )
            self.player.count_to(saved["rounds"])

    def _end_run(self) -> None:
        """No more rounds will come, so the trainer must not wait for its minimums."""
        loop = self.trainer.fit_loop
        self._minimums = self._minimums or (loop.min_epochs, loop.epoch_loop.min_steps)
        loop.min_epochs = loop.epoch_loop.min_steps = None
        self.trainer.should_stop = True

    def _position(self) -> int:
        return self.player.position(self._offset)

    def _steps(self) -> Iterator[slice]:
        size = self.batch_size * self.player.place[1]
        return spans(self._position(), self._until, size, self._rounds_per_step)

    def _log_step(self, history: History, start: int) -> None:
        regrets = history.reward[:0] if history.regret is None else history.regret
        sums = [history.reward.numel(), history.reward.sum().item()]
        sums += regrets.numel(), regrets.sum().item()
        sums.append(self._stop.requested)
        if self.player.place[1] > 1:
            sums = sum_over_ranks(sums, self.policy.device)
        n_rewards, reward, n_regrets, regret, stopping = sums
        if stopping:
            self._end_run()
        if self.trainer.barebones:
            return
        if self.player.is_bandit:
            self.log("epsilon", self.policy.epsilon, batch_size=1)
        both: Sums = {"reward": (reward, n_rewards), "regret": (regret, n_regrets)}
        if self.player.k:
            both["page_reward"] = reward, n_rewards / self.player.k
        known = {name: pair for name, pair in both.items() if pair[1]}
        if self._stretches.add(self, known, slice(start, self._position())):
            self._end_run()
        log_means(self, known)


class _Restartable:
    """An iterable, each pass over which starts from where the policy then is."""

    def __init__(self, steps: Callable[[], Iterator[slice]]) -> None:
        self._steps = steps

    def __iter__(self) -> Iterator[slice]:
        return self._steps()

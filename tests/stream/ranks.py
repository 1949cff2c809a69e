"""What each process of test_distributed.py runs. A scenario's result goes back through a file."""

import os
import signal
import time
from datetime import timedelta

import psutil
import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.stream import (
    BanditModule,
    Interrupted,
    RoundStream,
    Simulation,
    TensorBoardCallback,
    exclude_from_ddp,
    play,
)

KINDS = {
    "default": lambda seed=0, **options: KSiege(3, 2, seed=seed, **options),
    "preset": lambda seed=0: KSiege.paper(3, 2, seed=seed, warm_start=10),
    "ranker": lambda seed=0: KSiegeRanker(3, seed=seed),
}
SIZES = [(5, 9), (0, 7), (12, 0), (0, 0), (1, 1), (30, 17), (2, 20)]
TIMEOUT = timedelta(seconds=60)


class Candidates(Simulation):
    """The simulation's contexts, four to a round, for a ranker."""

    def contexts(self, rounds):
        return super().contexts(slice(4 * rounds.start, 4 * rounds.stop)).view(-1, 4, 3)

    def expected_rewards(self, rounds):
        return self.contexts(rounds)[..., 0].tanh()

    def rewards(self, rounds, arm):
        noise = super().rewards(rounds, 0 * arm) / 10
        return self.expected_rewards(rounds).gather(1, arm[:, None])[:, 0] + noise


def environment_for(kind):
    return Candidates(3) if kind == "ranker" else Simulation(3)


def act_on(policy, environment, rounds):
    x = environment.contexts(rounds)
    arm, propensity, _ = policy.act(x)
    return x, arm, environment.rewards(rounds, arm), propensity


def error_of(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None


def bytes_written():
    return psutil.Process().io_counters().write_chars if psutil.LINUX else 0


def uneven_batches(rank, kind):
    policy, environment, batches, refusal = KINDS[kind](), environment_for(kind), [], None
    for number, sizes in enumerate(SIZES):
        start = policy.rounds + sum(sizes[:rank])
        x, arm, reward, propensity = act_on(policy, environment, slice(start, start + sizes[rank]))
        if number == 5:
            spoiled = reward * (torch.nan if rank == 1 else 1)
            refusal = error_of(policy.update, x, arm, spoiled, propensity)
        policy.update(x, arm, reward, propensity)
        batches.append((x, arm, reward, propensity))
    return {"batches": batches, "state": policy.state_dict(), "refusal": refusal}


def shop():
    return KSiegeRanker(context={"user": "id"}, candidates={"item": "id", "base": "offset"}, seed=0)


def shop_log(requests):
    """Neighbouring ids that float64 could not tell apart, and slates with empty places."""
    item = (requests[:, None] + torch.arange(3)) % 7
    x = {"user": 2**62 + requests % 5, "item": item, "base": item / 7}
    arm = torch.stack([requests % 2, torch.where(requests % 3 > 0, 2, -1)], 1)
    return x, arm, item[:, :2] % 2, 0.3


def with_ids(rank):
    ranker = shop()
    for requests in torch.arange(300).split(100):
        ranker.update(*shop_log(requests.split([30, 70])[rank]))
    return ranker.state_dict()


class Wrapped(nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.encoder, self.policy = nn.Linear(3, 3), policy
        self.register_buffer("other", torch.zeros(()))

    def forward(self, x):
        return self.policy(self.encoder(x)).sum()


def inside_ddp(rank, excluded, distributed):
    model = nn.Sequential(Wrapped(KINDS["default"](distributed=distributed)))
    policy, batches = model[0].policy, []
    wrapped = DistributedDataParallel(exclude_from_ddp(model) if excluded else model)
    for start in range(20 * rank, 200, 40):
        batches.append(act_on(policy, Simulation(3), slice(start, start + 20)))
        policy.update(*batches[-1])
        if rank == 0:
            policy.diagnostics()
        model[0].other.fill_(rank)
        before = bytes_written()
        wrapped(batches[-1][0].float()).backward()
    found = {"batches": batches, "state": policy.state_dict(), "other": model[0].other.item()}
    return found | {"sent": bytes_written() - before}


class Signalling(Simulation):
    def rewards(self, rounds, arm):
        if rounds.start == 25:
            os.kill(os.getpid(), signal.SIGTERM)
        return super().rewards(rounds, arm)


def played(rank):
    policy, options = KINDS["default"](), {"log_dir": "run", "log_every": 40, "progress": False}
    try:
        first = play(policy, Signalling(3), 103, 5, **options)
    except Interrupted as stop:
        first = stop.history
    stopped_at = policy.rounds
    second = play(policy, Simulation(3), 103 - stopped_at, 5, **options)
    return {"stopped_at": stopped_at, "rounds": torch.cat([first.round, second.round]).tolist()}


def plain(rank):
    dist.init_process_group("gloo", timeout=TIMEOUT)
    results = {kind: uneven_batches(rank, kind) for kind in KINDS}
    for excluded in (False, True):
        for distributed in (False, True):
            results[excluded, distributed] = inside_ddp(rank, excluded, distributed)
    results["ids"] = with_ids(rank)
    results["played"] = played(rank)

    policy = KINDS["default"]()
    results["draws"] = policy.act(torch.zeros(64, 3)).arm
    results["lone"] = error_of(DistributedDataParallel, policy)
    loader = DataLoader(
        RoundStream(policy, 22, 3), batch_size=None, num_workers=2, multiprocessing_context="fork"
    )
    results["loaded"] = [(rounds.start, rounds.stop) for rounds in loader]
    if rank:
        policy.add_arm()
    results["differing"] = error_of(policy.update, torch.zeros(3), 0, 1.0, 0.5)

    policy = KINDS["default"]()
    dist.barrier()
    if rank:
        return results
    results["died"] = error_of(policy.update, torch.zeros(3), 0, 1.0, 0.5), policy.rounds
    return results


def without_a_cpu_back_end(rank):
    """Like NCCL, ``cuda:gloo`` takes no CPU tensors. The clicks follow two directions."""
    dist.init_process_group("cuda:gloo", timeout=TIMEOUT)
    policy, batches = KINDS["default"](), []
    for start in range(100 * rank, 800, 200):
        x = Simulation(3).contexts(slice(start, start + 100))
        arm, propensity, _ = policy.act(x)
        batches.append((x, arm, ((x[:, 0] * x[:, 1] > 0) == arm).double(), propensity))
        policy.update(*batches[-1])
    surface = policy.diagnostics()[0].surface
    return {"batches": batches, "state": policy.state_dict(), "surface": surface}


def traffic(rank):
    dist.init_process_group("gloo", timeout=TIMEOUT)
    sent = {}
    for name, policy, x in (
        ("default", KSiege(16, 8, seed=0), torch.randn(256 >> rank, 16)),
        ("ranker", KSiegeRanker(16, seed=0), torch.randn(256 >> rank, 50, 16)),
    ):
        arm, propensity, _ = policy.act(x)
        policy.update(x, arm, propensity, propensity)
        before = bytes_written()
        for _ in range(5):
            policy.update(x, arm, propensity, propensity)
        sent[name] = (bytes_written() - before) / 5
    dist.barrier()
    return sent


def fit(kind, seed=0, folder=None, dies_at=None, ckpt_path=None, **options):
    parts, written = [], []

    def on_rounds(history):
        parts.append(vars(history))
        written.append(bytes_written())
        if history.round[0] == dies_at:
            os._exit(0)

    policy, environment = KINDS[kind](seed, **options), environment_for(kind)
    module = BanditModule(policy, environment, 83, 5, on_rounds=on_rounds)
    callbacks = (
        [ModelCheckpoint(folder, "{step}", every_n_train_steps=3, save_top_k=-1)] if folder else []
    )
    if ckpt_path and kind == "default":
        callbacks.append(TensorBoardCallback("run", 30))
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy=DDPStrategy(timeout=TIMEOUT),
        max_epochs=1,
        logger=False,
        callbacks=callbacks,
        enable_checkpointing=bool(folder),
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(module, ckpt_path=ckpt_path)
    return {
        "parts": parts,
        "state": policy.state_dict(),
        "steps": trainer.global_step,
        "reward": trainer.callback_metrics["reward"].item(),
        "written": written,
    }


def lightning_until_a_death(rank):
    results = {kind: fit(kind, folder=f"whole_{kind}") for kind in KINDS}
    results["unsaved"] = fit("default")
    results["unshared"] = error_of(fit, "default", distributed=False)
    if rank:
        torch.save(results, "result1.pt")
    started = time.monotonic()
    results["death"] = error_of(fit, "default", folder="died", dies_at=45)
    results["in_time"] = time.monotonic() - started < TIMEOUT.total_seconds()
    return results


def lightning_resumed(rank):
    paths = {kind: f"whole_{kind}/step=3.ckpt" for kind in KINDS} | {"default": "died/step=3.ckpt"}
    return {kind: fit(kind, seed=99, ckpt_path=path) for kind, path in paths.items()}

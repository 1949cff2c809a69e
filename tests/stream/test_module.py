import csv
import signal

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from torch.utils.data import DataLoader

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.stream import BanditModule, Simulation, TensorBoardCallback

KINDS = {
    "default": lambda seed: KSiege(3, 2, seed=seed),
    "preset": lambda seed: KSiege.paper(3, 2, seed=seed, warm_start=10),
    "ranker": lambda seed: KSiegeRanker(3, seed=seed),
}


def test_a_plain_trainer_counts_logs_and_saves(tmp_path, recwarn):
    parts = []
    module = BanditModule(KSiege(3, 2, seed=0), Simulation(3), None, 4, on_rounds=parts.append)
    saver = ModelCheckpoint(tmp_path / "saved", every_n_train_steps=5, save_top_k=-1)
    logger = CSVLogger(tmp_path)
    trainer = Trainer(max_steps=12, logger=logger, log_every_n_steps=3, callbacks=[saver])
    trainer.fit(module)

    assert (trainer.global_step, module.policy.rounds) == (12, 48)
    saved = sorted(path.name for path in (tmp_path / "saved").iterdir())
    assert saved == ["epoch=0-step=10.ckpt", "epoch=0-step=5.ckpt"]
    with open(f"{logger.log_dir}/metrics.csv") as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows] == [2, 5, 8, 11]
    for row in rows:
        part = parts[int(row["step"])]
        assert float(row["reward"]) == pytest.approx(part.reward.mean().item())
        assert float(row["regret"]) == pytest.approx(part.regret.mean().item())
    assert not [str(one.message) for one in recwarn if issubclass(one.category, UserWarning)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_resumes_exactly(
    kind, trainer, tmp_path, catalogue, bare_loop, assert_same_state
):
    environment, parts = catalogue if kind == "ranker" else Simulation(3), []

    def module(seed, **options):
        return BanditModule(KINDS[kind](seed), environment, 78, 4, rounds_per_step=10, **options)

    saver = ModelCheckpoint(tmp_path, every_n_train_steps=3)
    trainer([saver], max_steps=5).fit(module(0))
    resumed, second = module(99, on_rounds=parts.append), trainer(max_epochs=1)
    torch.load(saver.best_model_path, weights_only=True)
    second.fit(resumed, ckpt_path=saver.best_model_path)

    truth = KINDS[kind](0)
    arms = bare_loop(truth, environment, 78, 4)
    assert torch.cat([part.round for part in parts]).tolist() == list(range(32, 78))
    assert torch.equal(torch.cat([part.arm for part in parts]), arms[32:])
    assert second.global_step == 8
    assert_same_state(resumed.policy, truth)


def test_tensorboard_resumes_with_the_checkpoint(trainer, tmp_path, read_events):
    def fit(folder, steps, *callbacks, **options):
        module = BanditModule(KSiege(3, 2, seed=0), Simulation(3), batch_size=10)
        logging = TensorBoardCallback(tmp_path / folder, 20)
        trainer([logging, *callbacks], max_steps=steps).fit(module, **options)

    saver = ModelCheckpoint(tmp_path, every_n_train_steps=5)
    fit("resumed", 9, saver)
    fit("resumed", 12, ckpt_path=saver.best_model_path)
    fit("whole", 12)

    resumed, whole = read_events(tmp_path / "resumed"), read_events(tmp_path / "whole")
    assert resumed.steps("bandit/total_regret") == [20, 40, 60, 80, 100, 120]
    # The contexts at which reward intervals are looked at are not part of a checkpoint.
    for tag in whole.scalars.keys() - {"coverage/reward"}:
        assert "reward_width" in tag or resumed.scalars[tag] == whole.scalars[tag], tag


def test_sigterm_under_a_trainer_finishes_the_logs(trainer, tmp_path, read_events):
    def terminate(history):
        signal.raise_signal(signal.SIGTERM)

    module = BanditModule(KSiege(3, 2, seed=0), Simulation(3), 60, 10, on_rounds=terminate)
    with pytest.raises(SystemExit):
        trainer([TensorBoardCallback(tmp_path)], max_epochs=1).fit(module)
    assert read_events(tmp_path).steps("bandit/reward") == [10]


def test_the_callback_can_share_the_trainers_logger(trainer, tmp_path, read_events):
    module = BanditModule(KSiege(3, 2, seed=0), Simulation(3), 60, 10)
    with pytest.raises(ValueError, match="no TensorBoardLogger"):
        trainer([TensorBoardCallback()], max_epochs=1).fit(module)
    logger = TensorBoardLogger(tmp_path)
    callbacks = [TensorBoardCallback(log_every=20)]
    trainer(callbacks, max_epochs=1, logger=logger, log_every_n_steps=3).fit(module)
    events = read_events(logger.log_dir)
    assert (events.steps("bandit/reward"), events.steps("reward")) == ([20, 40, 60], [2, 5])


@pytest.mark.parametrize(
    "options",
    [
        {"max_epochs": 3},
        {"max_steps": 1000},
        {"max_epochs": 4, "limit_train_batches": 3},
        {"max_epochs": 1, "precision": "bf16-mixed"},
        {"max_epochs": 1, "precision": "bf16-true"},
    ],
)
def test_epochs_and_precision_change_no_decision(options, trainer, bare_loop, assert_same_state):
    module, truth = BanditModule(KSiege(3, 2, seed=0), Simulation(3), 60, 5), KSiege(3, 2, seed=0)
    trainer(**options).fit(module)
    bare_loop(truth, Simulation(3), 60, 5)
    assert_same_state(module.policy, truth)


def test_a_finished_run_can_be_extended(trainer, tmp_path, bare_loop, assert_same_state):
    path, truth = None, KSiege(3, 2, seed=0)
    for until in (20, 20, 35):
        module, fitter = (
            BanditModule(KSiege(3, 2, seed=0), Simulation(3), until, 5),
            trainer(max_steps=99),
        )
        fitter.fit(module, ckpt_path=path)
        fitter.save_checkpoint(path := tmp_path / "end.ckpt")
    bare_loop(truth, Simulation(3), 35, 5)
    assert_same_state(module.policy, truth)


def test_a_loader_that_would_repeat_rounds_is_refused(trainer):
    module = BanditModule(KSiege(3, 2, seed=0), Simulation(3))
    with pytest.raises(ValueError, match="does not start at round 2"):
        trainer(max_epochs=1).fit(module, DataLoader([slice(0, 2)] * 2, batch_size=None))
    assert module.policy.rounds == 2

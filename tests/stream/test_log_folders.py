"""Resuming in a folder that the trainer's logger shares, or that is a URL."""

import subprocess
import sys

import pytest
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator

from ksieb_torch import KSiege
from ksieb_torch.stream import BanditModule, Simulation, TensorBoardCallback, play


@pytest.fixture(autouse=True)
def _without_figures(monkeypatch):
    for name in ("write_images", "write_overview"):
        monkeypatch.setattr(f"ksieb_torch.stream.monitor.{name}", lambda *_: None)


def served_steps(folder, tag):
    """TensorBoard's server has a reader of its own, with other rules for a restart."""
    return [event.step for event in EventAccumulator(folder).Reload().Tensors(tag)]


@pytest.mark.parametrize("where", ["default", "same", "apart", "url"])
def test_a_resume_under_the_trainers_logger_shows_each_step_once(
    where, trainer, tmp_path, read_events
):
    root = f"memory://{tmp_path.name}" if where == "url" else tmp_path
    theirs = TensorBoardLogger(root, version=0).log_dir
    ours = {"same": theirs, "apart": str(tmp_path / "apart")}.get(where)

    def fit(steps, saved_at=None):
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=4, save_top_k=-1)
        options = {"logger": TensorBoardLogger(root, version=0), "log_every_n_steps": 1}
        module = BanditModule(KSiege(3, 2, seed=0), Simulation(3), batch_size=10)
        path = saved_at and tmp_path / f"step={saved_at}.ckpt"
        trainer([TensorBoardCallback(ours, 20), saver], max_steps=steps, **options).fit(
            module, ckpt_path=path
        )

    fit(7)
    fit(10, saved_at=4)
    last = 10
    if where == "default":
        fit(last := 12, saved_at=8)
    for folder, tag, steps in (
        (theirs, "reward", range(last)),
        (ours or theirs, "bandit/total_reward", range(20, 10 * last + 1, 20)),
    ):
        assert read_events(folder).steps(tag) == served_steps(folder, tag) == list(steps)
    assert read_events(ours or theirs).steps("index_width/0: arm0")[:2] == [20, 40]


def test_play_logs_and_resumes_at_a_url(tmp_path, monkeypatch, read_events):
    monkeypatch.chdir(tmp_path)
    url, policy = f"memory://{tmp_path.name}/run", KSiege(3, 2, seed=0)
    options = {"batch_size": 10, "log_dir": url, "log_every": 20, "progress": False}
    play(KSiege(3, 2, seed=0), Simulation(3), 60, **options)
    first = play(policy, Simulation(3), 40, 10, progress=False)
    second = play(policy, Simulation(3), 40, **options)

    assert not list(tmp_path.iterdir())
    assert served_steps(url, "bandit/total_reward") == [20, 40, 60, 80]
    total = read_events(url).scalars["bandit/total_reward"][80]
    assert total == pytest.approx((first.reward.sum() + second.reward.sum()).item())


def test_tensorboard_starts(tmp_path):
    command = [sys.executable, "-m", "tensorboard.main", "--inspect", "--logdir", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr

"""Ending a run early: by signals, by ``stop``, and by Lightning's own means."""

import signal

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from ksieb_torch import KSiege
from ksieb_torch.stream import BanditModule, Interrupted, Simulation, play


def new_policy():
    return KSiege(3, 2, seed=0)


def rounds_of(parts):
    return torch.cat([part.round for part in parts]).tolist()


@pytest.fixture(autouse=True)
def _ctrl_c_works():
    """It is ignored in a background job, and Lightning leaves it ignored once it has come."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def press(times, number=signal.SIGINT):
    for _ in range(times):
        signal.raise_signal(number)


def on_call(monkeypatch, owner, name, count, action):
    """Act just after a method's ``count``-th call has done its work."""
    method, calls = getattr(owner, name), []

    def then_act(*arguments):
        result = method(*arguments)
        calls.append(None)
        if len(calls) == count:
            action()
        return result

    monkeypatch.setattr(owner, name, then_act)


@pytest.mark.parametrize("method", ["contexts", "expected_rewards", "rewards"])
def test_a_second_ctrl_c_ends_a_wait(method, monkeypatch, tmp_path, read_events):
    def wait():
        press(2)
        pytest.fail("the wait went on")

    policy, parts = new_policy(), []
    on_call(monkeypatch, Simulation, method, 4, wait)
    with pytest.raises(Interrupted) as stopped:
        play(policy, Simulation(3), 50, 5, log_dir=tmp_path, on_rounds=parts.append)
    assert rounds_of(parts) == stopped.value.history.round.tolist() == list(range(15))
    assert (policy.rounds, stopped.value.exact) == (15, False)
    assert read_events(tmp_path).steps("bandit/reward") == [15]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("method", "times", "number", "learned", "exact"),
    [
        ("act", 2, signal.SIGINT, 15, False),
        ("act", 3, signal.SIGTERM, 20, True),
        ("update", 2, signal.SIGINT, 20, True),
        ("update", 3, signal.SIGINT, 20, False),
    ],
)
def test_repeated_signals_elsewhere_lose_no_round(
    method, times, number, learned, exact, monkeypatch
):
    policy, parts = new_policy(), []
    on_call(monkeypatch, KSiege, method, 4, lambda: press(times, number))
    with pytest.raises(Interrupted) as stopped:
        play(policy, Simulation(3), 50, 5, on_rounds=parts.append)
    assert rounds_of(parts) == list(range(learned))
    assert (policy.rounds, stopped.value.exact) == (learned, exact)


@pytest.mark.parametrize("times", [2, 3])
def test_only_a_third_ctrl_c_cuts_the_hook(times):
    def hook(history):
        press(times)
        parts.append(history)

    parts = []
    with pytest.raises(Interrupted) as stopped:
        play(new_policy(), Simulation(3), 200, 50, on_rounds=hook)
    assert len(parts) == stopped.value.exact == (times == 2)


def test_an_environments_own_interrupt_does_not_exit(monkeypatch):
    on_call(monkeypatch, Simulation, "contexts", 4, lambda: signal.default_int_handler(2, None))
    with pytest.raises(Interrupted) as stopped:
        play(new_policy(), Simulation(3), 50, 5)
    assert len(stopped.value.history) == 15


def test_ctrl_c_under_a_trainer_delivers_the_rounds_learned(trainer, monkeypatch):
    parts = []
    module = BanditModule(
        new_policy(), Simulation(3), 50, 5, rounds_per_step=50, on_rounds=parts.append
    )
    on_call(monkeypatch, KSiege, "update", 4, lambda: press(1))
    with pytest.raises(SystemExit):
        trainer(max_epochs=1).fit(module)
    assert rounds_of(parts) == list(range(module.policy.rounds)) == list(range(20))


@pytest.mark.parametrize("minimum", [{"min_epochs": 1}, {"min_epochs": 3}, {"min_steps": 8}])
def test_stop_and_the_streams_end_outrank_the_trainers_minimums(minimum, trainer):
    module = BanditModule(new_policy(), Simulation(3), None, 5, on_rounds=lambda _: module.stop())
    ending = BanditModule(new_policy(), Simulation(3), 10, 5)
    for each, rounds in ((module, 5), (ending, 10)):
        fitter = trainer(max_epochs=9, **minimum)
        fitter.fit(each)
        assert (each.policy.rounds, fitter.current_epoch) == (rounds, 1)
        assert {name: getattr(fitter, name) for name in minimum} == minimum


class Plateau(Simulation):
    """The mean of each hundred rounds is 0, 1, 2, 2, …, under steps that swing far more widely."""

    def rewards(self, rounds, arm):
        number = torch.arange(rounds.start, rounds.stop)
        return (number // 100).clamp(max=2) + (number % 100 - 49.5) * (-1) ** (number // 100)


def stopper():
    return EarlyStopping("reward", mode="max", patience=2)


@pytest.mark.parametrize(
    ("options", "rounds"),
    [
        ({"max_epochs": 1}, 500),
        ({"max_steps": 1000}, 500),
        ({"max_steps": 1000, "min_steps": 26}, 650),
        ({"max_epochs": 9, "min_epochs": 1}, 500),
        ({"max_epochs": 9, "min_epochs": 7}, 700),
        ({"max_epochs": 99, "limit_train_batches": 8}, 800),
    ],
)
def test_early_stopping_sees_the_mean_of_each_stretch(options, rounds, trainer):
    parts, fitter = [], trainer([stopper()], **options)
    module = BanditModule(new_policy(), Plateau(3), 2000, 25, on_rounds=parts.append)
    fitter.fit(module)
    assert module.policy.rounds == rounds
    assert fitter.callback_metrics["reward"] == parts[-1].reward.mean()


@pytest.mark.parametrize(("step", "older"), [(10, False), (16, False), (16, True)])
def test_early_stopping_resumes_with_the_checkpoint(step, older, trainer, tmp_path):
    first, second = (BanditModule(new_policy(), Plateau(3), 2000, 25) for _ in range(2))
    saver, resumed = ModelCheckpoint(tmp_path, every_n_train_steps=step), stopper()
    trainer([stopper(), saver], max_steps=step + 1).fit(first)
    if older:
        saved = torch.load(saver.best_model_path, weights_only=True)
        del saved["ksieb_stretch"]
        torch.save(saved, saver.best_model_path)
    trainer([resumed], max_epochs=1).fit(second, ckpt_path=saver.best_model_path)
    assert (second.policy.rounds, resumed.best_score) == (500, 2)


def test_a_run_that_ends_inside_a_stretch_leaves_the_stopper_as_it_was(trainer, tmp_path):
    first, second = (BanditModule(new_policy(), Plateau(3), 2000, 25) for _ in range(2))
    saver = ModelCheckpoint(tmp_path)
    trainer([stopper(), saver], max_steps=13).fit(first)
    trainer([stopper()], max_steps=99).fit(second, ckpt_path=saver.best_model_path)
    assert second.policy.rounds == 500

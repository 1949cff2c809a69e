import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.stream import Interrupted, LabelledTable, Simulation, play


def new_policy(**options):
    return KSiege(3, 2, seed=0, **options)


@pytest.mark.parametrize("batch_size", [1, 7, 500])
def test_play_decides_as_the_bare_loop_does(batch_size, bare_loop, assert_same_state, tmp_path):
    policy, truth, simulation = new_policy(), new_policy(), Simulation(3)
    history = play(policy, simulation, 130, batch_size, log_dir=tmp_path, progress=False)
    arm = bare_loop(truth, simulation, 130, batch_size)
    means = simulation.expected_rewards(slice(0, 130))

    assert history.round.tolist() == list(range(130))
    assert torch.equal(history.arm, arm)
    assert torch.equal(history.reward, simulation.rewards(slice(0, 130), arm))
    assert torch.equal(history.regret, means.amax(1) - means[torch.arange(130), arm])
    assert history.propensity[0] == 0.5
    assert_same_state(policy, truth)


@pytest.mark.parametrize(("until", "size"), [(400, 8), (90, 1)])
def test_a_ranker_plays_masked_requests_of_changing_size(until, size, catalogue, bare_loop):
    history = play(KSiegeRanker(3, seed=0), catalogue, until, size, progress=False)

    assert torch.equal(history.arm, bare_loop(KSiegeRanker(3, seed=0), catalogue, until, size))
    for number, arm in enumerate(history.arm.tolist()):
        rounds = slice(number, number + 1)
        means, mask = catalogue.expected_rewards(rounds)[0], catalogue.mask(rounds)[0]
        assert mask[arm]
        assert history.regret[number].item() == pytest.approx(means[mask].max() - means[arm])


def small_table():
    x = torch.randn(130, 3, generator=torch.Generator().manual_seed(0))
    return LabelledTable(x, x[:, 0] > 0)


@pytest.mark.parametrize("make_policy", [new_policy, lambda: KSiege.paper(3, 2, seed=0)])
@pytest.mark.parametrize("make", [lambda: Simulation(3), small_table])
def test_rows_read_ahead_are_those_asked_for_one_by_one(make, make_policy, assert_same_state):
    watched, asked, policies = make(), [], [make_policy(), make_policy()]
    pays = watched.rewards
    watched.rewards = lambda rounds, arm: asked.append(rounds.start) or pays(rounds, arm)
    ahead, one_by_one = (
        vars(play(policy, environment, 130, progress=False))
        for policy, environment in zip(policies, (make(), watched), strict=True)
    )
    assert asked == list(range(130))
    torch.testing.assert_close(ahead, one_by_one, rtol=0, atol=0)
    assert_same_state(*policies)


def test_a_signal_stops_rows_that_were_read_ahead():
    class Pressing(KSiege):
        def act(self, x, mask=None):
            if self.rounds == 42:
                os.kill(os.getpid(), signal.SIGINT)
            return super().act(x, mask)

    policy = Pressing(3, 2, seed=0)
    with pytest.raises(Interrupted) as stopped:
        play(policy, Simulation(3), 100, progress=False)
    assert (policy.rounds, len(stopped.value.history), stopped.value.exact) == (43, 43, True)


def test_a_row_that_was_read_ahead_and_refused_is_named_and_not_delivered():
    simulation = Simulation(3, link=lambda u: u.index_fill(0, torch.tensor(17), np.nan))
    policy, parts = new_policy(), []
    with pytest.raises(ValueError, match=r"(?s)reward must be finite.*is round 17"):
        play(policy, simulation, 30, on_rounds=parts.append, progress=False)
    assert policy.rounds == sum(map(len, parts)) == 17


def test_a_policy_may_have_arms_that_are_no_rows_label():
    history = play(KSiege(3, 3, seed=0), small_table(), 30, progress=False)
    assert set(history.reward[history.arm == 2].tolist()) == {0}


def test_a_table_is_played_to_its_end_and_a_second_from_its_start():
    x = torch.randn(60, 3, generator=torch.Generator().manual_seed(0))
    table, policy = LabelledTable(x, x[:, 0] > 0), new_policy()
    history = play(policy, table, batch_size=7, progress=False)

    assert history.regret is None
    assert torch.equal(history.reward == 1, history.arm == (x[table.source_rows, 0] > 0))
    assert len(play(policy, table, progress=False)) == 0
    with pytest.raises(ValueError, match=r"only 60 rounds.*offset=policy\.rounds"):
        play(policy, table, 5)
    again = play(policy, table, 5, offset=60, progress=False)
    assert (again.round.tolist(), policy.rounds) == ([0, 1, 2, 3, 4], 65)


class Signalling(Simulation):
    """Sends a signal to this process from inside round 42, between act and update."""

    def __init__(self, number):
        super().__init__(3)
        self.number = number

    def rewards(self, rounds, arm):
        if rounds.start <= 42 < rounds.stop:
            os.kill(os.getpid(), self.number)
        return super().rewards(rounds, arm)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_between_updates_and_the_run_resumes_exactly(
    number, tmp_path, bare_loop, assert_same_state, read_events
):
    policy, truth, parts = new_policy(), new_policy(), []
    handlers = [signal.getsignal(one) for one in (signal.SIGINT, signal.SIGTERM)]
    options = {"log_dir": tmp_path, "progress": False, "on_rounds": parts.append}
    with pytest.raises(Interrupted, match=number.name) as stopped:
        play(policy, Signalling(number), 210, 5, **options)

    assert policy.rounds == len(stopped.value.history) == 45
    assert [signal.getsignal(one) for one in (signal.SIGINT, signal.SIGTERM)] == handlers
    policy.save(tmp_path / "policy")
    resumed = KSiege.load(tmp_path / "policy")
    assert len(play(resumed, Simulation(3), 165, 5, keep_history=False, **options)) == 0

    arms = torch.cat([part.arm for part in parts])
    assert torch.equal(arms, bare_loop(truth, Simulation(3), 210, 5))
    assert_same_state(resumed, truth)
    events = read_events(tmp_path)
    assert events.steps("bandit/total_regret") == [45, 100, 200, 210]
    regret = sum(part.regret.sum().item() for part in parts)
    assert len({path.name.split(".")[3] for path in tmp_path.glob("events*")}) == 2  # In order.
    assert events.scalars["bandit/total_regret"][210] == pytest.approx(regret)


def test_a_refused_round_is_named_and_earlier_rounds_are_delivered():
    class Faulty(Simulation):
        def rewards(self, rounds, arm):
            return super().rewards(rounds, arm) * (np.nan if rounds.start == 17 else 1)

    policy, parts = new_policy(), []
    with pytest.raises(ValueError, match=r"(?s)reward must be finite.*is round 17"):
        play(policy, Faulty(3), 30, on_rounds=parts.append, progress=False)
    assert policy.rounds == sum(map(len, parts)) == 17


@pytest.mark.parametrize("size", [1, 2])
def test_an_environment_may_reuse_its_arrays(size):
    class Reusing:
        x, reward = torch.zeros(size, 3).double(), torch.zeros(size).double()

        def contexts(self, rounds):
            return self.x.fill_(rounds.start)

        def rewards(self, rounds, arm):
            return self.reward.fill_(rounds.start)

    history = play(new_policy(), Reusing(), 4, size, progress=False)
    assert history.reward.tolist() == [number - number % size for number in range(4)]


@pytest.mark.parametrize("size", [1, 2])
def test_an_unknown_mean_makes_the_regret_unknown(size):
    class Unsure(Simulation):
        def expected_rewards(self, rounds):
            return np.array([[1, 1], [1, np.nan]] * 4)[rounds]

    regret = play(new_policy(), Unsure(3), 8, size, progress=False).regret
    assert regret.isnan().tolist() == [False, True] * 4


@pytest.mark.parametrize(("names", "order"), [(["c", "a", "b"], [2, 0, 1]), (None, [0, 1, 2])])
def test_columns_go_by_name_if_the_policy_has_names(names, order):
    class Framed(Simulation):
        def contexts(self, rounds):
            return pd.DataFrame(super().contexts(rounds).numpy(), columns=list("abc"))

    policy = new_policy(feature_names=names)
    history = play(policy, Framed(3), 20, 10, progress=False)
    x = Simulation(3).contexts(slice(0, 20))[history.arm == 0]
    assert policy.held_rows(0)[0].sum(0).tolist() == pytest.approx(x.sum(0)[order].tolist())


def test_a_hook_that_teaches_the_policy_is_refused():
    policy = new_policy()
    with pytest.raises(ValueError, match="must not be updated by others"):
        play(policy, Simulation(3), 200, 50, on_rounds=lambda _: policy.update([0] * 3, 0, 1, 0.5))


class WrongRows(Simulation):
    def contexts(self, rounds):
        return super().contexts(slice(0, 2))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rounds": None}, "never ends"),
        ({"rounds": -1}, "rounds must be"),
        ({"batch_size": 0}, "batch_size"),
        ({"log_every": 0}, "log_every"),
        ({"detail_every": 0}, "detail_every"),
        ({"offset": 1}, "offset"),
        ({"environment": [1, 2]}, "must have the methods"),
        ({"environment": Simulation(4)}, "4 features"),
        ({"environment": Simulation(3, n_arms=3)}, "3 arms"),
        ({"policy": KSiege(3, 3)}, "directions must have shape"),
        ({"policy": "greedy"}, "policy must be"),
    ],
)
def test_bad_arguments_are_named_before_anything_is_written(arguments, message, tmp_path):
    defaults = {"policy": new_policy(), "environment": Simulation(3), "rounds": 5}
    with pytest.raises(ValueError, match=message):
        play(**defaults | arguments, log_dir=tmp_path / "run", progress=False)
    assert not list(tmp_path.iterdir())


def test_contexts_of_the_wrong_number_are_refused():
    with pytest.raises(ValueError, match=r"contexts must have shape \[1, d\]"):
        play(new_policy(), WrongRows(3), 5, progress=False)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_play_runs_without_gradients_and_in_a_thread(mode):
    run = mode()(lambda: play(new_policy(), Simulation(3), 5, progress=False))
    with ThreadPoolExecutor(1) as pool:
        assert len(pool.submit(run).result()) == 5


def test_play_never_moves_the_policy(monkeypatch):
    policy, moves = new_policy(), []
    monkeypatch.setattr(KSiege, "_apply", lambda *arguments: moves.append(arguments))
    play(policy, Simulation(3), 5, progress=False)
    assert not moves
    policy.cpu()
    assert moves


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_play_on_cuda_agrees_with_the_cpu(tmp_path):
    policy = new_policy().cuda()
    history = play(policy, Simulation(3), 200, 10, log_dir=tmp_path, progress=False)
    assert policy.device.type == "cuda"
    assert torch.equal(history.arm, play(new_policy(), Simulation(3), 200, 10).arm)


def test_play_shows_a_bar_and_nothing_else(tmp_path):
    code = (
        "import sys\n"
        "from ksieb_torch import KSiege\n"
        "from ksieb_torch.stream import Simulation, play\n"
        "policy = KSiege(5, 2, arm_names=['米', '$a_$'])\n"
        "play(policy, Simulation(), 20, log_dir='run', progress=False)\n"
        "print('bar:', file=sys.stderr)\n"
        "play(policy, Simulation(), 20)\n"
        "assert 'lightning' not in sys.modules\n"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True)
    first, *bars = filter(None, done.stderr.decode().splitlines())

    assert (done.returncode, done.stdout, first) == (0, b"", "bar:")
    assert all("%|" in bar for bar in bars)
    assert "40/40" in bars[-1]
    assert os.listdir(tmp_path) == ["run"]

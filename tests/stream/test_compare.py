"""Many seeds in one call: each run must be the one that ``play`` gives."""

import os
import signal
import subprocess
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import psutil
import pytest
import torch
from scipy.stats import sem, ttest_rel
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from ksieb_torch import KSiege
from ksieb_torch.baselines import LinTS, LinUCB, Uniform
from ksieb_torch.stream import LabelledTable, Simulation, compare_policies, play, side_by_side
from ksieb_torch.stream.side_by_side import SideBySide
from tests.conftest import ROOT
from tests.kit import normal
from tests.policy.test_devices import Waits
from tests.stream.guests import Leader, Neural

compare = partial(compare_policies, progress=False)
PRESET = partial(KSiege.paper, warm_start=10)
WORLD = partial(Simulation, 3, n_arms=3)
X = normal(90, 3)
ONE_HOT = torch.eye(3)[X.argmax(1)]


def maker(policy, world):
    def make(seed):
        made = world(seed=seed)
        return policy(made.n_features, made.n_arms, seed=seed), made

    return make


@pytest.mark.parametrize(
    ("policy", "world", "rounds", "batch_size"),
    [
        (PRESET, WORLD, 60, 1),
        (PRESET, partial(WORLD, reward="binary", correlation=0.5), 41, 2),
        (partial(PRESET, scale_ridge=False, explorer="squarecb"), WORLD, 1100, 110),
        (partial(PRESET, kernel="matern32"), partial(LabelledTable, X, X.argmax(1)), 90, 7),
        (PRESET, partial(LabelledTable, ONE_HOT, (X[:, 0] > 0).long()), 60, 5),
        (partial(LinUCB, alpha=0.3, epsilon=0.1), WORLD, 60, 1),
        (LinUCB, partial(LabelledTable, X.float(), X.argmax(1)), 90, 4),
        (LinTS, WORLD, 60, 2),
        (Uniform, WORLD, 1100, 100),
    ],
)
def test_runs_side_by_side_decide_as_each_does_alone(policy, world, rounds, batch_size):
    make = maker(policy, world)
    together = dict(SideBySide(make, rounds, batch_size).histories([4, 1, 7]))
    for seed in (4, 1, 7):
        alone = play(*make(seed), rounds, batch_size, progress=False)
        assert_close(vars(together[seed]), vars(alone))


@pytest.mark.parametrize("policy", [PRESET, LinUCB, LinTS, Uniform])
def test_a_round_has_no_wait_and_no_more_operations_for_more_runs(policy):
    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            counts[function.overloadpacket.__name__] += 1
            return function(*args, **(kwargs or {}))

    found = []
    for n_runs in (2, 12):
        counts, waits, marks = Counter(), Waits(), []

        def mark(_, counts=counts, waits=waits, marks=marks):
            marks.append((counts.copy(), len(waits)))

        runs = SideBySide(maker(policy, WORLD), 40, 4, on_rounds=mark).histories(range(n_runs))
        with Operations():
            assert len(waits.during(partial(list, runs))) == n_runs
        (first, waits_at_first), (last, waits_at_last) = marks[0], marks[-1]
        assert (len(marks), waits_at_last) == (10, waits_at_first)
        found.append(last - first)
    assert found[0] == found[1]
    # These wait inside, where the counter above does not see it.
    assert not [name for name in found[0] if "eigh" in name or "pinv" in name or "svd" in name]


def test_runs_that_do_not_fit_or_match_are_played_in_parts(monkeypatch):
    def tuned_by_seed(n_features, n_arms, seed):
        return LinUCB(n_features, n_arms, alpha=seed // 5, seed=seed)

    def parts_and_regrets():
        sizes = []
        runs = SideBySide(maker(tuned_by_seed, WORLD), 20, 20, on_rounds=sizes.append)
        regrets = [history.regret for _, history in runs.histories(range(7))]
        return [size // 20 for size in sizes], regrets

    whole, expected = parts_and_regrets()
    monkeypatch.setattr(side_by_side, "MOST_BYTES_ON_CPU", 1_200_000)
    parts, found = parts_and_regrets()
    assert (whole, parts) == ([5, 2], [2, 2, 1, 2])
    assert_close(found, expected)


class Contrary(LinUCB):
    def act(self, x, mask=None):
        return super().act(-x, mask)


POLICIES = {
    "default": KSiege,
    "slow preset": partial(PRESET, refresh=20),
    "subclass": Contrary,
    "linucb": LinUCB,
    "lambda": lambda *sizes, seed: Neural(*sizes),
}


@pytest.fixture(scope="module")
def result():
    return compare(POLICIES, WORLD, 40, [5, 2, 9], 10, workers=1)


def test_each_row_is_a_run_of_play(result):
    assert result.rounds.tolist() == list(range(1, 41))
    for name, policy in POLICIES.items():
        torch.manual_seed(2)
        alone = play(*maker(policy, WORLD)(2), 40, 10, progress=False)
        assert_close(result.regret[name][1], alone.regret.cumsum(0))
        assert_close(result.reward[name][1], alone.reward.cumsum(0))


def test_processes_give_the_same_and_are_gone_afterwards(result):
    before = set(psutil.Process().children())
    assert_close(compare(POLICIES, WORLD, 40, [5, 2, 9], 10, workers=2).regret, result.regret)
    assert set(psutil.Process().children()) <= before


def test_a_dask_cluster_gives_the_same(result, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    on_loopback = {"host": "127.0.0.1", "dashboard_address": None}
    on_loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    policies = {name: POLICIES[name] for name in ("default", "lambda")}
    with (
        LocalCluster(
            n_workers=1, threads_per_worker=1, local_directory=tmp_path, **on_loopback
        ) as cluster,
        Client(cluster) as client,
    ):
        found = compare(policies, WORLD, 40, [5, 2, 9], 10, executor=client.get_executor())
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        sockets = [socket for process in ours for socket in process.net_connections()]
        assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}
        assert client.run(lambda dask_worker: dask_worker.state.executed_count).popitem()[1] == 6
    assert_close(found.regret, {name: result.regret[name] for name in policies})


def test_the_table_has_paired_intervals_that_allow_for_every_pair(result):
    rows = result.table()
    finals = [result.regret[row.name][:, -1].numpy() for row in rows]
    assert [row.mean for row in rows] == pytest.approx(sorted(map(np.mean, finals)))
    for row, final in zip(rows[1:], finals[1:], strict=True):
        interval = ttest_rel(final, finals[0]).confidence_interval(1 - 0.05 / 10)
        assert (row.lower, row.upper, row.standard_error) == pytest.approx((*interval, sem(final)))
    assert str(result).splitlines()[1].startswith(rows[0].name)
    assert len(result.plot().axes[0].lines) == len(rows)


def test_tensorboard_has_each_policys_band_once(tmp_path, read_events):
    for seeds in (2, 3):
        found = compare({"../a": Uniform}, WORLD, 1000, seeds, 500, log_dir=tmp_path / "logs")
    (folder,) = (tmp_path / "logs").iterdir()
    events, curve = read_events(folder), found.curve("../a")
    assert events.steps("running_regret/mean") == list(range(5, 1001, 5))
    for part in ("mean", "lower", "upper"):
        logged = list(events.scalars[f"running_regret/{part}"].values())
        assert logged == pytest.approx(getattr(curve, part).tolist())


def test_a_tables_regret_is_its_mistakes_and_an_unknown_one_gives_way_to_the_reward():
    class Unknown:
        n_arms = 3

        def __init__(self, seed):
            self.contexts, self.rewards = WORLD(seed=seed).contexts, WORLD(seed=seed).rewards

    policies = {"uniform": Uniform, "linucb": LinUCB, "leader": Leader}
    found = compare(policies, LabelledTable(X, X.argmax(1)), 90, 2, 10, workers=1)
    assert all((found.regret[name] + found.reward[name] == found.rounds).all() for name in policies)
    assert not found.reward["leader"][0].equal(found.reward["leader"][1])
    found = compare(policies, Unknown, 200, 1, 10, workers=1)
    assert (found.regret, found.table()[0].name) == (None, "linucb")
    assert "nan" not in str(found)


class Fragile(Leader):
    def __init__(self, n_features, n_arms, seed):
        super().__init__(n_features, n_arms)
        self.seed = seed

    def update(self, *_):
        return 1 / (self.seed - 2)


@pytest.mark.parametrize("where", [{"workers": 1}, {"workers": 2}, {"executor": None}])
def test_a_failing_run_is_named(where):
    with ThreadPoolExecutor(1) as threads:
        where = {"executor": threads} if "executor" in where else where
        with pytest.raises(RuntimeError, match="'mine' failed with seed 2: ZeroDivisionError"):
            compare({"uniform": Uniform, "mine": Fragile}, WORLD, 5, 4, **where)


def test_a_run_that_fails_among_others_is_named():
    def world(seed):
        return WORLD(seed=seed, link=lambda u: u / 0 if seed == 1 else u)

    with pytest.raises(ValueError, match=r"'linucb' failed with seed 1: .*reward must be finite"):
        compare({"linucb": LinUCB}, world, 5, 3)


def test_a_worker_that_dies_is_reported():
    class Dies(Leader):
        def update(self, *_):
            os._exit(1)

    with pytest.raises(RuntimeError, match=r"a worker died.*'mine' with seed 0"):
        compare({"mine": Dies}, WORLD, 5, 2, workers=2)


STUCK = """
import os, time
from ksieb_torch.stream import Simulation, compare_policies, workers

class Stuck:
    def __init__(self, *_, seed): pass
    def update(self, *_): pass
    def act(self, x):
        os.write(1, f"{os.getpid()}\\n".encode())  # One write, or two workers would interleave.
        time.sleep(100)

for method in ("fork", "spawn", "fork"):
    workers._start_method = lambda: method
    try:
        compare_policies({"stuck": Stuck}, Simulation, 5, 9, workers=2, progress=False)
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_neither_ctrl_c_nor_a_kill_leaves_a_worker():
    def is_running(worker):
        try:
            return worker.is_running() and worker.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    with subprocess.Popen([sys.executable, "-c", STUCK], stdout=subprocess.PIPE, text=True) as run:
        try:
            for number in (signal.SIGINT, signal.SIGINT, signal.SIGKILL):
                workers = [psutil.Process(int(run.stdout.readline())) for _ in range(2)]
                run.send_signal(number)
                if number == signal.SIGINT:
                    assert run.stdout.readline() == "stopped\n"
                else:
                    assert run.stdout.read() == ""  # It ends once no process holds the pipe.
                    time.sleep(0.3)
                assert not any(map(is_running, workers))
        finally:
            run.kill()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": {"a": LinUCB(3, 3)}}, "must make a new policy"),
        ({"policies": {"a": partial(LinUCB, alpha=-1)}}, "'a' failed with seed 0.*alpha"),
        ({"policies": {"a": lambda *_, seed: None}}, "methods act"),
        ({"policies": {}}, "at least one"),
        ({"world": WORLD()}, "must make a new environment"),
        ({"world": LabelledTable(X, X.argmax(1))}, "only 90 rounds"),
        ({"seeds": [1, 1]}, "twice"),
        ({"device": "nowhere"}, "not available"),
        ({"workers": 2, "executor": 1}, "not both"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        compare(**{"policies": {"a": Uniform}, "world": WORLD} | arguments, log_dir=tmp_path / "a")
    assert not list(tmp_path.iterdir())

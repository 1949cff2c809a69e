"""Real processes, over gloo on loopback."""

import multiprocessing
import os
import re
import runpy
import socket
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
import torch

from ksieb_torch import KSiege

RANKS = Path(__file__).with_name("ranks.py")
PAGE = (Path(__file__).parents[2] / "docs" / "distributed.md").read_text(encoding="utf-8")
SCRIPTS = dict(re.findall(r"```python\n# file: (\S+)\n(.*?)```", PAGE, re.DOTALL))
SCENARIOS = runpy.run_path(str(RANKS))
KINDS = SCENARIOS["KINDS"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if psutil.LINUX else "lo0", "OMP_NUM_THREADS": "1"}
RANK_MAIN = """
import os, runpy, torch
os.environ.update(variables)
os.chdir(folder)
torch.set_num_threads(1)
names, rank = runpy.run_path(script), int(variables["RANK"])
if scenario:
    torch.save(names[scenario](rank), f"result{rank}.pt")
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def launch(folder, scenario=None, script=RANKS, world=2):
    """Start ranks with torchrun's variables, from a server that has done the slow imports once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["ksieb_torch.stream.loop", "torch._dynamo"])
    shared = LOOPBACK | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    arguments = {"folder": str(folder), "script": str(script), "scenario": scenario}
    processes = []
    for rank in range(world):
        own = {"RANK": str(rank), "LOCAL_RANK": str(rank), "WORLD_SIZE": str(world)}
        names = arguments | {"variables": shared | own}
        processes.append(context.Process(target=exec, args=(RANK_MAIN, names)))
        processes[-1].start()
    try:
        for process in processes:
            process.join(180)
        assert [process.exitcode for process in processes] == [0] * world
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"result{rank}.pt") for rank in range(world) if scenario]


def learned(state):
    """The state without the random stream, which a policy that only learns does not move."""
    return {key: value for key, value in state.items() if not key.startswith("_stream.")}


def taught(kind, *batches_of_ranks):
    """The state of one process that is given these ranks' batches."""
    policy = KINDS[kind]()
    for batches in zip(*batches_of_ranks, strict=True):
        policy.update(*map(torch.cat, zip(*batches, strict=True)))
    return learned(policy.state_dict())


def assert_same(one, other):
    torch.testing.assert_close(one, other, rtol=1e-9, atol=1e-12)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plain")


@pytest.fixture(scope="module")
def plain(folder):
    return launch(folder, "plain")


@pytest.fixture(scope="module")
def lightning(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lightning")
    return launch(folder, "lightning_until_a_death"), launch(folder, "lightning_resumed"), folder


@pytest.mark.parametrize("kind", KINDS)
def test_uneven_empty_and_refused_batches_give_one_processs_state(plain, kind):
    first, second = (results[kind] for results in plain)
    assert_same(learned(first["state"]), taught(kind, first["batches"], second["batches"]))
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)
    assert first["refusal"].startswith("ValueError: rank 1 refused")
    assert second["refusal"].startswith("ValueError: reward must be finite")


def test_ids_and_empty_places_cross_between_ranks_whole(plain):
    alone = SCENARIOS["shop"]()
    for requests in torch.arange(300).split(100):
        alone.update(*SCENARIOS["shop_log"](requests))
    for results in plain:
        assert_same(learned(results["ids"]), learned(alone.state_dict()))


def test_each_rank_has_its_own_random_stream(plain):
    assert 16 < (plain[0]["draws"] != plain[1]["draws"]).sum() < 48


def test_ranks_that_differ_are_told(plain):
    assert all("RuntimeError: the ranks' policies differ" in one["differing"] for one in plain)


def test_an_update_after_a_rank_has_gone_fails_and_learns_nothing(plain):
    error, rounds = plain[0]["died"]
    assert error.startswith("RuntimeError: another rank did not join")
    assert rounds == 0


@pytest.mark.parametrize("excluded", [False, True])
def test_a_shared_policy_is_right_inside_a_users_ddp_model(plain, excluded):
    runs = [results[excluded, True] for results in plain]
    for run in runs:
        assert_same(learned(run["state"]), taught("default", *(one["batches"] for one in runs)))
        assert run["other"] == 0


@pytest.mark.parametrize("excluded", [False, True])
def test_ddp_cannot_overwrite_a_ranks_own_policy(plain, excluded):
    own = plain[1][excluded, False]
    assert_same(learned(own["state"]), taught("default", own["batches"]))


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that a process writes")
def test_exclusion_saves_the_broadcast(plain):
    assert 10 * plain[0][True, False]["sent"] < plain[0][False, False]["sent"]


def test_clicks_with_a_surface_are_shared_in_a_group_with_no_cpu_back_end(tmp_path):
    first, second = launch(tmp_path, "without_a_cpu_back_end")
    assert first["surface"]
    assert_same(learned(first["state"]), taught("default", first["batches"], second["batches"]))
    torch.testing.assert_close(first["state"], second["state"], rtol=0, atol=0)


def test_ddp_refuses_a_lone_policy(plain):
    assert "requires a gradient" in plain[0]["lone"]


def test_ranks_and_workers_divide_the_stream(plain):
    assert plain[0]["loaded"] == [(0, 3), (6, 9), (12, 15), (18, 21)]
    assert plain[1]["loaded"] == [(3, 6), (9, 12), (15, 18), (21, 22)]


def test_a_signal_to_one_rank_stops_play_on_both(plain, folder, read_events):
    first, second = (results["played"] for results in plain)
    assert first["stopped_at"] == second["stopped_at"] == 40
    assert sorted(first["rounds"] + second["rounds"]) == list(range(103))
    assert read_events(folder / "run").steps("bandit/total_reward") == [40, 80, 103]


def column(run, name):
    return torch.cat([part[name] for part in run["parts"]])


@pytest.mark.parametrize("kind", KINDS)
def test_lightning_gives_one_processs_state(lightning, kind):
    runs, environment = (
        [results[kind] for results in lightning[0]],
        SCENARIOS["environment_for"](kind),
    )
    order = torch.cat([column(run, "round") for run in runs]).sort()
    assert order.values.tolist() == list(range(83))
    names = ("arm", "reward", "propensity")
    rows = [torch.cat([column(run, name) for run in runs])[order.indices] for name in names]
    rows.insert(0, environment.contexts(slice(0, 83)))
    truth = taught(kind, list(zip(*(values.split(10) for values in rows), strict=True)))
    for run in runs:
        assert_same(learned(run["state"]), truth)
        assert run["steps"] == 9
        assert run["reward"] == pytest.approx(rows[2][80:].mean().item())


def test_lightning_refuses_a_policy_that_is_not_shared(lightning):
    assert all("distributed=True" in results["unshared"] for results in lightning[0])


@pytest.mark.parametrize("kind", KINDS)
def test_a_death_is_an_error_and_rank_0s_checkpoint_resumes_both(lightning, kind, read_events):
    whole, resumed, folder = lightning
    assert whole[0]["death"].startswith("RuntimeError")
    assert whole[0]["in_time"]
    for before, after in zip(whole, resumed, strict=True):
        torch.testing.assert_close(after[kind]["parts"], before[kind]["parts"][3:], rtol=0, atol=0)
        torch.testing.assert_close(after[kind]["state"], before[kind]["state"], rtol=0, atol=0)
    assert len(list((folder / "run").iterdir())) == 1
    assert read_events(folder / "run").steps("bandit/reward") == [60, 83]


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that a process writes")
def test_lightning_does_not_broadcast_the_policy(lightning):
    written = lightning[0][0]["unsaved"]["written"]
    assert 0 < written[-2] - written[-3] < 4000


@pytest.mark.skipif(not psutil.LINUX, reason="only Linux counts the bytes that a process writes")
@pytest.mark.parametrize("world", [2, 3])
def test_the_documented_bytes_are_those_sent(world, tmp_path):
    assert "(R − 1) · (48 + 8 · B · (d + 5)) bytes" in PAGE
    documented = (world - 1) * (48 + 8 * 256 * (16 + 5))
    for sent in launch(tmp_path, "traffic", world=world):
        assert all(documented <= size < documented + 1000 * (world - 1) for size in sent.values())


def test_the_plain_script_in_the_docs_runs_under_torchrun(tmp_path):
    assert list(SCRIPTS) == ["plain.py", "with_lightning.py"]
    (tmp_path / "plain.py").write_text(SCRIPTS["plain.py"])
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    torchrun += ["--master-addr", "127.0.0.1", "--master-port", free_port(), "plain.py"]
    subprocess.run(torchrun, cwd=tmp_path, env=os.environ | LOOPBACK, check=True, timeout=180)
    assert KSiege.load(tmp_path / "policy.safetensors").rounds == 1000


def test_the_lightning_script_in_the_docs_runs_and_runs_again(tmp_path):
    script, last = tmp_path / "with_lightning.py", tmp_path / "checkpoints" / "last.ckpt"
    for until in (1000, 1500):
        script.write_text(SCRIPTS[script.name].replace("until=1000", f"until={until}"))
        launch(tmp_path, script=script)
        assert torch.load(last)["global_step"] == until // 50


ENDS_AT_ONCE = """
import sys, torch, torch.distributed as dist
from ksieb_torch.policy.distributed import sum_over_ranks
dist.init_process_group("gloo", sys.argv[1], rank=int(sys.argv[2]), world_size=2)
for _ in range(40):
    sum_over_ranks([1.0], torch.device("cpu"))
"""


@pytest.mark.parametrize("attempt", range(4))
def test_ranks_that_end_right_after_sharing_exit_cleanly(attempt, tmp_path):
    """It is a race, so it is run several times.

    ``launch`` would not show it: forked ranks exit without shutting Python down.
    """
    command = [sys.executable, "-c", ENDS_AT_ONCE, (tmp_path / "store").as_uri()]
    ranks = [subprocess.Popen([*command, rank], env=os.environ | LOOPBACK) for rank in "01"]
    try:
        assert [rank.wait(180) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()

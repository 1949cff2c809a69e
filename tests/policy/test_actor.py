import copy
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch.testing import assert_close

from ksieb_torch import Actor, KSiege
from ksieb_torch.storage import tensor_file, versions
from tests.kit import KINDS, build, clicks, log_uniformly, normal, play, problem, trained


def draws(actor):
    return tuple(actor.act(torch.zeros(100, 3)).arm.tolist())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("explorer", ["epsilon_greedy", "squarecb"])
@pytest.mark.parametrize("n_rows", [0, 4, 240])
def test_an_actor_has_the_policys_law_and_stays_as_it_is(kind, explorer, n_rows, tmp_path):
    policy, (x, rewards) = build(kind, explorer=explorer), problem(kind, 240)
    log_uniformly(policy, x[:n_rows], rewards[:n_rows], 60)
    if kind != "ranker":
        policy.retire_arm(1)
    actor, expected = policy.actor(), (policy.probs(x), policy.probs(x, [1, 1, 0]), policy(x))
    play(policy, x, -rewards, 60)
    actor.save(tmp_path / "actor")
    for one in (actor, Actor.load(tmp_path / "actor"), pickle.loads(pickle.dumps(actor)).half()):
        assert_close((one.probs(x), one.probs(x, [1, 1, 0]), one(x)), expected)


@pytest.mark.parametrize("binary", [False, True])
def test_a_file_holds_no_row_even_with_a_surface(binary, tmp_path):
    x, policy = 5 + normal(1200, 2), KSiege(2, 2, explorer="squarecb")
    paid = (4 * (x - 5).prod(1, keepdim=True)).sigmoid().expand(-1, 2)
    log_uniformly(policy, x, clicks(paid) if binary else paid)
    assert policy._model.stack.has_surface
    policy.actor().save(tmp_path / "actor")
    assert_close(Actor.load(tmp_path / "actor").probs(x), policy.probs(x))
    stored = torch.cat([one.flatten().double() for one in load_file(tmp_path / "actor").values()])
    assert not torch.isin(torch.cat([x, x[1:] - x[0]]), stored).any()


def test_every_load_copy_fork_and_thread_draws_its_own_numbers(tmp_path):
    actor, forking = trained("default", epsilon=0.5).actor(), multiprocessing.get_context("fork")
    actor.save(tmp_path / "actor")
    seen, queue = [draws(actor)], forking.SimpleQueue()
    with ThreadPoolExecutor(2) as pool:
        seen += pool.map(draws, [actor] * 4)
    for _ in range(2):
        torch.manual_seed(0)
        np.random.seed(0)
        child = forking.Process(target=lambda: queue.put(draws(actor)))
        child.start()
        child.join()
        others = Actor.load(tmp_path / "actor"), copy.deepcopy(actor)
        seen += queue.get(), *map(draws, (*others, pickle.loads(pickle.dumps(actor))))
    assert len({*seen, draws(actor)}) == len(seen) + 1


def test_a_seed_fixes_the_draws_and_making_an_actor_changes_no_decision(tmp_path):
    policy = trained("default", epsilon=0.5)
    policy.actor(seed=1).save(tmp_path / "actor")
    assert draws(policy.actor(7)) == draws(Actor.load(tmp_path / "actor", seed=7))
    assert draws(policy.actor(1)) != draws(Actor.load(tmp_path / "actor"))
    assert draws(policy) == draws(trained("default", epsilon=0.5))


def test_an_actor_serves_while_its_policys_lock_is_held():
    policy = trained("default")
    actor = policy.actor()
    with ThreadPoolExecutor(1) as pool, policy._lock:
        assert len(pool.submit(draws, actor).result(timeout=120)) == 100


def test_other_damaged_and_newer_files_are_refused(tmp_path):
    policy, path = trained("default"), tmp_path / "file"
    tensors = policy.actor().state_dict()
    policy.save(path)
    with pytest.raises(ValueError, match="actor"):
        Actor.load(path)
    tensor_file.write_tensors(tensors, path, "actor", versions.ACTOR + 1)
    with pytest.raises(ValueError, match="newer"):
        Actor.load(path)
    tensor_file.write_tensors(tensors | {"solver": tensors["solver"][:1]}, path, "actor", 1)
    with pytest.raises(ValueError, match="damaged"):
        Actor.load(path)


def test_serving_loads_no_heavy_library(tmp_path):
    trained("default").actor().save(tmp_path / "actor")
    code = "import sys; from ksieb_torch import Actor; actor = Actor.load('actor'); "
    code += "actor.slate([0] * 3, 2), actor.act([0] * 3), actor([0] * 3); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "torch" in loaded
    assert not {"lightning", "matplotlib", "pandas", "pyarrow", "tensorboard"} & set(loaded)

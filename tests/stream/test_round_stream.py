import copy
import pickle

import pytest
from torch.utils.data import DataLoader

from ksieb_torch import KSiege
from ksieb_torch.stream import RoundStream, Simulation


@pytest.mark.parametrize("workers", [0, 2])
def test_loader_workers_repeat_nothing_and_a_new_pass_resumes(workers, bare_loop):
    policy = KSiege(3, 2, seed=0)
    loader = DataLoader(RoundStream(policy, 23, 5), batch_size=None, num_workers=workers)
    assert [(rounds.start, rounds.stop) for rounds in loader] == [
        (start, min(start + 5, 23)) for start in range(0, 23, 5)
    ]
    bare_loop(policy, Simulation(3), 15, 5)
    assert list(loader) == [slice(15, 20), slice(20, 23)]


def test_a_spawned_worker_gets_the_position_and_not_the_policy(bare_loop, monkeypatch):
    policy = KSiege(3, 2, seed=0)
    options = {"num_workers": 1, "multiprocessing_context": "spawn"}
    loader = DataLoader(RoundStream(policy, 23, 5), batch_size=None, **options)
    bare_loop(policy, Simulation(3), 15, 5)
    monkeypatch.setattr(KSiege, "__reduce_ex__", lambda *_: pytest.fail("the policy was sent"))
    assert list(loader) == [slice(15, 20), slice(20, 23)]


def test_persistent_workers_refuse_a_second_pass():
    stream = RoundStream(KSiege(3, 2), 10, 5)
    loader = DataLoader(stream, batch_size=None, num_workers=1, persistent_workers=True)
    assert list(loader) == [slice(0, 5), slice(5, 10)]
    with pytest.raises(ValueError, match="persistent_workers=False"):
        list(loader)
    loader._iterator._shutdown_workers()  # Left to the garbage collector, this takes seconds.


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda both: pickle.loads(pickle.dumps(both))])
def test_a_copy_follows_the_policy_copied_with_it(copied, bare_loop):
    original = KSiege(3, 2, seed=0)
    policy, stream = copied((original, RoundStream(original, 10, 5)))
    bare_loop(policy, Simulation(3), 5, 5)
    assert list(stream) == [slice(5, 10)]

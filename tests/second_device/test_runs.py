"""Many seeds at once, and the baselines, on the device."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege
from ksieb_torch.baselines import LinTS, LinUCB, Uniform
from ksieb_torch.stream import LabelledTable, Simulation, compare_policies, play
from tests.kit import normal
from tests.second_device.device import CPU, DEVICE, HOOKS

POLICIES = {
    "preset": partial(KSiege.paper, warm_start=8),
    "ucb": LinUCB,
    "ts": LinTS,
    "any": Uniform,
}


@pytest.mark.parametrize(("is_table", "rounds", "batch_size"), [(False, 11, 1), (True, 32, 8)])
def test_runs_on_the_device_are_those_on_the_cpu(is_table, rounds, batch_size, monkeypatch):
    def regrets(device):
        x = normal(32, 2).to(device)
        world = LabelledTable(x, x.argmax(1)) if is_table else partial(Simulation, 2)
        options = {"device": device, "progress": False}
        return compare_policies(POLICIES, world, rounds, 3, batch_size, **options).regret

    def note(result, *_, **__):
        runs_in_products.add(len(result))
        return result

    runs_in_products = set()
    monkeypatch.setitem(HOOKS, torch.ops.aten.bmm, note)
    assert_close(regrets(DEVICE), regrets(CPU))
    assert 3 in runs_in_products


@pytest.mark.parametrize("kind", [LinUCB, LinTS, Uniform])
def test_a_baseline_alone(kind):
    def history(device):
        world = Simulation(2, n_arms=3)
        world.mask = lambda rounds: [True, False, True]
        policy = kind(2, 3, seed=0).to(device)
        assert policy.act([0.0, 1.0]).probs.device == device
        return vars(play(policy, world, 9, 4, progress=False))

    assert_close(history(DEVICE), history(CPU))

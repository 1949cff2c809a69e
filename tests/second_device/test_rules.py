"""What NCCL and CUDA's deterministic mode ask for."""

import pytest
import torch

from tests.kit import KINDS, build, log_uniformly, problem
from tests.second_device.device import DEVICE, HOOKS


@pytest.mark.parametrize("kind", KINDS)
def test_every_listed_buffer_is_on_the_policys_device(kind):
    policy = build(kind).to(DEVICE)
    for module in (policy, policy.actor(), policy.scorer()):
        assert {buffer.device for buffer in module.buffers()} == {DEVICE}


@pytest.mark.parametrize(("kind", "options"), [("ranker", {"held_rows": 76}), ("preset", {})])
def test_no_order_statistic_comes_with_indices(kind, options, monkeypatch):
    def refuse(result, *_, **__):
        assert not isinstance(result, tuple)
        return result

    for operator in (torch.ops.aten.kthvalue, torch.ops.aten.median):
        monkeypatch.setitem(HOOKS, operator, refuse)
    policy = build(kind, **options).to(DEVICE)
    x, rewards = problem(kind, 160)
    x[:100, ..., 2] = 0.0
    log_uniformly(policy, x, rewards, 80)
    assert policy.reward_interval(x[:2]).lower.shape == (2, 3)

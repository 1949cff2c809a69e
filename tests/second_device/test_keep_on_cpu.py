"""A policy that stays on the CPU, inside a model on the device."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map_only

from tests.kit import KINDS, build, play, problem
from tests.second_device.device import CPU, DEVICE


@pytest.mark.parametrize("kind", KINDS)
def test_results_come_back_on_the_inputs_device(kind):
    def use(policy, x, rewards):
        played = play(policy, x, rewards, 12)
        band, region = policy.reward_interval(x[:2]), policy.link_region(rewards[:2, 0])
        inside = region.contains(region.estimate)
        return *played, *policy.slate(x, 2), policy.probs(x=x), policy(x), band.lower, inside

    x, rewards = problem(kind, 36)
    kept = build(kind, keep_on_cpu=True)
    model = torch.nn.Sequential(kept).to(DEVICE).float()
    found = use(kept, x.to(DEVICE), rewards.to(DEVICE))

    assert {result.device for result in found} == {DEVICE}
    assert_close(tree_map_only(torch.Tensor, torch.Tensor.cpu, found), use(build(kind), x, rewards))
    assert kept.act(x).arm.device == kept.device == CPU
    assert {buffer.device for buffer in model.buffers()} == {DEVICE}
    kept.load_state_dict({k: v.to(DEVICE) for k, v in kept.state_dict().items()}, assign=True)
    assert kept.device == CPU


def test_gradients_reach_an_encoder_on_the_device():
    x, rewards = problem("default", 120)
    kept = build("default", keep_on_cpu=True)
    play(kept, x, rewards, 60)
    assert kept(x[:2].to(DEVICE).requires_grad_()).requires_grad

"""What can be seen of ``keep_on_cpu`` without a second device. The rest is in second_device."""

import copy

import pytest
import torch
from torch.testing import assert_close

from tests.kit import KINDS, build, play, problem


@pytest.mark.parametrize("kind", KINDS)
def test_the_state_stays_and_the_decisions_are_the_same(kind, tmp_path):
    x, rewards = problem(kind, 24)
    with torch.device("meta"):
        kept = build(kind, keep_on_cpu=True)
    torch.nn.Sequential(kept).to("meta")
    assert_close(play(kept, x, rewards, 8), play(build(kind), x, rewards, 8))

    kept.save(tmp_path / "policy")
    loaded = type(kept).load(tmp_path / "policy", keep_on_cpu=True)
    for twin in (copy.deepcopy(kept), loaded):
        assert_close(twin.to("meta")(x), kept(x))

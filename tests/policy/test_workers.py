"""A worker that was forked after its parent had used torch's threads."""

import os
import subprocess
import sys

import pytest

PROGRAM = """
import copy, os, signal, torch
from ksieb_torch import Actor, KSiege, evaluate

torch.set_num_threads(2)
x, arm = torch.randn(2400, 32).bfloat16(), torch.arange(2400) % 40
policy = KSiege(32, 40, seed=0)
policy.update(x[:200], arm[:200], x[:200, 0])
policy.actor().save("actor")
(torch.ones(600, 600) @ torch.ones(600, 600)).exp()
if not (child := os.fork()):
    signal.alarm(100)
    actor = Actor.load("actor")
    actor.act(x), actor(x), copy.deepcopy(actor).load_state_dict(actor.state_dict())
    policy.update(x, arm, x[:, 0])
    policy.save("policy")
    KSiege.load("policy").add_arm()
    policy.slate(x, 2), policy.reward_interval(x[:2]), policy.scorer(), policy.actor().save("actor")
    evaluate(copy.deepcopy(policy), x, arm, x[:, 0], 0.025)
    os._exit(torch.get_num_threads())
assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 2
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_it_does_not_hang_and_keeps_its_own_number_of_threads(tmp_path):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", PROGRAM], env=environment, cwd=tmp_path, check=True)

"""Where Numba cannot serve, a policy runs on tensors and says so once."""

import os
import subprocess
import sys

import pytest

ROUNDS = """
import warnings
warnings.simplefilter("always")
from tests.kit import build, play, problem
for kind in ("default", "ranker"):
    policy = build(kind)
    x, rewards = problem(kind, 90)
    play(policy, x, rewards, 30)
    assert (policy.actor().probs(x) * rewards).sum(1).mean() > 0.7 * rewards.amax(1).mean()
"""


@pytest.mark.parametrize(
    "fault",
    [
        "import os; os.environ['NUMBA_DISABLE_JIT'] = '1'",
        "import sys; sys.modules['numba'] = None",
        "import numba.core.caching as private; del private.InTreeCacheLocator",
        "import numba.core.compiler as private; del private.Compiler.__base__.compile_extra",
    ],
    ids=["switched off", "absent", "fails on import", "fails when it compiles"],
)
def test_it_runs_on_tensors(fault, tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", fault + ROUNDS]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stderr.count("cannot use Numba") == 1

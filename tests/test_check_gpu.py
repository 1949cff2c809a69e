import os
import subprocess
import sys

from tests.conftest import ROOT


def test_the_check_runs_through_without_a_gpu():
    settings = os.environ | {"GPU_PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    command = [ROOT / "scripts" / "check-gpu", "--quick"]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" in done.stdout
    assert "There is no GPU" in done.stdout
    assert done.stdout.count(" | 0 |\n") == 5

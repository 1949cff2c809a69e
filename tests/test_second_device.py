"""Runs ``tests/second_device`` in a process of its own."""

import os
import subprocess
import sys

import pytest
import torch
from torch.utils import backend_registration

from tests.conftest import ROOT


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason=f"torch {torch.__version__} is too old to register a device that is written in Python",
)
def test_everything_works_on_a_second_device(tmp_path):
    command = [sys.executable, "-m", "pytest", "tests/second_device", "-q", "--tb=short"]
    command += ["-p", "no:cacheprovider", f"--basetemp={tmp_path}"]
    settings = os.environ | {"SECOND_DEVICE": "1"}
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr

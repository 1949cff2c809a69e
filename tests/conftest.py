import os
import signal
from pathlib import Path

import pytest
import torch
from hypothesis import settings

ROOT = Path(__file__).resolve().parents[1]

os.environ["NUMBA_BOUNDSCHECK"] = "1"  # Before Numba is imported, and for child processes too.
torch.set_num_threads(1)
# A shell's background job starts with Ctrl-C ignored, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def skip_unless_ci(reason):
    """Skip for want of something outside the project, except in CI, which must have it."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture
def on_tensors(monkeypatch):
    """Policies take the path that serves CUDA, and none of its compiled twins."""
    monkeypatch.setattr("ksieb_torch.backend.kernel_backend", lambda: None)


@pytest.fixture(scope="session")
def data_dir():
    folder = Path(os.environ.get("KSIEB_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        skip_unless_ci(f"the real tables are not in {folder}; set KSIEB_DATA to their folder")
    return folder

"""Full disks, pipes, readers that hold a file open, and file systems without locks."""

import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from ksieb_torch import KSiege
from ksieb_torch.cli import playing
from ksieb_torch.storage import atomic, lock
from tests.cli.conftest import contents, ksieb, read_rows
from tests.cli.test_saved_folder import SAVED, TABLE

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.usefixtures("no_figures")

RUN = "run", TABLE, "--label", "by", "--rounds", 20, "--batch-size", 10, "--out", "run"
FIT = "fit", "run/decisions.csv", "--out", "run"
HOLDER = """
import sys
from pathlib import Path
from ksieb_torch.storage import lock
lock._has_locks = lambda _: False
with lock.sole_writer(Path("run")):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def folder():
    path = shutil.copytree(SAVED / "run", Path("run"))
    (path / "events.out.tfevents.1").write_text("events")
    (path / lock.LOCK).touch()
    return path


def fill_the_disk_at(name, monkeypatch, after=0):
    def fsync(descriptor):
        if list(Path().rglob(f"*{name}*.partial")) and next(writes) >= after:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    writes = iter(range(1000))
    monkeypatch.setattr(os, "fsync", fsync)


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (RUN, "decisions.csv"),
        (RUN, "policy.safetensors"),
        (RUN, "report.html"),
        (FIT, "summary.json"),
        (("simulate", "--rounds", 5, "--out", "run"), "history.json"),
    ],
)
def test_an_overwrite_on_a_full_disk_leaves_the_earlier_run(command, name, folder, monkeypatch):
    before = contents(folder)
    fill_the_disk_at(name, monkeypatch)
    result = ksieb(*command, "--overwrite")
    assert result.code == 1
    assert result.err.endswith(f"{folder / name}: No space left on device\n")
    assert contents(folder) == before


def test_a_run_that_has_saved_its_progress_is_not_undone(folder, monkeypatch):
    monkeypatch.setattr(playing, "SECONDS_BETWEEN_SAVES", -1)
    fill_the_disk_at("summary.json", monkeypatch)
    assert ksieb(*RUN, "--overwrite").code == 1
    assert KSiege.load(folder / "policy.safetensors").rounds == 20
    assert len(read_rows(folder / "decisions.csv")) == 20


def test_an_overwrite_leaves_nothing_of_earlier_runs(folder):
    (folder / ".checkpoint.safetensors.earlier").write_text("set aside by a run that was killed")
    assert ksieb(*RUN, "--overwrite").code == 0
    assert [path.name for path in folder.glob(".*")] == [lock.LOCK]
    assert not list(folder.glob("events*"))


def test_only_a_plain_file_is_replaced(folder):
    os.mkfifo(folder / "report.html")
    Path("link").symlink_to(folder / "report.html")
    before = contents(Path())
    for path, message in (("run/report.html", "pipe"), ("link", "pipe"), ("run", "a folder")):
        with pytest.raises(OSError, match=f"cannot save {path}: .*{message}"):
            KSiege(1, 2).save(path)
    for command in ((*RUN, "--overwrite"), ("report", "run")):
        assert "not a plain file" in ksieb(*command).refusal
    assert Path("link").is_fifo()
    assert contents(Path()) == before


@pytest.mark.parametrize(("refusals", "arms"), [(3, 3), (100, 2)])
def test_a_save_waits_a_while_for_a_reader(refusals, arms, monkeypatch):
    def replace_as_windows_does(source, target):
        if len(pauses) < refusals:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    KSiege(1, 2).save("policy")
    replace, pauses = os.replace, []
    monkeypatch.setattr(os, "replace", replace_as_windows_does)
    monkeypatch.setattr(atomic.time, "sleep", pauses.append)
    if arms == 3:
        KSiege(1, 3).save("policy")
    else:
        with pytest.raises(PermissionError):
            KSiege(1, 3).save("policy")
        assert 1 < sum(pauses) < 5
    assert KSiege.load("policy").n_arms == arms
    assert os.listdir() == ["policy"]


def take_flock_away(monkeypatch, code=errno.ENOSYS):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


def is_free(folder):
    try:
        with lock.sole_writer(folder):
            return True
    except ValueError:
        return False


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_lock_file_blocks_nothing_but_a_writer_does(code, folder, monkeypatch):
    take_flock_away(monkeypatch, code)
    with lock.sole_writer(folder):
        assert "in use" in ksieb("report", "run").refusal
    assert ksieb("report", "run").code == 0
    assert [path.name for path in folder.glob(".*")] == [lock.LOCK]


def test_without_flock_a_writer_holds_on_when_suspended_and_not_when_killed(folder, monkeypatch):
    take_flock_away(monkeypatch)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with psutil.Popen([sys.executable, "-c", HOLDER], **pipes) as holder:
        try:
            assert holder.stdout.readline().strip() == b"held"
            assert not is_free(folder)
            holder.suspend()
            os.waitpid(holder.pid, os.WUNTRACED)
            with monkeypatch.context() as much_later:
                much_later.setattr(lock, "SECONDS_UNTIL_STALE", -1)
                assert not is_free(folder)
        finally:
            holder.kill()
    assert is_free(folder)


def test_without_flock_another_machine_holds_a_folder_while_it_renews(folder, monkeypatch):
    take_flock_away(monkeypatch)
    monkeypatch.setattr(lock, "SECONDS_BETWEEN_RENEWALS", 0.01)
    with lock.sole_writer(folder):
        (lease,) = folder.glob(f"{lock.LOCK}.*")
        monkeypatch.setattr(lock.socket, "gethostname", lambda: "another")
        os.utime(lease, (0, 0))
        deadline = time.monotonic() + 30
        while not lease.stat().st_mtime and time.monotonic() < deadline:
            time.sleep(0.01)
        assert not is_free(folder)
    left_over = folder / f"{lock.LOCK}.machine.1.name"
    left_over.touch()
    assert not is_free(folder)
    os.utime(left_over, (0, time.time() - 61))
    assert is_free(folder)

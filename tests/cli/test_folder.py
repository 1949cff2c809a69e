"""One writer for a folder, and files that keep their permissions."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from ksieb_torch.cli import labelled
from ksieb_torch.tables import CsvWriter
from tests.cli.conftest import contents, ksieb, read_rows
from tests.cli.test_resume import after_writes
from tests.cli.test_saved_folder import SAVED, TABLE

pytestmark = pytest.mark.usefixtures("no_figures")

RUN = "run", TABLE, "--label", "by", "--out", "run"
WRITERS = [
    RUN,
    (*RUN, "--resume"),
    (*RUN, "--overwrite"),
    ("simulate", "--rounds", 5, "--out", "run", "--overwrite"),
    ("fit", SAVED / "run" / "decisions.csv", "--out", "run", "--overwrite"),
    ("report", "run"),
]
HOLDER = """
import sys
from pathlib import Path
from ksieb_torch.cli.folder import RunFolder
with RunFolder.for_resuming(Path("run"), ""):
    print("held", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("resumed", [False, True])
def test_a_folder_being_written_refuses_every_other_writer(resumed, monkeypatch):
    def intrude():
        before = contents(Path("run"))
        results.extend(ksieb(*command) for command in WRITERS)
        assert contents(Path("run")) == before
        assert ksieb("predict", "run", TABLE).code == 0

    results = []
    if resumed:
        shutil.copytree(SAVED / "run", "run")
    after_writes(monkeypatch, 1, intrude)
    assert ksieb(*RUN, "--rounds", 80, *["--resume"] * resumed).code == 0
    assert ["run is in use" in result.refusal for result in results] == [True] * len(WRITERS)
    assert [int(row["round"]) for row in read_rows("run/decisions.csv")] == list(range(1, 81))
    assert ksieb("report", "run").code == 0


def test_a_run_that_finished_meanwhile_is_not_replaced(monkeypatch):
    def read_late(*arguments, **options):
        assert ksieb("simulate", "--rounds", 5, "--out", "run").code == 0
        return read(*arguments, **options)

    read = labelled.read_labelled
    monkeypatch.setattr(labelled, "read_labelled", read_late)
    assert "holds an earlier run" in ksieb(*RUN).refusal
    assert len(read_rows("run/decisions.csv")) == 5


def test_a_killed_run_leaves_no_lock():
    shutil.copytree(SAVED / "run", "run")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER], **pipes) as holder:
        assert holder.stdout.readline().strip() == b"held"
        assert "in use" in ksieb(*RUN, "--resume").refusal
        holder.kill()
    assert ksieb(*RUN, "--resume", "--rounds", 70).code == 0


def test_a_refused_command_leaves_a_strange_folder_empty():
    Path("run").mkdir()
    for command in (("report", "run"), (*RUN, "--resume"), (*RUN, "--drop", "nothing")):
        assert ksieb(*command).refusal
    assert not list(Path("run").iterdir())


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
def test_files_keep_their_permissions(flag, monkeypatch):
    def modes():
        return {path.name: path.stat().st_mode & 0o777 for path in Path("run").glob("[!.]*")}

    def write(self, columns):
        assert modes().items() <= before.items()
        original(self, columns)

    assert ksieb(*RUN, "--batch-size", 16, "--rounds", 20).code == 0
    for number, path in enumerate(Path("run").glob("[!.]*")):
        path.chmod([0o600, 0o640, 0o660][number % 3])
    before, original = modes(), CsvWriter.write
    monkeypatch.setattr(CsvWriter, "write", write)
    assert ksieb(*RUN, "--batch-size", 16, "--rounds", 40, flag).code == 0
    assert "checkpoint.safetensors" in before
    assert modes() == before


@pytest.mark.parametrize(
    ("command", "name"),
    [
        (("predict", SAVED / "run", TABLE, "--out", "run/new.csv", "--overwrite"), "new.csv"),
        (WRITERS[3], "decisions.csv"),
        (WRITERS[4], "policy.safetensors"),
        (WRITERS[5], "report.html"),
    ],
)
def test_the_other_commands_keep_permissions_too(command, name):
    path = shutil.copytree(SAVED / "run", Path("run")) / name
    path.touch()
    path.chmod(0o600)
    assert ksieb(*command).code == 0
    assert path.stat().st_mode & 0o777 == 0o600

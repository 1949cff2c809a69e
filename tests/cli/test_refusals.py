import shutil
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

from ksieb_torch.tables import ReadOptions
from tests.cli.conftest import contents, ksieb

HELP_WITHOUT_LIBRARIES = """
import sys
from ksieb_torch.cli import main
for command in ["", "simulate", "run", "fit", "evaluate", "predict", "report"]:
    assert main([*command.split(), "--help"]) == 0
assert main(["run"]) == 2
assert not {"torch", "numpy", "pandas", "pyarrow", "matplotlib", "lightning"} & set(sys.modules)
"""


def test_help_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-c", HELP_WITHOUT_LIBRARIES], capture_output=True)
    assert done.returncode == 0, done.stderr
    assert b"--keep-order" in done.stdout


def test_every_option_of_the_reader_is_a_flag():
    for command in ("run", "fit", "evaluate"):
        printed = ksieb(command, "--help").out
        assert all(f"--{field.name.replace('_', '-')}" in printed for field in fields(ReadOptions))


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("launch", "No such command"),
        ("run TABLE", "--label"),
        ("run TABLE --label buy", "did you mean 'by'"),
        ("run TABLE --label grams", "is continuous"),
        ("run TABLE --label by --rounds 0", "--rounds"),
        ("run TABLE --label by --sep long", "--sep"),
        ("run TABLE --label by --paper --half-life 9", "never forgets"),
        ("run TABLE --label by --out TABLE/run", "is a file"),
        ("run TABLE --label by --resume", "no saved run"),
        ("run absent.csv --label by --json", "absent.csv"),
        ("simulate --noise nan", "noise"),
        ("simulate --features 10000 --arms 10000", "GiB"),
        ("simulate --device cuda:99", "--device cuda:99"),
        ("run TABLE --label by --device gpu", "'gpu'"),
        ("fit LOG --device meta", "--device meta"),
        ("evaluate RUN LOG --device cuda:99", "--device"),
        ("predict RUN TABLE --device cuda:99", "--device"),
        ("report RUN --device cuda:99", "--device"),
        ("fit TABLE", "no column 'arm'"),
        ("fit LOG --propensity grams", "not a propensity"),
        ("evaluate RUN LOG --level 95", "--level"),
        ("evaluate RUN LOG --arm depot", "none of the policy's arms"),
        ("evaluate absent LOG", "no policy file"),
        ("predict TABLE TABLE", "not a ksieb_torch policy"),
        ("predict RUN TABLE --out LOG", "--overwrite"),
        ("predict RUN TABLE --out TABLE --overwrite", "is an input"),
        ("predict RUN TABLE --out RUN --overwrite", "plain file"),
        ("report .", "no summary.json"),
        ("simulate --out RUN", "--overwrite"),
        ("run TABLE --label buy --out RUN --overwrite", "no column"),
        ("run LOG --label arm --out RUN --overwrite", "is the input file"),
    ],
)
def test_a_refusal_is_one_line_and_touches_nothing(parcels, parcel_run, command, cause):
    shutil.copy(parcels, "TABLE")
    shutil.copytree(parcel_run[0], "RUN")
    before, paths = contents(Path()), set(Path().rglob("*"))
    assert cause in ksieb(*command.replace("LOG", "RUN/decisions.csv").split()).refusal
    assert (contents(Path()), set(Path().rglob("*"))) == (before, paths)


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("summary.json", '"format_version": 1', '"format_version": 2', "upgrade"),
        ("summary.json", '"rounds": 300', '"rounds": 301', "does not describe"),
        ("summary.json", '"best_arm"', '"lost"', "damaged"),
        ("summary.json", '"notes"', '"lost"', "damaged"),
        ("history.json", "}", "", "damaged"),
    ],
)
def test_a_damaged_folder_keeps_its_report(parcel_run, name, old, new, cause):
    folder = shutil.copytree(parcel_run[0], Path("run"))
    (folder / name).write_text((folder / name).read_text().replace(old, new))
    before = contents(folder)
    assert cause in ksieb("report", folder).refusal
    assert contents(folder) == before


def test_values_too_large_to_learn_are_refused_before_the_run():
    Path("far.csv").write_text("far,y\n1e200,a\n2e200,b\n4e200,a\n")
    assert "'far'" in ksieb("run", "far.csv", "--label", "y").refusal
    assert not Path("runs").exists()


@pytest.mark.usefixtures("no_figures")
def test_overwrite_removes_only_our_files_and_never_the_input(parcel_run):
    folder = shutil.copytree(parcel_run[0], Path("run"))
    (folder / "notes.txt").write_text("mine")
    log = (folder / "decisions.csv").read_bytes()
    assert list(folder.glob("events.*"))

    assert ksieb("fit", folder / "decisions.csv", "--out", folder, "--overwrite").code == 0
    assert not list(folder.glob("events.*"))
    assert (folder / "notes.txt").read_text() == "mine"
    assert (folder / "decisions.csv").read_bytes() == log
    assert '"command": "fit"' in (folder / "summary.json").read_text()


@pytest.mark.usefixtures("no_figures")
def test_without_out_each_run_gets_a_new_folder():
    for _ in range(2):
        assert ksieb("simulate", "--rounds", 2).code == 0
    assert sorted(path.name for path in Path("runs").iterdir()) == ["simulation", "simulation-2"]

import shutil
import signal
from pathlib import Path

import pytest

from ksieb_torch import KSiege
from ksieb_torch.stream import LabelledTable
from ksieb_torch.tables import CsvWriter
from tests.cli.conftest import contents, ksieb, parcel_columns, write_columns

pytestmark = pytest.mark.usefixtures("no_figures")


def results(folder):
    names = "decisions.csv", "policy.safetensors", "summary.json", "history.json"
    found = {name: Path(folder, name).read_bytes() for name in names}
    # The header's keys are in no fixed order, and the tensors follow it.
    header = 8 + int.from_bytes(found["policy.safetensors"][:8], "little")
    return found | {"policy.safetensors": found["policy.safetensors"][header:]}


def after_writes(monkeypatch, count, action):
    """Do something once, just after some batches of decisions have been written."""
    write, calls = CsvWriter.write, []

    def write_and_act(self, columns):
        write(self, columns)
        calls.append(None)
        if len(calls) == count:
            action()

    monkeypatch.setattr(CsvWriter, "write", write_and_act)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_resumes_as_if_it_had_not_stopped(parcels, parcel_run, monkeypatch, number):
    command = "run", parcels, "--label", "by", "--out", "run"
    after_writes(monkeypatch, 1, lambda: signal.raise_signal(number))
    previous = signal.signal(number, signal.default_int_handler)
    try:
        stopped = ksieb(*command, "--rounds", 300)
    finally:
        signal.signal(number, previous)
    assert stopped.code == 128 + number
    assert "after round 100 of 300" in stopped.err
    assert '"interrupted": true' in Path("run/summary.json").read_text()

    assert ksieb(*command, "--resume").code == 0
    assert results("run") == results(parcel_run[0])


@pytest.mark.parametrize(
    ("owner", "method", "call", "presses"),
    [
        (LabelledTable, "rewards", 150, 2),
        (KSiege, "update", 150, 2),
        (KSiege, "update", 150, 3),
        (CsvWriter, "write", 2, 2),
        (CsvWriter, "write", 2, 3),
    ],
)
def test_a_run_resumes_wherever_more_ctrl_c_lands(
    owner, method, call, presses, parcels, parcel_run, monkeypatch
):
    def press_first(*arguments):
        calls.append(None)
        for _ in range(presses * (len(calls) == call)):
            signal.raise_signal(signal.SIGINT)
        return original(*arguments)

    command = "run", parcels, "--label", "by", "--rounds", 300, "--out", "run"
    original, calls = getattr(owner, method), []
    monkeypatch.setattr(owner, method, press_first)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert ksieb(*command).code == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert ksieb(*command, "--resume").code == 0
    assert results("run") == results(parcel_run[0])


def test_a_crash_resumes_from_the_last_save(parcels, parcel_run, monkeypatch):
    def crash():
        with open("run/decisions.csv", "a") as file:
            file.write('201,17,"va')
        raise OSError("No space left on device")

    command = "run", parcels, "--label", "by", "--rounds", 300, "--out", "run"
    monkeypatch.setattr("ksieb_torch.cli.playing.SECONDS_BETWEEN_SAVES", -1)
    after_writes(monkeypatch, 2, crash)
    assert ksieb(*command).err == "ksieb: error: No space left on device\n"
    assert "Resuming after round 100." in ksieb(*command, "--resume").out
    assert results("run") == results(parcel_run[0])


@pytest.mark.parametrize("flags", [("--half-life", 90, "--explorer", "squarecb"), ("--paper",)])
def test_a_finished_run_extends_even_from_a_short_batch(parcels, flags):
    command = "run", parcels, "--label", "by", "--batch-size", 16, "--seed", 3, *flags
    assert ksieb(*command, "--rounds", 160, "--out", "whole").code == 0
    assert ksieb(*command, "--rounds", 10).code == 0
    for rounds in (70, 70, 160):
        assert ksieb(*command, "--rounds", rounds, "--resume").code == 0
    assert results("runs/parcels") == results("whole")
    assert not Path("runs/parcels/checkpoint.safetensors").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--seed", 1), "--seed was 0"),
        (("--paper",), "--paper was off"),
        (("--batch-size", 2), "--batch-size was 1"),
        (("--explorer", "squarecb"), "--explorer was 'auto'"),
        (("--keep-order",), "--keep-order was off"),
        (("--drop", "idle"), "--drop was not given"),
        (("--label", "depot"), "--label was 'by'"),
        (("--rounds", 299), "has played 300 rounds"),
        (("--overwrite",), "choose one"),
    ],
)
def test_changed_flags_are_refused(parcels, parcel_run, flags, cause):
    folder = shutil.copytree(parcel_run[0], Path("run"))
    before = contents(folder)
    command = "run", parcels, "--label", "by", "--out", folder, "--resume"
    assert cause in ksieb(*command, *flags).refusal
    assert contents(folder) == before


def test_a_changed_file_or_lost_decisions_are_refused(parcels, parcel_run):
    folder, columns = shutil.copytree(parcel_run[0], Path("run")), parcel_columns()
    flags = "--label", "by", "--out", folder, "--resume", "--rounds", 400
    columns["grams"][399] += 1
    assert "has changed" in ksieb("run", write_columns("new.csv", columns), *flags).refusal

    lines = (folder / "decisions.csv").read_text().splitlines(keepends=True)
    (folder / "decisions.csv").write_text("".join(lines[:-1]))
    before = contents(folder)
    assert "299 of 300 rows" in ksieb("run", parcels, *flags).refusal
    assert contents(folder) == before

import csv
import io
import json
from contextlib import redirect_stderr, redirect_stdout
from typing import NamedTuple

import numpy as np
import pytest

from ksieb_torch import stream
from ksieb_torch.cli import main


class Result(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return strict_json(self.out)

    @property
    def rows(self):
        assert self.code == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    @property
    def refusal(self):
        assert self.code != 0
        assert self.out == ""
        assert self.err.count("\n") == 1
        assert self.err.startswith("ksieb: error: ")
        assert "unexpected" not in self.err
        return self.err


def ksieb(*arguments):
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
    with redirect_stdout(out), redirect_stderr(err):
        code = main([str(argument) for argument in arguments])
    out.seek(0)
    err.seek(0)
    return Result(code, out.read(), err.read())


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def read_rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_columns(path, columns):
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([list(columns), *zip(*columns.values(), strict=True)])
    return path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def parcel_columns(rows=400):
    """A parcel goes by 'van' if ``grams / 1000 + metres`` is large; the rest is noise."""
    random = np.random.default_rng(0)
    grams, metres, idle = random.normal(size=(3, rows))
    by_van = grams + metres + 0.5 * random.normal(size=rows) > 0.4
    return {
        "grams": (5000 + 1000 * grams).round(1),
        "metres": (4 + metres).round(3),
        "idle": ["?" if i % 50 == 7 else f"{value:.3f}" for i, value in enumerate(idle)],
        "depot": random.choice(["north", "south"], rows),
        "by": np.where(by_van, "van", "bike"),
    }


@pytest.fixture(scope="session")
def parcels(tmp_path_factory):
    return write_columns(tmp_path_factory.mktemp("data") / "parcels.csv", parcel_columns())


@pytest.fixture(scope="session")
def parcel_run(parcels, tmp_path_factory):
    """The folder and the output of a whole run, which tests must not change."""
    folder = tmp_path_factory.mktemp("run")
    return folder, ksieb("run", parcels, "--label", "by", "--rounds", 300, "--out", folder)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes most of a short run's time, so tests of other things leave it out."""
    play = stream.play
    monkeypatch.setattr(stream, "play", lambda *a, **k: play(*a, **k | {"log_dir": None}))
    monkeypatch.setattr("ksieb_torch.cli.results.render", lambda *_: "")

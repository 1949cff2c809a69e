import shutil
from pathlib import Path

import numpy as np
import pytest

from tests.cli.conftest import ksieb, read_rows, strict_json

SAVED = Path(__file__).parent / "saved_v1"
TABLE = SAVED / "parcels.csv"


@pytest.fixture
def folder():
    return shutil.copytree(SAVED / "run", Path("run"))


def test_report_opens_it(folder):
    mean_reward = strict_json((folder / "summary.json").read_text())["mean_reward"]
    assert ksieb("report", folder).code == 0
    assert f"{mean_reward:.1%} of 60 rounds" in (folder / "report.html").read_text()


def test_predict_opens_it(folder):
    predicted = ksieb("predict", folder, TABLE, "--greedy").rows
    pairs = zip(predicted, read_rows(TABLE), strict=True)
    assert np.mean([ours["arm"] == row["by"] for ours, row in pairs]) > 0.7


@pytest.mark.usefixtures("no_figures")
def test_fit_and_resume_open_it(folder):
    decisions = read_rows(folder / "decisions.csv")
    fitted = ksieb("fit", folder / "decisions.csv", "--json").json
    assert fitted["mean_reward"] == pytest.approx(np.mean([int(d["reward"]) for d in decisions]))

    command = "run", TABLE, "--label", "by", "--out", folder, "--resume", "--rounds", 80, "--json"
    assert "was 'epsilon_greedy'" in ksieb(*command, "--explorer", "squarecb").refusal
    assert ksieb(*command).json["rounds"] == 80
    assert read_rows(folder / "decisions.csv")[:60] == decisions


@pytest.mark.usefixtures("no_figures")
def test_a_run_resumes_with_the_features_and_arms_that_its_release_found():
    shutil.unpack_archive(SAVED / "stores.zip")
    command = "run", "stores.parquet", "--label", "offer", "--rounds", 30, "--json"
    fresh, resumed = ksieb(*command).json, ksieb(*command, "--out", "stores", "--resume").json
    assert (fresh["features"], fresh["arms"]) == (["store=03", "store=2", "age"], ["call", "mail"])
    assert (resumed["features"], resumed["arms"]) == (["store", "age"], ["Mail", "call", "mail"])
    assert resumed["rounds"] == 30

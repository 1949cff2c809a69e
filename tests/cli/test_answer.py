"""``ksieb fit`` on experiments' logs, and the tables of ``ksieb examples``."""

import shlex
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ksieb_torch import compare_arms
from tests.cli.conftest import contents, ksieb, strict_json, write_columns
from tests.conftest import ROOT


def test_the_examples_commands_work_as_printed_and_find_what_was_planted():
    run, fit = (line.split("Try: ksieb ")[1] for line in ksieb("examples").out.splitlines())
    played = ksieb(*shlex.split(run), "--batch-size", 50, "--json").json
    assert played["clear_features"]["family"][0] == "household"
    assert played["clear_features"]["pro"][0] == "gigabytes"

    page = (ROOT / "docs" / "logs.md").read_text(encoding="utf-8")
    assert (
        page.split("```text\n")[1].split("```")[0] in ksieb(*shlex.split(fit), "--out", "fit").out
    )
    summary = strict_json(Path("fit/summary.json").read_text())
    values = summary["arm_values"]
    for arm, truth in {"discount": 0.4 * 0.14 + 0.6 * 0.02, "reminder": 0.03}.items():
        assert values[arm]["lift"]["lower"] < truth < values[arm]["lift"]["upper"]
    assert [values[arm]["lift_depends_on"] for arm in ("discount", "reminder")] == [["status"], []]
    assert summary["suspected_outcomes"] == ["spent"]

    called = compare_arms(pd.read_csv(fit.split()[1]), arm="email", reward="bought", control="none")
    assert asdict(called)["arm_values"] == values


def test_the_readmes_commands_work_as_typed():
    lines = (ROOT / "README.md").read_text(encoding="utf-8").splitlines()
    for line in filter(lambda line: line.startswith("ksieb "), lines):
        ksieb(*shlex.split(line)[1:])
    assert {page.parent.name for page in Path("runs").glob("*/report.html")} == {"emails", "plans"}


def test_the_examples_replace_no_file_unasked():
    Path("simulated-emails.csv").write_text("mine")
    before = contents(Path())
    assert "--overwrite" in ksieb("examples", "--out", ".").refusal
    assert contents(Path()) == before


def plain_test(rows=2000):
    arm = np.arange(rows) % 2
    reward = np.random.default_rng(0).random(rows) < 0.1 + 0.1 * arm
    return write_columns("log.csv", {"arm": np.array(["old", "new"])[arm], "reward": reward})


def test_a_log_with_no_features_serves_every_command():
    summary = ksieb("fit", plain_test(), "--out", "fit", "--json").json
    assert (summary["best_arm"]["name"], summary["features"]) == ("new", [])
    page = Path("fit/report.html").read_text(encoding="utf-8")
    assert ksieb("report", "fit").code == 0
    assert Path("fit/report.html").read_text(encoding="utf-8") == page
    assert {row["arm"] for row in ksieb("predict", "fit", "log.csv", "--greedy").rows} == {"new"}
    uniform = ksieb("evaluate", "uniform", "log.csv", "--propensity", "1/2", "--json").json
    assert uniform["ips"]["estimate"] == pytest.approx(summary["mean_reward"])


@pytest.mark.parametrize(
    "flags", [("--control", "older"), ("--unit", "user"), ("--propensity", "3/2"), ("--keep", "x")]
)
def test_a_bad_flag_is_named_and_nothing_is_written(flags):
    assert flags[0] in ksieb("fit", plain_test(50), *flags, "--out", "fit").refusal
    assert not Path("fit").exists()


def test_with_a_unit_every_interval_allows_for_it_or_is_withheld():
    """An A/A test, in which each user's rate is luck."""
    random, who = np.random.default_rng(0), np.arange(3000) % 100
    columns = {"user_id": who, "age": random.integers(18, 80, 100)[who], "arm": who % 2}
    columns |= {"reward": 1 * (random.random(3000) < random.beta(1, 2, 100)[who])}
    log = write_columns("log.csv", columns | {"propensity": [0.5] * 3000})
    result = ksieb("fit", log, "--out", "fit", "--json")
    assert "Took 'user_id' for the unit" in result.err
    assert result.json["clear_features"] == {"0": [], "1": []}
    assert result.json["progressive_ips"]["gain"]["lower"] < 0
    assert "along its index" not in Path("fit/report.html").read_text(encoding="utf-8")
    assert ksieb("predict", "fit", log, "--intervals").rows[0]["upper.0"] == ""

    value = ksieb("evaluate", "uniform", log, "--json").json["ips"]
    error = pd.Series(columns["reward"]).groupby(who).mean().sem()
    assert value["upper"] - value["estimate"] == pytest.approx(1.98 * error, rel=0.02)

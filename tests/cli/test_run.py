import math
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from ksieb_torch import KSiege
from ksieb_torch.cli.flags import ExplorerName
from ksieb_torch.exploration import EXPLORERS
from ksieb_torch.stream import Simulation
from tests.cli.conftest import ksieb, parcel_columns, read_rows, strict_json, write_columns


def test_the_summary_agrees_with_the_decisions_and_the_file(parcels, parcel_run):
    folder, _ = parcel_run
    summary = strict_json((folder / "summary.json").read_text())
    decisions, source = read_rows(folder / "decisions.csv"), read_rows(parcels)
    played = [source[int(decision["row"]) - 1] for decision in decisions]

    assert list(decisions[0])[:6] == ["round", "row", "arm", "propensity", "reward", "grams"]
    assert [int(decision["round"]) for decision in decisions] == list(range(1, 301))
    assert len({decision["row"] for decision in decisions}) == summary["rounds"] == 300
    for decision, row in zip(decisions, played, strict=True):
        assert float(decision["reward"]) == (decision["arm"] == row["by"])
        assert (float(decision["grams"]), decision["depot"]) == (float(row["grams"]), row["depot"])
    rewards = [float(decision["reward"]) for decision in decisions]
    assert summary["mean_reward"] == pytest.approx(np.mean(rewards))
    assert summary["recent_mean_reward"] == pytest.approx(np.mean(rewards[-75:]))
    name, count = Counter(row["by"] for row in played).most_common(1)[0]
    assert summary["best_arm"] == {"name": name, "estimate": pytest.approx(count / 300)}
    assert summary["mean_reward"] > count / 300 + 0.1


def test_the_index_is_in_own_units_and_the_terminal_shows_the_standardised_one(parcel_run):
    folder, result = parcel_run
    summary = strict_json((folder / "summary.json").read_text())
    region = KSiege.load(folder / "policy.safetensors").index_interval()
    assert summary["arms"] == ["bike", "van"]
    assert [value["upper"] for value in summary["index"]["van"].values()] == pytest.approx(
        region.upper[1].tolist()
    )

    def ratio(field):
        loadings = summary[field]["van"]
        return loadings["grams"]["estimate"] / loadings["metres"]["estimate"]

    assert 0.5 < ratio("standardized_index") < 2
    assert ratio("index") == pytest.approx(ratio("standardized_index") / 1000, rel=0.15)
    assert f"{summary['standardized_index']['van']['grams']['estimate']:+.3f}" in result.out
    assert [group["column"] for group in summary["feature_groups"]] == ["depot"]
    assert summary["feature_groups"][0]["features"] == summary["features"][3:]
    assert "Filled missing numbers" in result.out
    assert result.err == ""


def test_tensorboard_events_reach_the_last_round(parcel_run):
    events = EventAccumulator(str(parcel_run[0])).Reload()
    assert max(events.Scalars(tag)[-1].step for tag in events.Tags()["scalars"]) == 300


@pytest.mark.usefixtures("no_figures")
def test_json_is_alone_and_strict_even_when_nothing_is_known(parcels):
    result = ksieb("run", parcels, "--label", "by", "--rounds", 1, "--json")
    assert result.json == strict_json(Path("runs/parcels/summary.json").read_text())
    assert "Read 400 rows" in result.err


@pytest.mark.usefixtures("no_figures")
def test_the_seed_fixes_the_shuffle_and_a_flag_keeps_the_order(parcels):
    def rows(name, *flags):
        ksieb("run", parcels, "--label", "by", "--rounds", 12, "--out", name, *flags)
        return [int(decision["row"]) for decision in read_rows(Path(name, "decisions.csv"))]

    assert rows("a", "--seed", 1) == rows("b", "--seed", 1) != rows("c", "--seed", 2)
    assert rows("d", "--keep-order") == list(range(1, 13))


@pytest.mark.usefixtures("no_figures")
def test_more_rounds_than_rows_plays_each_row_once_and_says_so(parcels):
    flags = "--rounds", 5000, "--batch-size", 100, "--half-life", 200, "--drop", "idle,depot"
    result = ksieb("run", parcels, "--label", "last", *flags, "--json")
    assert (result.json["rounds"], result.json["features"]) == (400, ["grams", "metres"])
    assert "--rounds asks for 5,000" in result.err
    assert KSiege.load("runs/parcels/policy.safetensors").options["half_life"] == 200


@pytest.mark.usefixtures("no_figures")
def test_the_preset_is_standardised_inside_and_raw_outside():
    columns = {name: parcel_columns(120)[name] for name in ("grams", "metres", "by")}
    table = write_columns("raw.csv", columns)
    summary = ksieb("run", table, "--label", "by", "--paper", "--out", "paper", "--json").json
    policy = KSiege.load("paper/policy.safetensors")
    raw = np.stack([columns["grams"], columns["metres"]], 1)
    assert policy.options["warm_start"] == 20

    predicted = [float(row["reward.van"]) for row in ksieb("predict", "paper", table).rows]
    assert predicted == pytest.approx(policy((raw - raw.mean(0)) / raw.std(0))[:, 1].tolist())

    # The delta method, by drawing from the policy's own covariance, made small to be linear.
    region = policy.index_interval()
    estimate, covariance = region.estimate[1].numpy(), region.covariance[1].numpy()
    draws = np.random.default_rng(0).multivariate_normal(estimate, 1e-6 * covariance, 20_000)
    own = draws / raw.std(0)
    grams = own[:, 0] / np.linalg.norm(own, axis=1)
    found = summary["index"]["van"]["grams"]
    assert found["estimate"] == pytest.approx(grams.mean(), rel=1e-4)
    assert found["upper"] - found["estimate"] == pytest.approx(1.96e3 * grams.std(), rel=0.03)
    assert "learned from" in ksieb("evaluate", "paper", "paper/decisions.csv").out


@pytest.mark.usefixtures("no_figures")
def test_a_simulation_reports_its_true_regret_and_directions():
    flags = "--rounds", 300, "--features", 3, "--noise", 0.05, "--seed", 4, "--batch-size", 7
    summary = ksieb("simulate", *flags, "--out", "sim", "--json").json
    decisions, world = read_rows("sim/decisions.csv"), Simulation(3, 0.05, seed=4)
    x = np.array([[float(row[name]) for name in summary["features"]] for row in decisions])
    means = np.array([0.6, 0.4]) + np.array([0.4, -0.4]) * np.tanh(x @ world.directions.numpy().T)
    pulled = [summary["arms"].index(row["arm"]) for row in decisions]

    assert summary["regret"] == pytest.approx((means.max(1) - means[range(300), pulled]).sum())
    assert summary["best_arm"]["estimate"] == pytest.approx(means.mean(0).max())
    for arm, direction in zip(summary["arms"], world.directions.numpy(), strict=True):
        estimate = [value["estimate"] for value in summary["index"][arm].values()]
        angle = math.degrees(math.acos(abs(direction @ estimate)))
        assert summary["index_error_degrees"][arm] == pytest.approx(angle)
        assert np.dot(list(summary["true_index"][arm].values()), estimate) > 0.9


@pytest.mark.usefixtures("no_figures")
def test_the_simulated_preset_has_the_papers_warm_start():
    assert ksieb("simulate", "--paper", "--rounds", 8, "--json").json["rounds"] == 8
    assert KSiege.load("runs/simulation/policy.safetensors").options["warm_start"] == 50


@pytest.mark.usefixtures("no_figures")
def test_every_explorer_can_be_asked_for(parcels):
    assert list(ExplorerName) == list(EXPLORERS)
    for out, command in enumerate([("simulate", "--paper"), ("run", parcels, "--label", "by")]):
        flags = "--explorer", "squarecb", "--rounds", 5, "--out", out, "--json"
        assert ksieb(*command, *flags).json["settings"]["explorer"] == "squarecb"
        assert KSiege.load(f"{out}/policy.safetensors").options["explorer"] == "squarecb"


def test_the_report_is_made_again_from_the_folder_alone(parcel_run):
    folder = shutil.copytree(parcel_run[0], Path("moved"))
    (folder / "report.html").unlink()
    assert ksieb("report", folder).code == 0
    assert (folder / "report.html").read_bytes() == (parcel_run[0] / "report.html").read_bytes()

from pathlib import Path

import numpy as np
import pytest

from ksieb_torch import KSiege
from tests.cli.conftest import ksieb, read_rows, write_columns

pytestmark = pytest.mark.usefixtures("no_figures")
COLUMNS = "--arm", "item", "--reward", "paid", "--propensity", "p"
TRUE_VALUES = {"hat": 0.5, "mug": 0.3}
BEST_VALUE = 0.3 + 0.2 * 0.6554 + 0.5 * 0.3683  # 0.3 + E max(0, 0.2 + age / 2)


def write_log(path, seed, rows=2000):
    """The logger shows hats mostly to the young, who like them least, so plain means mislead."""
    random = np.random.default_rng(seed)
    age, idle = random.normal(size=(2, rows))
    hat_chance = np.where(age < 0, 0.85, 0.25)
    hat = random.random(rows) < hat_chance
    paid = np.where(hat, 0.5 + 0.5 * age, 0.3) + 0.1 * random.normal(size=rows)
    columns = {"age": age, "idle": idle, "item": np.where(hat, "hat", "mug"), "paid": paid}
    return write_columns(path, columns | {"p": np.where(hat, hat_chance, 1 - hat_chance)})


def holds(value, truth):
    return value["lower"] < truth < value["upper"] < value["lower"] + 0.2


def test_fit_finds_the_best_arm_and_learns_a_better_policy():
    summary = ksieb("fit", write_log("log.csv", 0), *COLUMNS, "--out", "fit", "--json").json
    hats = [row for row in read_rows("log.csv") if row["item"] == "hat"]
    assert np.mean([float(row["paid"]) for row in hats]) < TRUE_VALUES["mug"] + 0.05

    best = summary["best_arm"]
    assert best["name"] == "hat"
    assert best["estimate"] == summary["arm_values"]["hat"]["estimate"]
    assert all(holds(summary["arm_values"][arm], value) for arm, value in TRUE_VALUES.items())
    assert best["gain"]["estimate"] == pytest.approx(best["estimate"] - summary["mean_reward"])
    assert holds(best, TRUE_VALUES["hat"])
    assert holds(summary["progressive_ips"], BEST_VALUE)
    assert summary["clear_features"]["hat"] == ["age"]

    fresh = ksieb("evaluate", "fit", write_log("fresh.csv", 1), *COLUMNS, "--json").json
    assert all(holds(fresh[name], BEST_VALUE) for name in ("ips", "snips", "doubly_robust"))
    assert fresh["warnings"] == []
    assert "learned from" in ksieb("evaluate", "fit/policy.safetensors", "log.csv", *COLUMNS).out


def test_a_log_sorted_by_reward_is_shuffled_unless_its_order_is_time():
    rows = sorted(read_rows(write_log("log.csv", 0, 400)), key=lambda row: float(row["paid"]))
    log = write_columns("sorted.csv", {name: [row[name] for row in rows] for name in rows[0]})

    def learned(name, *flags):
        summary = ksieb("fit", log, *COLUMNS, *flags, "--out", name, "--json").json
        return summary, KSiege.load(f"{name}/policy.safetensors").held_rows(0)[1].numpy()

    def sortedness(rewards):
        return np.corrcoef(rewards, np.arange(len(rewards)))[0, 1]

    summary, rewards = learned("first")
    assert abs(sortedness(rewards)) < 0.2
    assert summary["progressive_ips"]["estimate"] > summary["mean_reward"]
    assert rewards.tolist() == learned("again")[1].tolist()
    assert sortedness(learned("timed", "--half-life", 5000)[1]) > 0.9


def test_the_progressive_value_is_not_flattered_by_learning_noise():
    random = np.random.default_rng(0)
    columns = {f"x{i}": values for i, values in enumerate(random.normal(size=(40, 300)))}
    columns |= {"arm": random.integers(2, size=300), "reward": random.normal(size=300)}
    log = write_columns("noise.csv", columns | {"propensity": [0.5] * 300})
    progressive = ksieb("fit", log, "--out", "fit", "--json").json["progressive_ips"]
    assert progressive["lower"] < 0 < progressive["upper"]
    assert ksieb("evaluate", "fit", log, "--json").json["ips"]["estimate"] > progressive["upper"]


def test_the_uniform_policy_is_worth_the_mean_of_the_arms():
    result = ksieb("evaluate", "uniform", write_log("log.csv", 2), *COLUMNS, "--json").json
    weights = np.array([0.5 / float(row["p"]) for row in read_rows("log.csv")])
    assert all(holds(result[name], 0.4) for name in ("ips", "snips", "doubly_robust"))
    assert result["effective_sample_size"] == pytest.approx(weights.sum() ** 2 / (weights**2).sum())
    assert not list(Path().glob("runs"))


def test_a_runs_decisions_feed_back_in_and_reuse_is_told(parcel_run):
    folder, log = parcel_run[0], parcel_run[0] / "decisions.csv"
    result = ksieb("evaluate", folder, log, "--json")
    assert "The policy learned from" in result.json["warnings"][0]
    assert "learned from" in result.err

    summary = ksieb("fit", log, "--out", "fit", "--json").json
    played, fitted = (KSiege.load(path / "policy.safetensors") for path in (folder, Path("fit")))
    assert summary["features"] == played.feature_names
    assert fitted.pulls.tolist() == played.pulls.tolist()


def test_a_spelling_of_missing_does_not_swallow_the_rewards(parcels):
    ksieb("run", parcels, "--label", "by", "--missing", 0, "--rounds", 40, "--out", "run")
    assert "0" in {row["reward"] for row in read_rows("run/decisions.csv")}
    assert ksieb("evaluate", "run", "run/decisions.csv", "--json").json["rows"] == 40


def test_one_row_gives_unbounded_intervals_as_null(parcel_run):
    lines = (parcel_run[0] / "decisions.csv").read_text().splitlines()
    Path("one.csv").write_text("\n".join(lines[:2]))
    assert ksieb("evaluate", parcel_run[0], "one.csv", "--json").json["ips"]["upper"] is None
    assert "unbounded" in ksieb("evaluate", parcel_run[0], "one.csv").out

from pathlib import Path

import numpy as np
import pytest
import torch

from ksieb_torch import KSiege
from tests.cli.conftest import ksieb, parcel_columns, read_rows, write_columns

X = np.random.default_rng(0).normal(size=(300, 2))


@pytest.fixture
def policy():
    """Saved from Python, so with names but no encoding."""
    policy = KSiege(2, 3, seed=0, epsilon=0.3, feature_names=["u", "v"], arm_names=["a", "b", "c"])
    arm = np.arange(300) % 2
    policy.update(X, arm, np.tanh(X[range(300), arm]), np.full(300, 0.5))
    policy.save("policy.safetensors")
    write_columns("new.csv", {"note": ["n"] * 300, " V ": X[:, 1], "u": X[:, 0]})
    return policy


def numbers(rows, kind):
    return np.array([[float(row[f"{kind}.{arm}"] or "nan") for arm in "abc"] for row in rows])


def test_columns_are_matched_by_name_and_the_answers_are_the_policys(policy):
    before = Path("policy.safetensors").read_bytes()
    result = ksieb("predict", "policy.safetensors", "new.csv", "--intervals")
    rows, decision, band = result.rows, policy.act(X), policy.reward_interval(X)

    assert [row["arm"] for row in rows] == ["abc"[arm] for arm in decision.arm]
    assert [float(row["propensity"]) for row in rows] == decision.propensity.tolist()
    np.testing.assert_allclose(numbers(rows, "reward"), policy(X))
    np.testing.assert_allclose(numbers(rows, "lower")[:, :2], band.lower[:, :2])
    np.testing.assert_allclose(numbers(rows, "upper")[:, :2], band.upper[:, :2])
    assert {row["lower.c"] for row in rows} == {""}
    assert "'note'" in result.err
    assert Path("policy.safetensors").read_bytes() == before


def test_a_seed_draws_anew_from_the_same_law(policy):
    first, second = (
        ksieb("predict", "policy.safetensors", "new.csv", "--seed", seed).rows for seed in (1, 2)
    )
    arms = ["abc".index(row["arm"]) for row in first]
    propensities = np.array([float(row["propensity"]) for row in first])
    assert first != second
    np.testing.assert_allclose(propensities, policy.probs(X)[range(300), arms])
    assert (propensities < 0.5).mean() == pytest.approx(0.3, abs=0.08)


def test_greedy_takes_the_best_arm_still_in_use(policy):
    policy.retire_arm("a")
    policy.save("policy.safetensors")
    assert ksieb("predict", "policy.safetensors", "new.csv", "--greedy", "--out", "a/b").code == 0
    rows = read_rows("a/b")
    assert [row["arm"] for row in rows] == ["bc"[arm] for arm in policy(X)[:, 1:].argmax(1)]
    assert {row["propensity"] for row in rows} == {"1"}


def test_a_log_from_python_may_give_arms_by_number(policy):
    arm = np.arange(300) % 3
    columns = {
        "u": X[:, 0] + 1,
        "v": X[:, 1],
        "arm": arm,
        "reward": arm,
        "propensity": [0.25] * 300,
    }
    result = ksieb("evaluate", "policy.safetensors", write_columns("log.csv", columns), "--json")
    probs = policy.probs(X + np.array([1, 0]))[range(300), arm].numpy()
    assert result.json["ips"]["estimate"] == pytest.approx((probs / 0.25 * arm).mean())


def test_new_rows_are_encoded_as_the_runs_rows_were(parcel_run):
    columns = {"depot": ["south", "north"], "idle": ["", 1], "metres": [3, 5], "grams": [4e3, 6e3]}
    rows = ksieb("predict", parcel_run[0], write_columns("new.csv", columns)).rows
    policy = KSiege.load(parcel_run[0] / "policy.safetensors")
    median = np.median([float(value) for value in parcel_columns()["idle"] if value != "?"])
    south = float(policy.feature_names[-1] == "depot=south")
    x = torch.tensor([[4e3, 3, median, south], [6e3, 5, 1, 1 - south]], dtype=torch.float64)
    assert [float(row["reward.van"]) for row in rows] == pytest.approx(policy(x)[:, 1].tolist())

    del columns["grams"]
    assert "'grams'" in ksieb("predict", parcel_run[0], write_columns("new.csv", columns)).refusal

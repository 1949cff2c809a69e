"""What ``ksieb evaluate`` says of a policy's gain."""

import numpy as np
import pandas as pd
import pytest

from tests.cli.conftest import ksieb, write_columns


def uniform_on(rates, rows, *flags):
    """The logger gives arm 1 four rows in five."""
    arm = 1 * (np.arange(rows) % 5 > 0)
    reward = 1 * (np.arange(rows) // 5 % 20 < 20 * np.array(rates)[arm])
    columns = {"arm": arm, "reward": reward, "propensity": np.where(arm, 0.8, 0.2)}
    return ksieb("evaluate", "uniform", write_columns("log.csv", columns), *flags)


def test_the_verdict_and_the_margin_are_printed_and_in_the_json():
    found = uniform_on((0.2, 0.6), 1000, "--json", "--margin", 0.2).json
    assert found["gain"]["estimate"] == pytest.approx(0.4 - 0.52)
    assert (found["verdict"], found["is_no_worse"]) == ("worse", True)
    text = uniform_on((0.2, 0.6), 1000, "--margin", 0.1).out
    assert "Gain over the log: -0.120 (95% interval: -0.1" in text
    assert "the policy is worse" in text
    assert "does not show that the policy loses less than 0.1" in text
    assert "--margin must be" in uniform_on((0.2, 0.6), 100, "--margin", -1).refusal


def test_a_short_log_says_how_many_rows_would_decide():
    found = uniform_on((0.6, 0.5), 100, "--json").json
    assert (found["verdict"], found["is_no_worse"]) == ("cannot tell", None)
    assert f"about {found['rows_to_decide']:,} rows like" in uniform_on((0.6, 0.5), 100).out
    assert uniform_on((0.6, 0.5), 2 * found["rows_to_decide"], "--json").json["verdict"] == "better"


def test_the_gain_counts_units_and_a_rate_stays_in_range():
    random, user = np.random.default_rng(0), np.arange(3000) % 100
    arm = 1 * (user % 5 > 0)
    reward = 1 * (random.random(3000) < random.beta(1, 2, 100)[user])
    chance = np.where(arm, 0.8, 0.2)
    columns = {"user_id": user, "arm": arm, "reward": reward, "propensity": chance}
    gain = ksieb("evaluate", "uniform", write_columns("log.csv", columns), "--json").json["gain"]
    paired = pd.Series((0.5 / chance - 1) * (reward - reward.mean())).groupby(user).mean()
    assert gain["upper"] - gain["lower"] == pytest.approx(2 * 2.1 * paired.sem(), rel=0.15)
    columns["reward"] = 1 * (user == 0)
    found = ksieb("evaluate", "uniform", write_columns("log.csv", columns), "--json").json
    assert [found[name]["lower"] for name in ("ips", "snips", "doubly_robust")] == [0, 0, 0]

import pandas as pd
import pytest

from ksieb_torch import compare_arms
from tests.cli.conftest import ksieb

pytestmark = pytest.mark.usefixtures("no_figures")
OPEN_BANDIT = "--arm", "item_id", "--reward", "click", "--propensity", "propensity_score"


@pytest.mark.parametrize(
    ("name", "label", "arms"),
    [
        ("magic04.data", "last", 2),
        ("shuttle.csv", "last", 7),
        ("pendigits.tra", "last", 10),
        ("occupancy.txt", "Occupancy", 2),
        ("adult.data", "last", 2),
        ("winequality-red.csv", "quality", 6),
    ],
)
def test_a_table_runs_given_only_its_label(data_dir, name, label, arms):
    summary = ksieb("run", data_dir / name, "--label", label, "--rounds", 40, "--json").json
    assert (summary["rounds"], len(summary["arms"])) == (40, arms)


@pytest.mark.parametrize(
    ("name", "label", "least"), [("rice.arff", "Class", 0.90), ("eeg.arff", "eyeDetection", 0.63)]
)
def test_the_mean_reward_in_3000_rounds(data_dir, name, label, least):
    flags = "--label", label, "--rounds", 3000, "--batch-size", 10, "--json"
    assert ksieb("run", data_dir / name, *flags).json["mean_reward"] >= least


def test_a_wide_log_fits_and_its_printout_stays_short(data_dir):
    result = ksieb("fit", data_dir / "obd-men-random.csv", *OPEN_BANDIT)
    assert "0.460% in the log" in result.out
    assert "34 arms" in result.out
    assert "too thin to say which arm wins" in result.out
    assert "Personalising is not seen to beat" in result.out
    assert result.out.count("\n") < 40


def test_the_email_experiment_agrees_with_its_plain_rates(data_dir):
    log = pd.read_csv(data_dir / "hillstrom.csv")
    result = compare_arms(log, arm="segment", reward="visit")
    assert (result.best_arm.name, result.control) == ("Mens E-Mail", "No E-Mail")
    assert result.suspected_outcomes == ["conversion", "spend"]
    for arm, rate in log.groupby("segment").visit.mean().items():
        assert result.arm_values[arm].estimate == pytest.approx(rate, abs=0.002)
    assert "womens" in result.arm_values["Womens E-Mail"].lift_depends_on


def test_ips_for_the_uniform_policy_on_the_open_bandit_log(data_dir):
    result = ksieb("evaluate", "uniform", data_dir / "obd-men-bts.csv", *OPEN_BANDIT, "--json").json
    assert round(result["ips"]["estimate"], 4) == 0.0030
    assert any("Poor overlap" in warning for warning in result["warnings"])

import copy

import numpy as np
import pytest

from ksieb_torch.plots.links import link_plots
from ksieb_torch.report.findings import findings, outcome, rises
from ksieb_torch.report.history import History
from ksieb_torch.report.words import shared_warnings
from tests.report.conftest import logged


@pytest.fixture(scope="module")
def three_arms():
    """A slope, a hump and pure noise, among 38 idle features."""

    def means(x):
        return np.stack([np.tanh(x[:, 0] - x[:, 1]), np.exp(-(x[:, 1] ** 2)), 0 * x[:, 0]], 1)

    policy, summary, _ = logged(means, 3000, 40, 3, arm_names=["slope", "hump", "noise"])
    return summary, [plot.name for plot in link_plots(policy) if rises(plot)]


def told(summary, rising):
    return " ".join(f"{found.lead} {found.detail}" for found in findings(summary, rising))


def test_only_real_drivers_are_named_and_only_a_slope_gets_a_sign(three_arms):
    summary, rising = copy.deepcopy(three_arms)
    for found in summary["diagnostics"].values():
        found["warnings"] = []
    summary["diagnostics"]["noise"]["identified"], summary["clear_features"]["noise"] = False, []
    text = told(summary, rising)
    assert "Arm 'slope' pays more with higher 'x0', and with lower 'x1'," in text
    assert "Arm 'hump' depends on 'x1'." in text
    assert "do not show what drives arm 'noise'" in text


def test_a_warning_turns_a_claim_into_a_hint(three_arms):
    summary, rising = copy.deepcopy(three_arms)
    summary["diagnostics"]["slope"]["warnings"] = ["It has too few rows."]
    text = told(summary, rising)
    assert "Arm 'slope' seems to pay more" in text
    assert "Read the warnings" in text


@pytest.mark.parametrize(
    ("lower", "upper", "warnings", "verdict"),
    [
        (0.05, 0.15, [], "would have earned more"),
        (-0.15, -0.05, [], "would have earned less"),
        (-0.05, 0.25, [], "cannot tell"),
        (None, None, [], "cannot tell"),
        (0.05, 0.15, ["Poor overlap."], "cannot tell"),
    ],
)
def test_a_gain_over_a_log_needs_its_interval_and_no_warning(lower, upper, warnings, verdict):
    gain = {"estimate": (lower + upper) / 2 if lower else 0.1, "lower": lower, "upper": upper}
    value = {"name": "a", "estimate": 0.5 + gain["estimate"], "lower": None, "upper": None}
    value |= {"gain": gain, "warnings": warnings}
    summary = {"command": "fit", "rounds": 9, "arms": ["a", "b"], "mean_reward": 0.5}
    leads = [
        found.lead for found in outcome(summary | {"best_arm": value, "progressive_ips": value})
    ]
    assert [verdict in lead for lead in leads] == [False, True, True]


def test_warnings_of_one_kind_are_told_once_with_their_range():
    diagnostics = {
        "a": {"warnings": ["It has 1,200 rows, where 2,000 are needed.", "It is flat."]},
        "b": {"warnings": ["It has 9 rows, where 2,000 are needed."]},
    }
    assert shared_warnings(diagnostics) == [
        (["a", "b"], "It has 9 to 1,200 rows, where 2,000 are needed."),
        (["a"], "It is flat."),
    ]


@pytest.mark.parametrize("rounds", [1, 7, 1_000_003])
def test_a_history_holds_exact_totals_in_a_bounded_size(rounds):
    arm = np.arange(rounds) % 2
    history = History.of(arm, 3, earned=arm * 3.0)
    ends = np.array(history.rounds)
    assert (ends[-1], len(ends)) == (rounds, min(rounds, 200))
    assert history.rewards["earned"] == (ends // 2 * 3).tolist()
    assert history.pulls == [((ends + 1) // 2).tolist(), (ends // 2).tolist(), [0] * len(ends)]

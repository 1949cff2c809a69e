"""Findings agree with one another and with the data, where features go together."""

import copy

import numpy as np
import pytest

from ksieb_torch import KSiege
from ksieb_torch.cli.terminal import summary_lines
from ksieb_torch.plots.links import LinkPlot
from ksieb_torch.report.findings import findings, rises
from ksieb_torch.report.groups import Group, groups_of
from ksieb_torch.report.remarks import on_loading
from ksieb_torch.report.summary import describe, finite

ROWS = 1200
ARMS = ["size", "against", "colour"]
FEATURES = ["area", "hull", "a", "b", "idle", "twin", "colour=red", "colour=blue"]
FACTS = {
    "command": "run",
    "label": "y",
    "settings": {"paper": False},
    "interrupted": False,
    "rounds": ROWS,
    "mean_reward": 0.5,
    "recent_mean_reward": 0.5,
    "best_arm": {"name": "size", "estimate": 0.5},
}


@pytest.fixture(scope="module")
def learned():
    """'hull' is nearly 'area', 'twin' nearly minus 'idle', and 'b' correlates with 'a' at 0.8."""
    random = np.random.default_rng(0)
    area, a, idle, *noise = random.normal(size=(7, ROWS))
    colour, arm = random.integers(3, size=(2, ROWS))
    hull, b, twin = area + 0.2 * noise[0], 0.8 * a + 0.6 * noise[1], 0.1 * noise[2] - idle
    x = np.stack([area, hull, a, b, idle, twin, colour == 1, colour == 2], 1)
    means = np.stack([area, 2 * a - b, 1.0 * (colour == 1) - (colour == 2) + 0.3 * a])
    policy = KSiege(8, 3, seed=0, arm_names=ARMS, feature_names=FEATURES)
    policy.update(x, arm, means[arm, range(ROWS)] + 0.3 * noise[3], np.full(ROWS, 1 / 3))
    return finite(FACTS | describe(policy, text=[Group([6, 7], [1, 1], "colour", "grey")]))


@pytest.fixture
def summary(learned):
    summary = copy.deepcopy(learned)
    for found in summary["diagnostics"].values():
        found |= {"warnings": [], "surface": False, "explained": 0.9, "explained_by_index": 0.9}
    return summary


def told(summary):
    return " ".join(f"{found.lead} {found.detail}" for found in findings(summary, ARMS))


def test_near_copies_are_judged_by_their_joint_loading(summary):
    groups = [(each["features"], each["signs"]) for each in summary["feature_groups"][1:]]
    assert groups == [(["area", "hull"], [1, 1]), (["idle", "twin"], [1, -1])]
    summary["clear_features"]["size"] = []
    assert summary["clear_groups"] == {
        "size": [{"group": 1, "sign": 1}],
        "against": [],
        "colour": [{"group": 0, "sign": 0}],
    }
    assert "Arm 'size' pays more with higher 'area' and 'hull', other" in told(summary)
    assert on_loading(summary, "size", "area").endswith("read together with 'hull'")


def test_a_copy_is_not_read_by_its_own_loading(summary):
    summary["clear_features"]["size"], summary["clear_groups"]["size"] = ["area"], []
    summary["standardized_index"]["size"]["area"]["estimate"] = -0.6
    assert "Arm 'size' pays more with higher 'area' and 'hull'." in told(summary)


def test_a_chain_of_neighbours_is_not_one_group():
    steps = np.random.default_rng(0).normal(size=(500, 40))
    groups = groups_of(steps.cumsum(1)[:, 9:], [])
    assert len(groups) > 2


def test_a_loading_against_the_plain_trend_is_explained(summary):
    assert "Arm 'against' pays more with higher 'a', other" in told(summary)
    assert "Over all rows it pays more with higher 'b'; the loading points" in told(summary)
    assert on_loading(summary, "against", "b") == "taken alone, it goes the other way"


def test_the_levels_of_a_text_column_are_told_together(summary):
    assert "'colour' is 'red' rather than 'grey' and 'grey' rather than 'blue'" in told(summary)
    summary["clear_features"]["colour"] = []
    assert "Arm 'colour' depends on 'colour'." in told(summary)
    summary["clear_groups"]["colour"] = []
    assert "The predictions for arm 'colour' mostly follow 'colour'." in told(summary)


def test_an_interval_that_excludes_zero_has_a_star_or_a_reason(summary):
    summary["standardized_index"]["size"]["a"] = {"estimate": 0.3, "lower": 0.01, "upper": 0.6}
    assert "+0.600     a  (may be chance, among 8 features" in "\n".join(summary_lines(summary))


@pytest.mark.parametrize(
    ("earned", "best", "doubted"), [(0.989, 0.989, False), (0.7, 0.5, False), (0.51, 0.5, True)]
)
def test_the_features_are_not_doubted_in_a_run_that_went_well(summary, earned, best, doubted):
    summary |= {"mean_reward": earned, "recent_mean_reward": earned}
    summary["best_arm"]["estimate"] = best
    for found in summary["diagnostics"].values():
        found["identified"] = False
    assert ("may tell little" in told(summary)) == doubted


def test_a_surface_and_a_partial_index_are_told(summary):
    assert "surface" not in told(summary)
    summary["diagnostics"]["size"] |= {"surface": True, "explained_by_index": 0.4}
    for text in (told(summary), " ".join(summary_lines(summary))):
        assert "also uses a surface" in text
        assert "explains 40% of the variance of its reward and the whole prediction 90%" in text
    assert "Arm 'size' seems to pay more" in told(summary)


def test_a_chance_rises_in_its_tail_but_not_over_a_hump():
    grid, index = np.linspace(-1, 1, 21), np.r_[np.full(3, -0.9), np.linspace(0, 1, 97)]
    step = (grid > -0.5) * 1.0
    lower, upper = 0.9 * step * (grid < 0.5), 0.1 + 0.9 * step
    reward = (index > -0.5) * 1.0
    assert rises(LinkPlot("a", index, reward, grid, step, lower, upper))
    assert not rises(LinkPlot("a", index, reward, grid, step * (grid < 0.6), lower, upper))

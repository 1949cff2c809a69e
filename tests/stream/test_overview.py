"""The picture on TensorBoard's first screen."""

import pytest
import torch

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.stream.overview import clearest_drivers, largest_shares, overview_figure
from tests.kit import log_uniformly, normal


def taught(weights, **names):
    """Each arm's reward is linear in the features, with these weights."""
    weights = torch.tensor(weights, dtype=torch.float64)
    policy, x = KSiege(*weights.shape[::-1], seed=0, **names), normal(1500, weights.shape[1])
    log_uniformly(policy, x, x @ weights.T + 0.5 * normal(1500, 1, seed=1))
    return policy


def texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_the_drivers_are_the_true_ones_with_their_signs():
    policy = taught([[0, 0.6, -0.8, *[0] * 17], [0] * 19 + [1]], arm_names=["$a_$", "b"])
    drivers = clearest_drivers(policy)
    assert [each[:2] for each in drivers] == [("$a_$", "x2"), ("$a_$", "x1"), ("b", "x19")]
    assert [each.loading for each in drivers] == pytest.approx([-0.8, 0.6, 1], abs=0.05)
    figure = overview_figure(policy)
    figure.draw_without_rendering()
    assert {"$a_$: x2", "b: x19", "Clearest drivers", f"{policy.pulls[1] / 1500:.1%}"} <= set(
        texts(figure)
    )


def test_an_arm_with_many_drivers_leaves_room_for_the_others():
    drivers = clearest_drivers(taught([[3] * 8, [0] * 8, [0.2] * 8]))
    assert [each.arm for each in drivers] == ["arm0"] * 3 + ["arm2"] * 3


@pytest.mark.parametrize(
    "make", [lambda: taught([[0] * 20] * 2), lambda: KSiege(2, 2), lambda: KSiegeRanker(2)]
)
def test_where_nothing_is_clear_it_says_so(make):
    assert texts(overview_figure(make()))[-1] == "No feature is clear yet."


def test_a_direction_with_no_clear_loading_is_shown_as_unclear():
    policy = taught([[0.04] * 40, [0] * 40])
    drivers = clearest_drivers(policy)
    assert [each.arm for each in drivers] == ["arm0"] * 6
    assert all(each.lower < 0 < each.upper for each in drivers)
    assert "Largest, but not yet clear" in texts(overview_figure(policy))


def test_the_rarest_arms_share_a_line():
    shares = largest_shares(list("abcdefghijkl"), range(1, 13))
    assert (shares[0], shares[-1], len(shares)) == (("l", 12 / 78), ("3 others", 6 / 78), 10)

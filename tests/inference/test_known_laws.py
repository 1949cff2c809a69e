"""The parts of an interval, against textbook results."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from ksieb_torch import KSiege
from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.moments import Moments
from ksieb_torch.inference.confidence import Confidence
from ksieb_torch.inference.estimates import Estimates, difference
from ksieb_torch.inference.posterior import PosteriorErrors
from ksieb_torch.inference.quantiles import student
from ksieb_torch.inference.support import Support
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.hierarchy import HierarchicalFit, Prior, Standardisation
from tests.kit import log_uniformly, normal


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_students_quantile_is_two_sided(level):
    dof = np.array([1.0, 4.5, 30.0])
    assert student(level, torch.tensor(dof)).numpy() == pytest.approx(
        stats.t.interval(level, dof)[1]
    )


def test_a_difference_of_chances_is_newcombes():
    scale, sides = RewardScale(FAMILIES["binary"], 0.0, 1.0, 0.0, 1.0), []
    for logit, error in ((2.0, 0.8), (-3.0, 1.1)):
        value, loading, none, dof = torch.tensor([[logit], [error], [0], [math.inf]]).double()
        ends = stats.logistic.cdf([logit, *stats.norm.interval(0.9, logit, error)])
        sides.append((Estimates(value, loading[:, None], none, dof, scale), ends))
    (first, (p, p_low, p_high)), (second, (q, q_low, q_high)) = sides
    found = difference(first, second, 0.9, same_fit=False)
    assert found.lower.item() == pytest.approx(p - q - math.hypot(p - p_low, q_high - q))
    assert found.upper.item() == pytest.approx(p - q + math.hypot(p_high - p, q - q_low))


def test_all_the_memories_of_a_forgetful_policy_together_spend_its_error_rate():
    def error_spent(memory):
        """The mixture's likelihood ratio at the boundary is one over this."""
        z = stats.norm.isf((1 - Confidence(0.9, anytime=True).of_one_look(300, memory)) / 2)
        return stats.norm.pdf(z) / stats.norm.pdf(z, scale=math.sqrt(1 + 300 / 100))

    # The shares 1/(k(k + 1)) of the memories from the second to the 99th telescope.
    assert sum(map(error_spent, range(2, 100))) == pytest.approx(0.1 * (1 / 2 - 1 / 100))


def test_an_arm_with_more_noise_than_the_others_gets_its_own_least_squares_errors():
    x, points, ones = normal(2, 400, 2), normal(6, 2, seed=1), torch.ones(4).double()
    y = x[..., 0] + torch.tensor([[0.5], [3.0]]) * normal(2, 400, seed=2)
    rows, vague = as_row(x, y), Prior(1e4 * ones[:3], ones[:3], ones[0])
    parts = Design.linear(0 * ones[:2]), Standardisation(0 * ones, ones), vague, 0 * ones[:3]
    errors = PosteriorErrors(HierarchicalFit(*parts, rows.mT @ rows), FAMILIES["real"])
    at = as_row(points)[:, :-1]
    for arm, design in enumerate(rows[..., :-1]):
        noise = np.linalg.lstsq(design.numpy(), y[arm].numpy())[1].item() / (400 - 3)
        leverage = (at @ torch.linalg.inv(design.T @ design) * at).sum(1)
        # A quieter arm keeps the pooled noise, which is 1.
        variance = errors.at(arm, as_row(points).T).variance
        assert_close(variance, max(noise, 1) * leverage, rtol=1e-4, atol=0)


def test_overreach_is_in_standard_deviations_beyond_half_of_one():
    scale = torch.tensor([100.0, 0.01]).double()
    held, moments = normal(50, 2) * scale, Moments(0 * scale, scale, torch.eye(2).double())
    steps = torch.tensor([[0, 0], [0.4, 0], [2, 0], [0, 2], [3, 4]]).double()
    found = Support(moments, moments, held).overreach(held.amax(0) + steps * scale)
    assert found.tolist() == pytest.approx([0, 0, 1.5, 1.5, 4.5])


def test_heavy_tails_lower_the_degrees_of_freedom_as_they_do_a_sample_variances():
    """A variance from ``n`` rows varies as a χ² with ``2n / (kurtosis - 1)`` degrees does."""
    x, dofs, noises = normal(1500, 2), [], [normal(1500, 1, seed=1)]
    noises.append(noises[0] * normal(1500, 1, seed=2))
    for noise in noises:
        policy = KSiege(2, 2)
        arm = log_uniformly(policy, x, x + 0.3 * noise)
        dofs.append(policy._fit().link_estimates(0, x[:50]).dof.median().item())
    kurtosis = stats.kurtosis(noises[1][arm == 0, 0].numpy(), fisher=False)
    assert dofs[1] / dofs[0] == pytest.approx(2 / (kurtosis - 1), rel=0.3)

"""The difference of two arms' chances, against Newcombe's rule worked out here."""

import math

import pytest
import torch
from scipy.special import expit
from scipy.stats import norm

from ksieb_torch.functional.families import FAMILIES, RewardScale
from ksieb_torch.inference.estimates import Estimates, difference


def chance(logit, error):
    value, spread, dof = torch.tensor([[logit], [error], [1e9]], dtype=torch.float64)
    scale = RewardScale(FAMILIES["binary"], 0.0, 1.0, 0.0, 1.0)
    return Estimates(value, spread[:, None], 0 * value, dof, scale)


def test_each_side_joins_one_arms_fall_to_the_others_rise():
    z = norm.ppf(0.975)
    low, first, high = expit([-2 - 0.3 * z, -2, -2 + 0.3 * z])
    other_low, second, other_high = expit([-4 - 0.8 * z, -4, -4 + 0.8 * z])
    found = difference(chance(-2, 0.3), chance(-4, 0.8), 0.95, same_fit=False)
    down = math.hypot(first - low, other_high - second)
    up = math.hypot(high - first, second - other_low)
    assert float(found.lower) == pytest.approx(first - second - down, rel=1e-5)
    assert float(found.upper) == pytest.approx(first - second + up, rel=1e-5)

"""The bounds on features, and the weights that follow from them."""

import numpy as np
import torch
from torch.testing import assert_close

from ksieb_torch.history.winsoriser import Bounds, Winsoriser
from ksieb_torch.nn import ScoreFeaturizer
from tests.kit import normal


def test_widened_bounds_are_the_narrowest_about_the_new_centre_that_hold_both():
    old, new = (Bounds(normal(40, seed=seed), normal(40, seed=seed + 2).exp()) for seed in (0, 1))
    ends = torch.stack([one.centre + side * one.reach for one in (old, new) for side in (-1, 1)])
    widened = old.widened(new)
    assert_close(widened.centre, new.centre)
    assert_close(widened.excess(ends).amax(0), torch.ones_like(new.centre))


def test_rare_wild_values_do_not_add_up_from_one_look_to_the_next():
    winsoriser, x = Winsoriser(2), normal(100, 2)
    winsoriser.set(Bounds.of(x))
    for wild_rows in (10, 10, 10, 15, 0):
        rows = x.clone()
        rows[:wild_rows, 1] = 99999
        winsoriser.count_wild(rows)
        assert winsoriser.too_many_were_wild(100) == (wild_rows > 12)


def test_weighted_rows_give_numpys_weighted_moments():
    featurizer, x, weight = ScoreFeaturizer(3), 5 + normal(60, 3), normal(60, seed=1).sigmoid()
    for rows, weights in zip(x.split(25), weight.split(25), strict=True):
        featurizer.learn(rows, weights)
    assert_close(featurizer.count, weight.sum())
    assert_close(featurizer.mean.numpy(), np.average(x.numpy(), 0, weight.numpy()))
    covariance = np.cov(x.numpy().T, aweights=weight.numpy(), bias=True)
    assert_close(featurizer.covariance.numpy(), covariance)

import pytest
import torch
from scipy.stats import multivariate_normal, norm

from ksieb_torch.inference.quantiles import pointwise_level
from tests.kit import normal


@pytest.mark.parametrize(("points", "rank"), [(3, 7), (300, 4)])
def test_the_level_is_the_same_for_every_root_of_a_covariance(points, rank):
    root, own = normal(points, rank), normal(points, seed=1).abs() / 4
    rotation = torch.linalg.qr(normal(rank, rank, seed=2)).Q
    signs = torch.arange(rank) % 2 * 2 - 1
    expected = pointwise_level(0.9, root, own)
    for other in (root * signs, root @ rotation, torch.cat([0.6 * root, 0.8 * root], 1)):
        assert pointwise_level(0.9, other, own) == pytest.approx(expected, abs=1e-12)


def test_the_box_holds_the_stated_share_of_a_gaussian():
    root = normal(5, 2) * torch.tensor([[1.0], [1e-6], [1e6], [1], [1]])
    own = root.norm(dim=1) / 3
    covariance = root @ root.T + own.square().diag()
    deviation = covariance.diag().sqrt()
    law = multivariate_normal(cov=covariance / deviation / deviation[:, None], seed=0)
    z = norm.ppf((1 + pointwise_level(0.9, root, own)) / 2)
    assert law.cdf([z] * 5, lower_limit=[-z] * 5) == pytest.approx(0.9, abs=0.01)

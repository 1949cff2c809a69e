import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from sklearn.gaussian_process.kernels import RBF, Matern
from torch.testing import assert_close

from ksieb_torch.exploration.base import Scores, draw
from ksieb_torch.exploration.epsilon_greedy import EpsilonGreedy
from ksieb_torch.functional.cholesky import factorize_, rank_one_update
from ksieb_torch.functional.kernels import KERNELS, rbf
from ksieb_torch.functional.median import median_distance
from ksieb_torch.functional.sphere import angle_degrees, frame, in_frame, unit
from ksieb_torch.functional.stein import curvature, most_curved
from ksieb_torch.stack.search import FREE, fit_link, smooth_and_sharp
from tests.kit import normal


@given(size=st.integers(1, 12), n_rows=st.integers(1, 30), power=st.integers(-6, 6))
def test_rank_one_updates_equal_the_dense_solution(size, n_rows, power):
    rows, ridge = 10.0**power * normal(n_rows, size + 1), 100.0**power
    solver = factorize_(ridge * torch.eye(size + 1, dtype=torch.float64))[0]
    for row in rows:
        solver = rank_one_update(solver, row[:, None])

    features, y = rows[:, :-1], rows[:, -1]
    system = features.T @ features + ridge * torch.eye(size, dtype=torch.float64)
    assert_close(
        torch.linalg.inv(solver[:-1, :-1]),
        torch.linalg.cholesky(system),
        rtol=1e-9,
        atol=1e-9 * 10.0**power,
    )
    assert_close(-solver[-1, :-1], torch.linalg.solve(system, features.T @ y))


def test_an_indefinite_system_is_reported_not_raised():
    systems = torch.stack([torch.eye(3), -torch.eye(3)]).double()
    assert factorize_(systems)[1].tolist() == [True, False]


@pytest.mark.parametrize(
    ("name", "reference"),
    [("rbf", RBF()), ("matern32", Matern(nu=1.5)), ("matern52", Matern(nu=2.5))],
)
def test_kernels_equal_scikit_learns(name, reference):
    u = normal(9, 1)
    assert_close(KERNELS[name](u - u.T), torch.from_numpy(reference(u.numpy())))


@given(n_rows=st.integers(2, 300), decimals=st.integers(0, 6), seed=st.integers(0, 99))
def test_the_median_distance_is_exact_with_and_without_ties(n_rows, decimals, seed):
    u = (normal(n_rows, seed=seed) ** 3).round(decimals=decimals)
    distances = np.sort(pdist(u[:, None]))
    found = median_distance(u.sort().values).item()
    assert found == pytest.approx(distances[(len(distances) - 1) // 2])


def test_the_links_ridge_has_the_best_dense_marginal_likelihood():
    u = normal(80)
    y = (2 * u).sin() + 0.2 * normal(80, seed=1)
    features = smooth_and_sharp(rbf)[0].features(u[None])
    stacked = torch.cat([features, y[None]])
    fit = fit_link(stacked @ stacked.T, torch.eye(19).double(), 80, n_features=1)

    def evidence(ridge):
        covariance = torch.eye(80) + features[:-2].T @ features[:-2] / ridge
        covariance += features[-2:].T @ features[-2:] / FREE
        return -covariance.logdet() / 2 - 39 * (y @ torch.linalg.solve(covariance, y)).log()

    assert evidence(fit.ridge) > max(evidence(fit.ridge * 2), evidence(fit.ridge / 2))
    ridges = torch.cat([fit.ridge.expand(17), torch.full((2,), FREE)])
    dense = torch.linalg.solve(features @ features.T + torch.diag(ridges), features @ y)
    assert_close(fit.coefficients, dense)


def test_the_slope_map_differentiates_a_link():
    u = torch.linspace(-2, 2, 200, dtype=torch.float64)
    for basis in smooth_and_sharp(rbf):
        features = basis.features(basis.inverse_length_scale * u[None])
        link = torch.linalg.lstsq(features.T, u.sin()[:, None], rcond=1e-4, driver="gelsd").solution
        slope = basis.inverse_length_scale * (basis.slope_map @ link).T @ features
        assert_close(slope[0], u.cos(), rtol=0, atol=0.05)


@given(size=st.integers(1, 6), seed=st.integers(0, 99))
def test_columns_are_taken_into_a_frame_as_by_its_matrix(size, seed):
    direction, columns = unit(normal(size, seed=seed)), normal(size, 4, seed=seed + 1)
    assert_close(in_frame(direction, columns), frame(direction) @ columns)


def test_second_order_stein_finds_an_even_link():
    z, direction = normal(5, 4000), unit(normal(5, seed=1))
    found = most_curved(
        *curvature(z, torch.exp(-((direction @ z) ** 2)), torch.ones(4000).double())
    )
    assert angle_degrees(found, direction) < 6


@given(size=st.integers(1, 6), seed=st.integers(0, 99))
def test_a_frame_is_orthogonal_and_starts_with_its_direction(size, seed):
    direction = unit(normal(size, seed=seed))
    axes = frame(direction)
    assert_close(axes[0], direction)
    assert_close(axes @ axes.T, torch.eye(size, dtype=torch.float64))


@pytest.mark.parametrize(
    ("scores", "mask", "expected"),
    [
        ([0, 1, 0], None, [0.1, 0.8, 0.1]),
        ([1, 1, 0], None, [0.45, 0.45, 0.1]),
        ([0, 5, 1], [1, 0, 1], [0.2, 0, 0.8]),
        ([0, 5, 1], [1, 0, 0], [1, 0, 0]),
    ],
)
def test_the_epsilon_greedy_law(scores, mask, expected):
    scores, mask = (torch.tensor([v or [1, 1, 1]]).double() for v in (scores, mask))
    probs = EpsilonGreedy().probs(Scores.certain(scores), mask, 0.2, 0)
    assert probs[0].tolist() == pytest.approx(expected)


def test_the_extreme_uniforms_never_draw_an_impossible_arm():
    probs = torch.tensor([[0, 0.1, 0.2, 0.7 - 1e-16, 0]], dtype=torch.float64).expand(2, -1)
    uniforms = torch.tensor([[0.0], [1 - 2**-53]], dtype=torch.float64)
    assert draw(probs, uniforms).tolist() == [1, 3]

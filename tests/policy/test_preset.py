"""The preset against the paper's formulas, written out densely."""

from types import SimpleNamespace

import pytest
import torch
from scipy.stats import chi2, norm
from torch.testing import assert_close

from ksieb_torch import KSiege
from ksieb_torch.functional.kernels import rbf
from ksieb_torch.functional.sphere import unit
from ksieb_torch.inference import uniform_band
from tests.kit import build, normal, play, problem

T, WARM = 300, 20


def run(**options):
    x = normal(T, 3) @ (torch.eye(3) + 0.3).double()
    rewards = torch.stack([0.6 + 0.4 * x[:, 0].tanh(), 0.4 - 0.4 * x[:, 1].tanh()], 1)
    rewards += 0.1 * normal(T, 1, seed=1)
    policy = KSiege.paper(3, 2, seed=0, warm_start=WARM, **options)
    arm, propensity = play(policy, x, rewards)
    y = rewards[torch.arange(T), arm]
    return SimpleNamespace(policy=policy, x=x, arm=arm, y=y, propensity=propensity, **options)


def algorithm_2(data, a):
    x, alpha = data.x, 0.5
    scores = (
        data.score(x)
        if hasattr(data, "score")
        else (x - x.mean(0)) @ x.T.cov(correction=0).inverse()
    )
    w = (data.arm == a) / data.propensity.clamp(min=0.01)
    system = scores.T * w @ scores / T + 2e-3 * torch.eye(3).double()
    beta = system.inverse() @ (scores.T @ (w * data.y) / T)
    influence = T ** (alpha - 1) * (system.inverse() @ (scores.T * w * (data.y - scores @ beta)))
    b = beta / beta.norm()
    jacobian = (torch.eye(3) - torch.outer(b, b)) / beta.norm()
    return beta, jacobian @ influence @ influence.T @ jacobian.T / T ** (2 * alpha), w


def algorithm_3(data, a, points):
    """Exact kernel ridge on all t rows, and the covariance of its values at ``points``."""
    beta, _, w = algorithm_2(data, a)
    u, v = data.x @ beta, points @ beta
    bandwidth = torch.pdist(u[:, None]).median()
    gram, cross = (torch.exp(-(((s[:, None] - u) / bandwidth) ** 2) / 2) for s in (u, v))
    ridge = T**-0.05 * (T if getattr(data, "scale_ridge", True) else 1)
    smoother = torch.linalg.inv(w[:, None] * gram + ridge * torch.eye(T).double())
    dual = smoother @ (w * data.y)
    middle = w ** (2 if getattr(data, "square_weights", False) else 1) * (data.y - gram @ dual) ** 2
    middle[:WARM] = 0
    return cross @ dual, cross @ smoother * middle @ (cross @ smoother).T


@pytest.fixture(
    scope="module",
    params=[{}, {"scale_ridge": False, "square_weights": True}, {"score": torch.tanh}],
    ids=["as printed", "both options", "own score"],
)
def data(request):
    return run(**request.param)


@pytest.mark.parametrize("a", [0, 1])
def test_algorithm_2(data, a):
    beta, covariance, _ = algorithm_2(data, a)
    region = data.policy.index_interval(0.9)
    assert_close(region.estimate[a], unit(beta))
    assert_close(region.covariance[a], covariance)
    assert_close(region.upper[a], unit(beta) + norm.ppf(0.95) * covariance.diagonal().sqrt())
    verdicts = set()
    for other in unit(unit(beta) + 2 * covariance.trace().sqrt() * normal(40, 3)):
        gap = other - unit(beta)
        inside = bool(gap @ torch.linalg.pinv(covariance, rtol=1e-9) @ gap <= chi2.ppf(0.9, 2))
        assert region.contains(-other.expand(2, 3))[a] == inside
        verdicts.add(inside)
    assert verdicts == {True, False}


@pytest.mark.parametrize("a", [0, 1])
def test_algorithm_3_and_its_joint_version(data, a):
    points = data.x[:3]
    value, covariance = algorithm_3(data, a, points)
    band, region = data.policy.reward_interval(points), data.policy.reward_region(points)
    assert_close(band.estimate[:, a], value, rtol=0, atol=1e-4)
    half_width = norm.ppf(0.975) * covariance.diagonal().sqrt()
    assert_close((band.upper - band.estimate)[:, a], half_width, rtol=1e-3, atol=0)
    assert_close(region.covariance[a], covariance, rtol=1e-2, atol=1e-8)
    edge = torch.linalg.cholesky(covariance) @ unit(normal(3)) * chi2.ppf(0.95, 3) ** 0.5
    for stretch, inside in ((0.97, True), (1.03, False)):
        assert region.contains((value + stretch * edge)[:, None].expand(3, 2))[a] == inside


def test_the_nystrom_head_agrees_with_exact_kernel_ridge(data):
    last, points = int(data.arm[-1]), normal(50, 3, seed=5)
    assert_close(
        data.policy(points)[:, last], algorithm_3(data, last, points)[0], rtol=0, atol=1e-3
    )


def test_the_warm_start_and_epsilon_are_the_papers(data):
    assert data.arm[:WARM].tolist() == [0, 1] * (WARM // 2)
    assert data.propensity[:WARM].eq(1).all()
    epsilon = 0.15 * torch.arange(WARM + 1, T + 1).double() ** -0.4
    assert_close(torch.minimum(data.propensity, 1 - data.propensity)[WARM:], epsilon)


def test_only_the_pulled_arm_changes():
    policy, (x, rewards) = build("preset"), problem("preset", 40)
    play(policy, x, rewards)
    before = policy(x)
    policy.update(x[0], 1, 2.0, 0.5)
    assert (policy(x) != before).any(0).tolist() == [False, True, False]


@pytest.mark.parametrize("refresh", [50, lambda pulls: 2 * pulls])
@pytest.mark.parametrize("batch_size", [1, 8])
def test_between_refreshes_the_head_is_exact_in_its_fixed_basis(refresh, batch_size):
    policy = build("preset", refresh=refresh)
    play(policy, *problem("preset", 120), batch_size)
    state = {key.rpartition(".")[2]: value for key, value in policy.state_dict().items()}
    for a in range(3):
        x, y, w = policy.held_rows(a)
        features = state["nystrom"][a] @ rbf(x @ state["index"][a] - state["landmarks"][a])
        system = features * w @ features.T + torch.diag(state["ridge"][a, :-1])
        assert_close(policy(x)[:, a], torch.linalg.solve(system, features @ (w * y)) @ features)


def test_a_zero_ridge_does_not_make_every_choice_arm_0():
    x, rewards = problem("preset", 150)
    policy = build("preset", warm_start=3, index_ridge=0, ridge_power=10, scale_ridge=False)
    arm = play(policy, x[:, [0, 1, 1]], rewards)[0]
    assert policy(x).isfinite().all()
    assert (arm[50:] != 0).double().mean() > 0.25


def test_the_uniform_band(data):
    r_t = sum(1 / (0.15 * t**-0.4) for t in range(1, T + 1)) / T**2
    assert data.policy.diagnostics()[0].r_t == pytest.approx(r_t)
    band = uniform_band(data.policy(data.x[:2]), r_t, 0.95, constant=0.5)
    length = 4 * 2**0.5 * 0.5 * (2 * r_t / 0.05) ** 0.25
    assert_close(band.upper - band.lower, torch.full((2, 2), length, dtype=torch.float64))

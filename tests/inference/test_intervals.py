import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.sphere import unit
from ksieb_torch.inference.quantiles import hotelling, pointwise_level
from tests.kit import holds, log_uniformly, normal, play, problem, trained


def logged(x, means, noise=0.1, seed=0, **options):
    policy = KSiege(x.shape[1], means.shape[1], seed=seed, **options)
    log_uniformly(policy, x, means + noise * normal(len(x), 1, seed=seed + 500), seed=seed)
    return policy


def test_sets_from_adaptive_runs_cover_at_their_level():
    """At 80%, forty runs are enough to catch intervals that are too wide as well."""
    results = []
    for seed in range(40):
        x, directions = normal(520, 3, seed=seed), unit(normal(2, 3, seed=100 + seed))
        means, u = (x @ directions.T).tanh(), torch.tensor([-0.5, 0.5]).double()
        policy = KSiege(3, 2, seed=seed)
        play(policy, x[:500], (means + 0.2 * normal(520, 1, seed=200 + seed))[:500], 50)
        region, x, means = policy.index_interval(0.8), x[500:], means[500:]
        covered = {
            "index": region.contains(directions),
            "loadings": holds(region, directions),
            "rewards": holds(policy.reward_interval(x, 0.8), means),
            "link": holds(policy.link_interval(u, 0.8), u.tanh()[:, None]),
            "gap": holds(policy.difference_interval(x, 0, 1, 0.8), means[:, 0] - means[:, 1]),
            "joint": policy.reward_region(x[:5], 0.8).contains(means[:5]),
        }
        results.append([float(value.double().mean()) for value in covered.values()])
    for name, coverage in zip(covered, np.mean(results, axis=0), strict=True):
        assert 0.7 < coverage < 0.93, name


def test_the_sandwich_equals_its_dense_formula():
    policy, x = trained("default", 600), normal(5, 3, seed=9)
    curve, origin = policy._fit().curves[0], policy._fit().stack.scale.origin

    def features(x):
        return curve.anchor.regressors(as_row(x).T).T

    own, y, w = policy.held_rows(0)
    j, y, ridge = features(own), y - origin, torch.diag(curve.ridge)
    damped = torch.linalg.inv(j.T * w @ j + ridge)
    ridge[-2:] /= 3
    bread = torch.linalg.inv(j.T * w @ j + ridge)
    residual, leverage = y - j @ damped @ j.T @ (w * y), w * (j @ damped * j).sum(1)
    noise = w @ residual**2 / (len(y) - w @ (j @ bread * j).sum(1))
    meat = j.T * (w * residual / (1 - leverage)) ** 2 @ j + noise * ridge
    expected = features(x) @ bread @ meat @ bread @ features(x).T
    extra = policy.reward_region(x).covariance[0] - expected
    assert_close(extra - extra.diag().diag(), torch.zeros(5, 5).double(), rtol=0, atol=1e-8)
    assert (extra.diag() / expected.diag()).clamp(0, 0.3).equal(extra.diag() / expected.diag())


def test_a_straight_link_gives_about_the_least_squares_intervals():
    """In a typical run. About one in four takes some noise for a bend, and is wider."""
    widths, variances = [], []
    for seed in range(15):
        x = normal(4000, 4, seed=seed)
        policy = logged(x, x[:, :2], noise=1.0, seed=seed)
        n_rows = len(policy.held_rows(0)[0])
        band = policy.reward_interval(x[:200])
        ols = 1.96 * ((1 + x[:200].square().sum(1)) / n_rows).sqrt()
        widths.append(((band.upper - band.estimate)[:, 0] / ols).median())
        variances.append(policy.index_interval().covariance[0].diagonal()[1:] * n_rows)
    assert torch.stack(widths).median() == pytest.approx(1.05, abs=0.12)
    typical = torch.stack(variances).median(0).values
    assert_close(typical, torch.ones(3).double(), rtol=0.25, atol=0)


def test_loadings_are_in_the_features_own_units_or_standardised():
    z, scale = normal(3000, 3), torch.tensor([1.0, 10.0, 0.5]).double()
    directions = unit(torch.tensor([[1.0, 1.0, 0.0], [0.0, -1.0, 1.0]]).double())
    policy = logged(z * scale + 50, (z @ directions.T).tanh())
    for standardized, truth in ((True, directions), (False, unit(directions / scale))):
        region = policy.index_interval(0.999, standardized)
        assert_close(region.estimate, truth, rtol=0, atol=0.03)
        assert holds(region, truth).all()
        assert region.contains(-3 * truth).all()
        assert not region.contains(truth + 0.1).any()
        assert_close(region.covariance @ region.estimate[..., None], torch.zeros(2, 3, 1).double())

    x = z[:50] * scale + 50
    for standardized, rows in ((False, x), (True, z[:50])):
        u = rows @ policy.index_interval(standardized=standardized).estimate.T
        link = policy.link_interval(u, standardized=standardized).estimate
        assert_close(link, (z[:50] @ directions.T).tanh(), rtol=0, atol=0.07)


def test_a_loading_of_exactly_one_is_covered():
    x = normal(1500, 12)
    region = logged(x, x[:, :2].tanh(), noise=0.3).index_interval()
    assert region.upper[[0, 1], [0, 1]].tolist() == [1, 1]
    assert region.lower[[0, 1], [0, 1]].min() > 0.95


def test_constant_and_duplicated_columns():
    z = normal(1000, 2)
    policy = logged(torch.cat([z, z[:, :1], z[:, :1] ** 0], 1), z.tanh())
    region = policy.index_interval()
    assert region.estimate[0].tolist() == pytest.approx([0.707, 0, 0.707, 0], abs=0.03)
    assert (region.lower[0, 3], region.upper[0, 3]) == (-1, 1)
    assert region.contains([[1, 0, 0, 5], [0, 1, 0, 0]]).all()
    assert "cannot tell their loadings apart" in policy.diagnostics()[0].warnings[0]


@pytest.mark.parametrize("n_features", [2, 30])
def test_pure_noise_is_not_identified_and_signal_is(n_features):
    identified = []
    for seed in range(20):
        x = normal(800, n_features, seed=seed)
        means = torch.stack([0 * x[:, 0], x[:, 0].tanh()], 1)
        identified.append(logged(x, means, noise=0.5, seed=seed).index_interval().identified)
    noise, signal = torch.stack(identified).double().mean(0)
    assert noise <= 0.1
    assert signal == 1


def test_a_few_random_clicks_among_many_features_show_no_direction():
    policy, x = KSiege(57, 16), normal(24_000, 57)
    log_uniformly(policy, x, (normal(24_000, 16, seed=1) > 2.33).double())
    assert not policy.index_interval().identified.any()


def test_a_handful_of_clicks_gives_no_narrow_guess():
    x, reward = normal(3000, 4), torch.zeros(3000, 2)
    reward[[10, 700, 1500, 2100, 2500], 0] = 1
    policy = logged(x, reward, noise=0)
    band = policy.reward_interval(x[:100])
    assert not policy.index_interval().identified.any()
    assert holds(band, 5 / 3000)[:, 0].double().mean() > 0.9
    assert ((band.lower >= 0) & (band.upper <= 1)).all()


def test_the_ranker_shares_errors_between_candidates():
    ranker, x = trained("ranker", 600), problem("ranker", 5, seed=3)[0]
    x[:, 1] = x[:, 0] + 0.01
    gap, band = ranker.difference_interval(x, 0, 1), ranker.reward_interval(x)
    assert isinstance(ranker, KSiegeRanker)
    assert ((gap.upper - gap.lower) < 0.1 * (band.upper - band.lower)[:, 0]).all()


def test_quantiles_match_their_laws():
    assert hotelling(0.95, 3, 1e12) == pytest.approx(stats.chi2.ppf(0.95, 3), rel=1e-4)
    assert hotelling(0.95, 1, 7) == pytest.approx(stats.t.ppf(0.975, 7) ** 2)
    assert hotelling(0.95, 5, 3) == np.inf
    apart, none = torch.eye(10).double(), torch.zeros(10).double()
    assert pointwise_level(0.9, apart, none) == pytest.approx(0.9**0.1, abs=0.002)
    assert pointwise_level(0.9, apart[:, :1] ** 0, none) == pytest.approx(0.9, abs=0.01)


def test_diagnostics_equal_their_definitions():
    policy, (x, rewards) = KSiege(3, 3, seed=0, epsilon=0.3), problem("default", 400)
    arm, propensity = play(policy, x, rewards, 20)
    for a, found in enumerate(policy.diagnostics()):
        weight = propensity[arm == a].clamp(min=0.1) ** -0.5
        assert found.pulls == len(weight)
        assert found.effective_sample_size == pytest.approx(
            weight.sum() ** 2 / weight.square().sum()
        )
        assert found.max_weight == pytest.approx(weight.max())
        assert found.min_eigenvalue == pytest.approx(
            torch.linalg.eigvalsh(x[arm == a].T.corrcoef())[0]
        )
        assert found.r_t == pytest.approx(400 / 0.15 / 400**2)
        assert found.r_tilde_t == pytest.approx((propensity[arm == a] ** -2).sum() / 400**2)
        assert found.warnings == ()


@pytest.mark.parametrize(("power", "inside"), [(0.05, False), (0.28, True), (0.6, False)])
def test_the_ridge_window(power, inside):
    policy = KSiege.paper(3, 3, ridge_power=power)
    log_uniformly(policy, *problem("preset", 3000))
    assert policy.diagnostics()[0].ridge_in_window == inside


def test_a_reward_with_two_directions_is_warned_of():
    x = normal(1200, 4)
    means = torch.stack([x[:, 0] + x[:, 1] ** 2, x[:, 0].tanh()], 1)
    wrong, right = logged(x, means, noise=0.3).diagnostics()
    assert "fits its reward badly" in wrong.warnings[0]
    assert right.warnings == ()


@pytest.mark.parametrize("build", [KSiege, KSiege.paper])
def test_many_features_alone_raise_no_alarm_of_misfit(build):
    x, policy = normal(1000, 80), build(80, 2)
    log_uniformly(policy, x, x[:, :2].tanh() + 0.1 * normal(1000, 1, seed=1))
    assert max(arm.misfit for arm in policy.diagnostics()) < 4

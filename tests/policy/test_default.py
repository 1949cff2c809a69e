import subprocess
import sys

import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.sphere import angle_degrees, unit
from tests.kit import assert_same_state, build, log_uniformly, normal, play, problem, trained


def state_bytes(policy):
    return sum(tensor.nbytes for tensor in policy.state_dict().values())


@pytest.mark.parametrize("kind", ["default", "ranker"])
@pytest.mark.parametrize(
    ("batch_size", "clicks", "options"),
    [(1, False, {}), (25, False, {"held_rows": 80}), (5, True, {"half_life": 100})],
)
def test_units_change_no_decision(kind, batch_size, clicks, options):
    x, rewards = problem(kind, 500)
    rewards = (rewards > 0.9).double() if clicks else rewards
    other_x = x * torch.tensor([1e-4, 3.0, 1e5]) + torch.tensor([0.5, -1e4, 7e6])
    plain = play(build(kind, **options), x, rewards, batch_size)
    assert_close(play(build(kind, **options), other_x, 250 * rewards - 1e4, batch_size), plain)


@pytest.mark.parametrize("batch_size", [1, 3, 50])
def test_incremental_state_equals_the_dense_formulas(batch_size):
    policy, (x, rewards) = build("default", epsilon=0.2), problem("default", 333)
    arm, propensity = play(policy, x, rewards, batch_size)
    fit, prior = policy._fit(), policy.state_dict()["_model.stack.line.prior"]
    for a, curve in enumerate(fit.curves):
        own, y = x[arm == a], rewards[arm == a, a] - fit.stack.scale.origin
        rows = as_row(own - fit.line.design.centre, y)
        assert_close(fit.line.gram[a], rows.T @ rows)
        system = rows.T @ rows + prior
        line = torch.linalg.solve(system[:-1, :-1], system[:-1, -1])
        assert_close(fit.stack.coefficients[a], line)

        features = curve.anchor.regressors(as_row(own).T)
        weighted = features * propensity[arm == a].clamp(min=0.1) ** -0.5
        system = weighted @ features.T + torch.diag(curve.ridge)
        dense = torch.linalg.solve(system, weighted @ y) @ features
        blend = torch.lerp(rows[:, :-1] @ line, dense, fit.stack.curve_weight[a])
        assert_close(policy(own)[:, a] - fit.stack.scale.origin, blend)


@pytest.mark.parametrize("kernel", ["rbf", "matern32", "matern52"])
@pytest.mark.parametrize(
    "link", [torch.tanh, lambda u: torch.exp(-(u**2)), lambda u: (2 * u).sin()]
)
def test_one_large_log_teaches_index_and_link_under_correlated_features(kernel, link):
    mixing = torch.linalg.cholesky(0.7 ** (torch.arange(5.0) - torch.arange(5.0)[:, None]).abs())
    x, directions = normal(3000, 5) @ mixing.T.double(), unit(normal(2, 5, seed=1))
    means = link(x @ directions.T)
    policy = KSiege(5, 2, kernel=kernel)
    log_uniformly(policy, x, means + 0.1 * normal(3000, 1, seed=2))
    assert angle_degrees(policy.index_interval().estimate, directions).max() < 3
    assert (policy(x) - means).square().mean().sqrt() < 0.03


def test_a_users_score_is_a_start_for_each_refit():
    calls = []
    policy = trained("default", score=lambda x: calls.append(len(x)) or x)
    assert len(calls) > 10
    assert angle_degrees(policy.index_interval().estimate, torch.eye(3).double()).max() < 10


@pytest.mark.parametrize("kind", ["default", "preset"])
def test_a_score_may_use_autograd(kind):
    def score(x):
        return torch.autograd.grad(x.requires_grad_().square().sum() / 2, x)[0]

    policies = [trained(kind, 60, score=one) for one in (score, lambda x: x)]
    assert_close(*(policy.index_interval().estimate for policy in policies))


def test_a_refit_keeps_to_one_thread_and_binds_no_other():
    program = """
import torch
from concurrent.futures import ThreadPoolExecutor
from ksieb_torch import KSiege

def score(x):
    with ThreadPoolExecutor() as pool:
        seen.add((torch.get_num_threads(), pool.submit(torch.get_num_threads).result()))
    return x

torch.set_num_threads(2)
seen, x = set(), torch.randn(50, 2)
KSiege.paper(2, 2, score=score).update(x, torch.arange(50) % 2, x[:, 0])
print(seen, torch.get_num_threads())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "{(1, 2)} 2\n"


def test_a_failing_score_leaves_the_state():
    policy = build("default", score=torch.log)
    before = policy.state_dict()
    with pytest.raises(ValueError, match=r"score\(x\)"):
        log_uniformly(policy, *problem("default", 60))
    assert_same_state(policy.state_dict(), before)


def test_memory_is_flat_while_a_long_stream_keeps_improving():
    policy, directions = KSiege(4, 2, held_rows=256), unit(normal(2, 4, seed=1))
    sizes, errors, widths = [], [], []
    for seed, n_rows in enumerate((2000, 120_000)):
        x = normal(n_rows, 4, seed=10 + seed)
        means = (x @ directions.T).tanh()
        log_uniformly(policy, x, means + normal(n_rows, 1, seed=20 + seed), 1000)
        band = policy.reward_interval(x[:500])
        sizes.append(state_bytes(policy))
        errors.append((band.estimate - means[:500]).square().mean())
        widths.append((band.upper - band.lower).mean())
    assert sizes[0] == sizes[1]
    assert errors[1] < errors[0] / 15
    assert widths[1] < widths[0] / 5
    assert ((band.lower < means[:500]) & (means[:500] < band.upper)).double().mean() > 0.85


def test_arms_with_few_rows_hold_little():
    policy = KSiege(3, 200)
    empty = state_bytes(policy)
    policy.update(normal(200, 3), torch.arange(200), normal(200), torch.ones(200))
    assert state_bytes(policy) - empty < 0.02 * 200 * 4096 * 8 * 5


def test_forgetting_recovers_from_a_change_where_the_default_does_not():
    (x, before), regrets = problem("default", 3000), {}
    rewards = torch.cat([before[:2400], before[2400:].roll(1, 1)])
    for half_life in (None, 100):
        policy = build("default", half_life=half_life)
        arm = play(policy, x, rewards, 20)[0]
        regrets[half_life] = (rewards.amax(1) - rewards[torch.arange(3000), arm])[-150:].mean()
    assert regrets[100] < 0.1 < 0.25 < regrets[None]
    assert (
        angle_degrees(policy.index_interval().estimate, torch.eye(3).double().roll(1, 0)).max() < 15
    )


def test_forgetting_weighs_rows_by_age_in_estimates_and_intervals():
    (x, rewards), policy, keeper = (
        problem("default", 4000),
        build("default", half_life=400),
        build("default"),
    )
    arm = log_uniformly(policy, x, rewards)
    log_uniformly(keeper, x, rewards)
    weight = policy.held_rows(0)[2]
    age = 4000 - torch.arange(4000)[arm == 0]
    assert_close(weight / 3**0.5, 0.5 ** (age / 400).double(), rtol=0.09, atol=0)
    short, long = (p.reward_interval(x[:50]) for p in (policy, keeper))
    # Exponential weights leave 2 / ln 2 half-lives of effective rows.
    ratio = ((short.upper - short.lower) / (long.upper - long.lower)).median()
    assert ratio == pytest.approx((4000 / (2.885 * 400)) ** 0.5, rel=0.25)


def test_an_arm_that_is_wholly_forgotten_is_unknown_again():
    policy, (x, rewards) = trained("default", half_life=8), problem("default", 200)
    policy.update(x, torch.zeros(200), rewards[:, 0], torch.ones(200))
    assert policy.reward_interval(x[:2]).upper[:, 1:].isposinf().all()
    assert play(policy, x[:50], rewards[:50])[1].gt(0).all()
    assert policy(x[:2]).isfinite().all()


@pytest.mark.parametrize("kind", ["default", "preset"])
def test_an_added_arm_is_tried_soon_and_the_others_keep_their_state(kind):
    policy, (x, rewards) = trained(kind, 600), problem(kind, 300, seed=1)
    before = policy(x)
    assert policy.add_arm("new") == 3
    assert_close(policy(x)[:, :3], before, rtol=0, atol=1e-12)
    arm = play(policy, x, torch.cat([rewards, rewards.amax(1, True) + 1], 1))[0]
    assert (arm[:10] == 3).any()
    assert kind == "preset" or (arm[-100:] == 3).double().mean() > 0.9


def test_a_retired_arm_is_never_chosen_but_takes_late_rewards():
    policy, x = trained("default"), problem("default", 100)[0]
    pulls = policy.pulls
    policy.retire_arm(1)
    assert policy.act(x).probs[:, 1].eq(0).all()
    policy.update(x[0], 1, 0.5, 0.5)
    assert (policy.pulls - pulls).tolist() == [0, 1, 0]
    with pytest.raises(ValueError, match="no arm available in row 0"):
        policy.act(x, [False, True, False])
    policy.retire_arm("arm0")
    with pytest.raises(ValueError, match="last one"):
        policy.retire_arm(2)
    with pytest.raises(ValueError, match="'arm0' is there 2 times"):
        policy.add_arm("arm0")
    assert policy.n_arms == 3


@pytest.mark.usefixtures("on_tensors")
@pytest.mark.parametrize("routine", ["cholesky_ex", "eigh"])
def test_a_failed_factorisation_loses_nothing(routine, monkeypatch):
    policy, reference = trained("default"), trained("default")
    (x, rewards), real, failures = problem("default", 900, seed=1), torch.linalg.cholesky_ex, []

    def failing(matrix):
        """Two attempts in three fail, in block updates and refits alike."""
        failures.append(matrix)
        if routine == "eigh":
            raise torch.linalg.LinAlgError("did not converge")
        factor, info = real(matrix)
        return (factor * torch.nan, info + 1) if len(failures) % 3 else (factor, info)

    with monkeypatch.context() as patch:
        patch.setattr(torch.linalg, routine, failing)
        log_uniformly(policy, x[:90], rewards[:90], 30)
    assert len(failures) >= (1 if routine == "eigh" else 3)
    assert (policy(x) - rewards).std() < 0.2
    log_uniformly(reference, x[:90], rewards[:90], 30)
    for each in (policy, reference):
        log_uniformly(each, x[90:], rewards[90:], 90)
    assert_close(policy._fit().line.gram, reference._fit().line.gram)
    assert_close(policy(x), reference(x), rtol=0, atol=0.05)


def test_the_ranker_scores_new_items_among_ten_thousand():
    ranker, direction = KSiegeRanker(8, seed=0), unit(normal(8))
    x = normal(600, 20, 8, seed=1)
    play(ranker, x, (x @ direction).sigmoid() + 0.05 * normal(600, 1), 20)
    catalogue = normal(10, 10_000, 8, seed=2)
    quality = catalogue @ direction
    chosen = quality.gather(1, ranker.probs(catalogue).argmax(1, keepdim=True))
    assert (quality > chosen).double().mean() < 0.01
    gap = ranker.difference_interval(catalogue[:, [0, 0]], 0, 1)
    assert gap.estimate.eq(0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_features": 0}, "n_features"),
        ({"n_arms": 1}, "n_arms"),
        ({"n_arms": 2.5}, "n_arms"),
        ({"epsilon": 2}, "epsilon"),
        ({"kernel": "cubic"}, "kernel must be one of rbf"),
        ({"reward": "counts"}, "reward must be one of auto, real, binary"),
        ({"explorer": "thompson"}, "explorer must be one of auto, epsilon_greedy"),
        ({"half_life": 0}, "half_life"),
        ({"held_rows": 3}, "held_rows"),
        ({"weight_power": float("nan")}, "weight_power"),
        ({"seed": -1}, "seed"),
        ({"arm_names": ["a"]}, "arm_names"),
        ({"n_features": 100_000, "n_arms": 1000}, "needs about .* GiB"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        KSiege(**{"n_features": 2, "n_arms": 2} | options)


def test_the_policy_loads_no_heavy_library():
    code = (
        "import sys, ksieb_torch as k; [getattr(k, n) for n in k.__all__ if n != 'compare_arms']; "
        "k.KSiege(2, 2).act([0, 0]); print(*sys.modules)"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    heavy = {"lightning", "matplotlib", "pandas", "pyarrow", "tensorboard"}
    assert "torch" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())


@pytest.mark.parametrize("seed", range(3))
def test_rare_clicks_beat_a_linear_fit_though_the_held_rows_show_little(seed):
    x, direction = normal(250_000, 8, seed=seed), unit(normal(8, seed=seed + 10))
    rates = (0.7 * x @ direction - 4.85).sigmoid()
    clicks = rates.bernoulli(generator=torch.Generator().manual_seed(seed + 20))
    policy, ones = KSiege(8, 2), torch.ones(250_000)
    policy.update(x, 0 * ones, clicks, ones)
    design = torch.cat([ones[:, None], x], 1)
    line = design @ torch.linalg.lstsq(design, clicks).solution
    error = (policy(x[:9000])[:, 0] - rates[:9000]).square().mean()
    assert error < 0.6 * (line - rates).square().mean()
    assert angle_degrees(policy.index_interval().estimate[0], direction) < 12


def test_forgetting_reaches_every_sum():
    """Rows of one arm alone pass, so all that the others know must fade by the same factor."""
    # The meat is kept running only once rows are let go.
    policy, (x, rewards) = build("default", half_life=800, held_rows=256), problem("default", 1300)
    log_uniformly(policy, x[:1200], rewards[:1200])
    before = policy.state_dict()
    policy.update(x[1200:], torch.zeros(100), rewards[1200:, 0], torch.ones(100))
    after, kept = policy.state_dict(), 0.5 ** (1 / 8)
    once = "stack.line.gram", "stack.curves.gram", "stack.stacking.sums", "history.rewards.sums"
    powers = dict.fromkeys([*once, "history.mass"], 1) | {"stack.curves.meat": 2}
    powers["history.weights.sums"] = torch.tensor([1.0, 2, 0, 1, 1]).double()
    for name, power in powers.items():
        assert before[f"_model.{name}"][1:].any()
        assert_close(after[f"_model.{name}"][1:], before[f"_model.{name}"][1:] * kept**power)
    counts = [state["_model.history.features.featurizer.sums"][0, 0] for state in (before, after)]
    assert_close(counts[1], (counts[0] + 100) * kept)


def test_an_arm_that_has_never_won_is_not_written_off_because_the_first_click_came_late():
    arm, rates = torch.arange(800) % 4, []
    for first in (0, 100):
        policy, clicks = KSiege(1, 4), torch.zeros(800)
        clicks[first + torch.arange(0, 700, 29)] = 1.0
        for rows in torch.arange(800).split(100):
            policy.update(torch.ones(100, 1), arm[rows], (clicks * (arm < 3))[rows])
        rates.append(policy([1.0])[3])
    assert_close(*rates, rtol=0.03, atol=0)


def test_a_new_arms_bonus_is_small_where_the_arms_have_proved_alike():
    bonuses, x, arm = [], normal(20_000, 2), torch.arange(20_000) % 20
    for spread in (0.0, 1.5):
        rates = (spread * normal(20, seed=1) - 1).sigmoid()[arm]
        policy = KSiege(2, 20)
        policy.update(x, arm, rates.bernoulli(generator=torch.Generator().manual_seed(0)))
        policy.add_arm()
        hoped = policy._model.scorer().scores(0 * x[:1]).ucb
        bonuses.append(hoped[0, -1].logit() - policy(0 * x[0])[-1].logit())
    assert 0 < bonuses[0] < bonuses[1] - 0.5

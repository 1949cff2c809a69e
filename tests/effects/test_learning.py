"""What the effects learn, against independent truths, on kernels and on tensors."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.effects.filtering import filter_rows
from ksieb_torch.effects.variances import expected_variance, likeliest_variances
from ksieb_torch.functional.hashing import mix
from tests.effects.kit import K, build, part, play, shop
from tests.kit import holds, normal


def test_the_hash_is_splitmix64s():
    def reference(z):
        z ^= 0x9E3779B97F4A7C15
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        return z ^ z >> 31

    numbers = [0, 1, -1, 2**63 - 1, -(2**63), 123456789]
    assert [z % 2**64 for z in mix(torch.tensor(numbers)).tolist()] == [
        reference(z % 2**64) for z in numbers
    ]


@pytest.mark.parametrize("inflation", [1.0, 50.0])
def test_one_real_row_gives_each_weight_its_exact_marginal_posterior(inflation):
    z, prior = np.array([1.0, -2.0, 0.5]), np.array([[0, 0.3], [0.7, 0.1], [0, 2.0]])
    stack_mean, stack_variance, y, weight = 0.4, 0.2, 3.0, 2.5
    evidence = np.zeros((3, 2))
    row = np.array([[stack_mean, stack_variance, y, weight, 1.0]])
    filter_rows(evidence, np.arange(3)[None], z[None], prior, row, False, inflation, np.zeros(3))

    noise = 1 / weight + stack_variance
    covariance = np.linalg.inv(np.diag(1 / prior[:, 1]) + np.outer(z, z) / noise)
    mean = covariance @ (prior[:, 0] / prior[:, 1] + z * (y - stack_mean) / noise)
    precision, pull = evidence.T / inflation
    variance = 1 / (1 / prior[:, 1] + precision)
    assert_close(variance, covariance.diagonal().copy())
    assert_close(variance * (pull + prior[:, 0] / prior[:, 1]), mean)


def test_a_terms_variance_is_the_likeliest_even_where_each_id_tells_little():
    precision = normal(4000, seed=1).exp() / 5
    pull = precision * (0.4 + 1 / precision).sqrt() * normal(4000)

    def cost(tau):
        seen = tau + 1 / precision
        return float((seen.log() + (pull / precision) ** 2 / seen).sum() + np.log(tau) + 0.1 / tau)

    best = minimize_scalar(cost, bounds=(0.01, 5)).x
    found = guess = precision.new_tensor([0.1])
    for _ in range(3):
        found = likeliest_variances(torch.zeros(4000).long(), precision, pull**2, found, guess)
    assert found.item() == pytest.approx(best, rel=1e-3)
    assert expected_variance(precision, pull**2, 0.1).item() == pytest.approx(best, rel=0.02)


@pytest.mark.parametrize(
    ("kind", "binary", "k", "options"),
    [
        ("ranker", True, 0, {}),
        ("ranker", False, 2, {"half_life": 300, "held_rows": 100}),
        ("ranker", True, 2, {"max_ids": 8, "explorer": "squarecb"}),
        ("arms", False, 0, {"max_ids": 8}),
        ("arms with columns", True, 0, {"half_life": 300}),
    ],
)
def test_kernels_and_tensors_agree(kind, binary, k, options):
    def played():
        policy = build(kind, **options)
        x, _, rewards = shop(420, binary=binary)
        decisions = play(policy, x, rewards, [0] * 6 + [1, 9, 70], k)
        state = {name: one for name, one in policy.state_dict().items() if "table" not in name}
        return decisions, policy(x), policy.actor().probs(x), state

    found = played()
    with patch("ksieb_torch.backend.kernel_backend", return_value=None):
        assert_close(found, played(), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("k", [0, 3])
def test_predictions_and_their_intervals_hold_the_truth(binary, k):
    ranker = build(epsilon=0.3)
    x, means, rewards = shop(4000, binary=binary)
    play(ranker, x, rewards, (250,), k)
    band = ranker.reward_interval(part(x, slice(300)))
    truth = torch.tensor(means[:300])
    assert_close(band.estimate, ranker(part(x, slice(300))))
    assert (band.estimate - truth).std() < 0.3 * truth.std()
    assert holds(band, truth).double().mean() > 0.9
    assert (band.upper - band.lower).median() < 1.5 * truth.std()
    gap = ranker.difference_interval(part(x, slice(300)), 0, 1)
    assert holds(gap, truth[:, 0] - truth[:, 1]).double().mean() > 0.9


def test_a_position_that_is_seen_less_does_not_count_against_its_items():
    random = np.random.default_rng(0)
    ranker = KSiegeRanker(candidates={"item": "id"}, seed=0)
    for _ in range(30):
        item = random.permuted(np.tile(np.arange(6), (300, 1)), axis=1)[:, :2]
        item = np.where(random.random((300, 1)) < 0.7, np.sort(item, 1), item)
        clicked = random.random((300, 2)) < (0.2 + 0.1 * item) * [1, 0.4]
        ranker.update({"item": item}, np.tile([0, 1], (300, 1)), clicked)
    assert ranker({"item": range(6)}).tolist() == pytest.approx(0.2 + 0.1 * np.arange(6), abs=0.07)


@pytest.mark.parametrize("binary", [False, True])
def test_effects_intervals_cover_and_follow_the_level(binary):
    random = np.random.default_rng(0)
    effect, keenness = random.normal(0, 0.6, (2, 300))
    ranker = KSiegeRanker(context={"user": "id"}, candidates={"item": "id"}, seed=0)
    user, item = random.integers(3, size=15_000), random.integers(300, size=15_000)
    fitted = keenness[user] + effect[item] - 1
    reward = random.random(15_000) < expit(fitted) if binary else 5 * random.normal(fitted)
    ranker.update({"user": user, "item": item[:, None]}, 0 * user, reward)
    truth = torch.tensor(effect - effect.mean()) * (1 if binary else 5)
    for level in (0.5, 0.95):
        covered = holds(ranker.effect_interval("item", range(300), level), truth).double().mean()
        assert covered == pytest.approx(level, abs=0.08 if level == 0.5 else 0.04)
    new = ranker.effect_interval("item", "never seen")
    assert (new.estimate.item(), new.upper.item()) == pytest.approx(
        (0, 1.96 * truth.std().item()), rel=0.2
    )


def test_each_user_is_crossed_with_the_candidates_numbers_and_each_country_with_the_arms():
    random = np.random.default_rng(0)
    ranker = KSiegeRanker(context={"user": "id"}, candidates={"price": "number"}, seed=0)
    policy = KSiege(context={"user": "id"}, n_arms=2, seed=0)
    user, price = random.integers(10, size=4000), random.normal(50, 10, (4000, 1))
    sign, arm = user % 2 * 2 - 1, random.integers(2, size=4000)
    ranker.update(
        {"user": user, "price": price}, 0 * user, random.normal(sign * price[:, 0] / 10 - 5 * sign)
    )
    policy.update({"user": user}, arm, random.random(4000) < 0.5 + 0.2 * sign * (2 * arm - 1))
    best = [0, 1] * 5
    assert ranker({"user": range(10), "price": [40, 60]}).argmax(1).tolist() == best
    assert policy({"user": range(10)}).argmax(1).tolist() == best


@pytest.mark.parametrize("form", [lambda z: z, expit, lambda z: 1e6 + 1e3 * z])
def test_an_offset_ranks_from_the_first_request_and_until_the_first_click(form):
    ranker = KSiegeRanker(candidates={"item": "id", "base": "offset"}, epsilon=0, seed=0)
    x, _, _ = shop(40)
    x["base"] = form(x["base"])
    arms = [decision.arm.item() for decision in play(ranker, x, np.zeros((40, K)), (0,))]
    assert arms == x["base"].argmax(1).tolist()
    assert ranker(x).eq(0).all()


@pytest.mark.parametrize("worth", [0.0, 1.5, -1.0])
def test_it_learns_how_far_to_trust_an_offset(worth):
    ranker = KSiegeRanker(candidates={"base": "offset"}, seed=0)
    base = normal(6000, 1).numpy()
    clicked = np.random.default_rng(0).random(6000) < expit(worth * base[:, 0] - 1)
    ranker.update({"base": base}, np.zeros(6000), clicked)
    low, high = logit(ranker({"base": [-0.5, 0.5]}).numpy())
    assert high - low == pytest.approx(worth, abs=0.15)


@pytest.mark.parametrize("binary", [False, True])
def test_the_units_of_numbers_and_of_the_reward_change_no_decision(binary):
    x, _, rewards = shop(500, binary=binary)
    moved = x | {"age": 12 * x["age"] - 3, "price": 1e3 + x["price"] / 7, "tags": 4 * x["tags"] + 1}
    runs = [play(build(), *run, (25,)) for run in ((x, rewards), (moved, 300 * rewards - 40))]
    assert_close(*runs)


def test_what_ids_had_learned_survives_a_third_value():
    ranker = KSiegeRanker(candidates={"item": "id"}, held_rows=100, seed=0)
    random = np.random.default_rng(0)
    item, rates = random.integers(5, size=6000), np.linspace(0.3, 0.7, 5)
    ranker.update({"item": item[:, None]}, 0 * item, 10.0 * (random.random(6000) < rates[item]))
    ranker.update({"item": [2]}, 0, 5.0)
    assert ranker({"item": range(5)}).tolist() == pytest.approx(10 * rates, abs=0.5)


def test_under_half_life_an_id_can_change_and_lazy_decay_is_exact(monkeypatch):
    def learned():
        ranker = KSiegeRanker(candidates={"item": "id"}, half_life=300, seed=0)
        item = np.arange(4000) % 2
        best = 1.0 * (item == (np.arange(4000) >= 2000))
        ranker.update({"item": item[:, None]}, 0 * item, best + 0.1 * normal(4000).numpy())
        return ranker({"item": [0, 1]})

    lazy = learned()
    assert lazy.tolist() == pytest.approx([0, 1], abs=0.06)
    monkeypatch.setattr("ksieb_torch.effects.table.MOST_INFLATION", 1.0)
    assert_close(learned(), lazy)


def test_one_bad_row_does_not_bar_a_rare_flag():
    random = np.random.default_rng(0)
    ranker = KSiegeRanker(context={"user": "id"}, candidates={"price": "number", "new": "number"})
    x = {"user": np.zeros(3000, int), "price": random.normal(size=(3000, 1))}
    x["new"] = 1.0 * (np.arange(3000) == 50)[:, None]
    liked = (random.random(3000) < expit(1 - x["price"][:, 0])) & (x["new"][:, 0] == 0)
    for rows in np.arange(3000).reshape(-1, 100):
        ranker.update(part(x, rows), 0 * rows, liked[rows])
    usual, flagged = ranker({"user": 0, "price": [0.0, 0.0], "new": [0.0, 1.0]}).tolist()
    assert 0.2 < flagged < usual

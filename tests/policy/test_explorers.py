import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from torch.testing import assert_close

from ksieb_torch import KSiege
from ksieb_torch.exploration import EXPLORERS, auto
from ksieb_torch.exploration.base import Scores, Standing
from ksieb_torch.exploration.squarecb import GREED
from tests.kit import KINDS, build, log_uniformly, normal, play, problem, trained


@pytest.mark.parametrize("name", EXPLORERS)
@given(seed=st.integers(0, 999), n_arms=st.integers(1, 9), rounds=st.integers(0, 10**9))
def test_a_law_sums_to_one_honours_its_mask_and_never_favours_a_worse_arm(
    name, seed, n_arms, rounds
):
    value, mask = normal(8, n_arms, seed=seed).round(), normal(8, n_arms, seed=seed + 1) > 0
    mask[:, 0] = True
    probs = EXPLORERS[name].probs(Scores.certain(value, 1.0), mask.double(), 0.3, rounds)
    assert_close(probs.sum(1), torch.ones(8).double())
    assert (probs > 0).equal(mask)
    no_worse = (value[:, :, None] >= value[:, None]) & mask[:, :, None]
    assert (probs[:, :, None] >= probs[:, None] - 1e-15)[no_worse].all()


def test_squarecb_weighs_by_inverse_gaps():
    scores = Scores.certain(torch.tensor([[5.0, 4.0, 1.0, 9.0]]).double(), spread=2.0)
    probs = EXPLORERS["squarecb"].probs(scores, torch.tensor([[1.0, 1, 1, 0]]).double(), 0.1, 11)[0]
    rate = GREED * 6 / 2
    others = [1 / (3 + rate), 1 / (3 + 4 * rate)]
    assert probs.tolist() == pytest.approx([1 - sum(others), *others, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_squarecb_learns_draws_from_its_law_and_is_saved(kind, tmp_path):
    policy, (x, rewards) = trained(kind, explorer="squarecb"), problem(kind, 200, seed=1, noise=0)
    policy.save(tmp_path / "policy")
    loaded = type(policy).load(tmp_path / "policy")
    assert loaded.options["explorer"] == "squarecb"
    assert_close(loaded.probs(x), policy.probs(x))
    assert (policy.probs(x) * rewards).sum(1).mean() > 0.85 * rewards.amax(1).mean()
    decision = policy.act(x[:1].expand(50_000, *x.shape[1:]))
    assert chisquare(decision.arm.bincount(minlength=3), 50_000 * decision.probs[0]).pvalue > 0.001


def test_squarecb_ignores_the_rewards_units():
    x, rewards = problem("default", 200)
    runs = (
        play(build("default", explorer="squarecb"), x, r, 20) for r in (rewards, 90 * rewards + 7)
    )
    assert_close(*runs)


@pytest.mark.parametrize("kind", ["default", "ranker"])
def test_more_epsilon_stops_at_the_uniform_law(kind):
    policy, x = trained(kind), problem(kind, 5, seed=1)[0]
    for epsilon, best, of_two in ((0.0, 1, 1), (0.4, 0.6, 0.6), (0.6, 0.4, 0.5), (1, 1 / 3, 0.5)):
        policy.epsilon = epsilon
        assert policy.probs(x).amax(1).tolist() == pytest.approx([best] * 5)
        assert policy.probs(x, [1, 0, 1]).amax(1).tolist() == pytest.approx([of_two] * 5)


def test_epsilon_and_the_seed_can_be_changed_and_are_then_saved(tmp_path):
    policy, path, x = trained("default", epsilon=0.2), tmp_path / "policy", normal(200, 3)
    for wrong in (1.5, "much", lambda t: -1):
        with pytest.raises(ValueError, match="epsilon"):
            policy.epsilon = wrong
    policy.epsilon = lambda t: 24.1 / t
    assert policy.probs(x).max() == pytest.approx(0.9)
    policy.epsilon = 0.5
    policy.save(path)
    load = type(policy).load
    assert (load(path).epsilon, load(path, epsilon=0.01).epsilon) == (0.5, 0.01)
    assert load(path).act(x).arm.equal(policy.act(x).arm)
    assert not load(path, seed=1).act(x).arm.equal(load(path, seed=2).act(x).arm)


def with_standing(values, group, margin, cap):
    rows = torch.tensor([values, group, margin, cap]).double()
    return Scores.certain(rows[:1], 1.0)._replace(standing=Standing(*rows[1:]))


def test_auto_shares_within_the_leaders_group_and_margin_alone():
    scores = with_standing([1, 0.9, 0.9, 0], [1, 1, 2, 1], [0.3] * 4, [1] * 4)
    probs = EXPLORERS["auto"].probs(scores, torch.ones(1, 4).double(), 0.1, 24)[0]
    far = [1 / (4 + auto.GREED * 10 * gap) for gap in (0.1, 1)]
    assert probs.tolist() == pytest.approx([(1 - sum(far)) / 2] * 2 + far)


def test_auto_gives_an_arm_that_is_ahead_no_more_than_its_cap():
    scores = with_standing([3, 2, 1, 0], [0] * 4, [0] * 4, [0.1, 0.2, 1, 1])
    probs = EXPLORERS["auto"].probs(scores, torch.ones(1, 4).double(), 0.1, 10**12)[0]
    assert probs.tolist() == pytest.approx([0.1, 0.2, 0.7, 0], abs=1e-6)
    assert probs.min() > 0


@pytest.mark.parametrize("k", [1, 2, 3])
def test_autos_slates_are_drawn_by_their_propensities(k):
    scores = with_standing([1, 1, 0.9, 0.899, 0.85, 9], [1, 1, 1, 0, 1, 0], [0.12] * 6, [1] * 6)
    mask, n = torch.tensor([[1.0] * 5 + [0]]).double(), 40_000
    many = scores._replace(ucb=scores.ucb.expand(n, -1))
    slates = EXPLORERS["auto"].slates(many, mask.expand(n, -1), k, 0.05, 0)
    generator = torch.Generator().manual_seed(0)
    drawn = slates.draw(torch.rand(n, k + 1, dtype=torch.float64, generator=generator))
    assert (drawn.sort().values.diff() > 0).all()
    law = torch.stack([slates.chances(torch.full((n, k), arm))[0] for arm in range(5)], 1)
    assert law.min() > 0
    for arms, chances in zip(drawn.mT, law, strict=True):
        assert chisquare(arms.bincount(minlength=5), n * chances).pvalue > 0.001
    values = normal(1, 6)
    assert_close(slates.mean(values.expand(n, -1))[0], law @ values[0, :5])
    assert_close(torch.stack(slates.likeliest(), -1)[0], law.topk(2).values)
    if k == 1:
        assert_close(law[0], EXPLORERS["auto"].probs(scores, mask, 0.05, 0)[0, :5])


@pytest.mark.parametrize(("second_likes", "least", "most"), [(0, 0.4, 0.51), (1, 0.0, 0.02)])
def test_by_default_equal_arms_stay_in_play_and_others_do_not(second_likes, least, most):
    """The link is even, so that the two arms' lines are the same in both cases."""
    policy, x = KSiege(2, 2, seed=0), normal(2000, 2)
    play(policy, x, (-(x[:, [0, second_likes]] ** 2)).exp() + 0.2 * normal(2000, 2, seed=1), 50)
    assert least < policy.probs(x).amin(1).mean() < most
    assert policy.probs(x).min() > 0
    assert policy.probs(x, boost=[0, -5])[:, 0].min() > 0.99
    assert_close(policy.actor().probs(x), policy.probs(x))


def test_arms_that_differ_much_do_not_share_while_noise_still_hides_it():
    shares = []
    for seed in range(20):
        policy, x = KSiege(2, 2, seed=seed), normal(48, 2, seed=seed)
        means = 0.4 * x[:, :1] * torch.tensor([1, -1])
        log_uniformly(policy, x, means + normal(48, 2, seed=seed + 100))
        shares.append(policy.probs(x).amin(1).mean())
    assert (torch.stack(shares) > 0.3).double().mean() < 0.4


@pytest.mark.parametrize(("batch_size", "least", "most"), [(1, 0.95, 1), (1000, 0.01, 0.1)])
def test_a_barely_tried_arm_takes_single_rounds_but_not_a_batch(batch_size, least, most):
    policy, x = KSiege(1, 2, seed=0), normal(1001, 1)
    paid, arm = normal(1001, seed=1), torch.zeros(1000, dtype=torch.int64)
    policy.update(x[:1], [1], [4.0])
    policy.update(x[1:], arm, paid[1:])
    policy.update(x[:batch_size], arm[:batch_size], paid[:batch_size])
    assert least < policy.probs(x[:1])[0, 1] < most


def test_an_epsilon_that_is_given_or_set_means_epsilon_greedy_and_a_state_keeps_its_law():
    given, set_later, auto_one = (
        trained("default", epsilon=0.2),
        trained("default"),
        build("default"),
    )
    before = set_later.state_dict()
    set_later.epsilon = 0.2
    auto_one.load_state_dict(set_later.state_dict())
    for policy in (given, set_later, auto_one):
        assert policy.options["explorer"] == "epsilon_greedy"
        assert policy.probs([2.0, -2, -2]).tolist() == pytest.approx([0.8, 0.1, 0.1])
    set_later.load_state_dict(before)
    assert set_later.options["explorer"] == "auto"
    assert set_later.probs([2.0, -2, -2])[0] > 0.99
    assert build("default", explorer="squarecb", epsilon=0.2).options["explorer"] == "squarecb"

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import chisquare
from torch.testing import assert_close

from ksieb_torch.exploration import EXPLORERS
from ksieb_torch.exploration.base import Scores
from ksieb_torch.exploration.squarecb import GREED
from tests.kit import KINDS, build, normal, play, problem, trained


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

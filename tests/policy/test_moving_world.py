"""A level that moves, accidents in the rewards, and ids that return."""

import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from tests.kit import assert_same_state, build, clicks, holds, log_uniformly, normal, play, problem


def paid_by(means, binary, seed=0):
    return (
        clicks(means.sigmoid(), seed)
        if binary
        else means + 0.3 * normal(*means.shape, seed=seed + 1)
    )


def share_earned(policy):
    """Of the gap from the uniform policy to the best, where arm ``i`` likes feature ``i``."""
    x = normal(2000, 3, seed=77)
    return float((policy.probs(x) * x.tanh()).sum(1).mean() / x.tanh().amax(1).mean())


@pytest.mark.parametrize("binary", [False, True])
def test_in_a_still_world_the_level_is_exactly_zero(binary):
    policy, x = build("default"), normal(6000, 3)
    play(policy, x, paid_by(x.tanh(), binary), 50)
    assert policy.health().level == 0
    assert not any("level" in text for arm in policy.diagnostics() for text in arm.warnings)


@pytest.mark.parametrize("batch_size", [4, 1000])
@pytest.mark.parametrize("binary", [False, True])
def test_after_a_jump_predictions_are_for_now_and_health_has_warned(binary, batch_size):
    policy, x = build("default"), normal(6000, 3)
    means = x.tanh() - 1.5 * (torch.arange(6000) >= 4000)[:, None]
    paid = paid_by(means, binary)
    play(policy, x[:5000], paid[:5000], batch_size)
    assert "was predicted" in policy.health().warnings[0]
    play(policy, x[5000:], paid[5000:], batch_size)

    x, now = x[-300:], (means.sigmoid() if binary else means)[-300:]
    best = now.argmax(1, keepdim=True)
    assert (policy(x) - now).gather(1, best).mean().abs() < 0.05
    assert holds(policy.reward_interval(x), now).double().mean() > 0.8
    assert policy.diagnostics()[0].level == policy.health().level == pytest.approx(-1.5, abs=0.35)
    assert "has fallen" in policy.diagnostics()[0].warnings[-1]
    assert_close(policy.actor()(x), policy(x))
    assert_close(policy.actor().probs(x), policy.probs(x))
    assert_close(policy.scorer()(x), policy(x))


def test_the_levels_error_counts_in_a_reward_and_cancels_in_a_difference():
    policy, x = KSiege(1, 2, seed=0), normal(4000, 1)
    wandering = 0.02 * normal(4000, 1, seed=5).cumsum(0)
    log_uniformly(policy, x, paid_by((x + wandering).expand(-1, 2), False), 50)
    reward, difference = policy.reward_interval(x[:50]), policy.difference_interval(x[:50], 0, 1)
    # With the arms' own errors alone, it would be the narrower by √2.
    assert (reward.upper - reward.lower).median() > (difference.upper - difference.lower).median()


def equal_arms_under_a_trend(seed, growth=0.0):
    policy, x, time = KSiege(3, 2, seed=seed), normal(3000, 3, seed=seed), torch.arange(3000) / 3000
    x[:, 2] += growth * time
    play(policy, x, paid_by((x[:, 0].tanh() + time)[:, None].expand(-1, 2), False, seed), 100)
    return policy


def test_a_trend_makes_no_difference_between_equal_arms():
    x = normal(50, 3, seed=99)
    bands = [equal_arms_under_a_trend(seed).difference_interval(x, 0, 1) for seed in range(8)]
    assert torch.stack([holds(band, 0) for band in bands]).double().mean() > 0.85
    assert max((band.upper - band.lower).median() for band in bands) < 0.2


def test_a_feature_that_only_grows_with_time_is_no_driver():
    regions = [equal_arms_under_a_trend(seed, 3.0).index_interval() for seed in range(4)]
    named = torch.cat([~holds(region, 0) for region in regions])
    assert named[:, 0].all()
    assert not named[:, 2].any()


def test_users_who_return_make_no_idle_feature_a_driver():
    named = []
    for seed in range(4):
        policy = KSiege(context={"user": "id", "x": 5}, n_arms=2, seed=seed)
        features = normal(200, 5, seed=seed)
        means = features[:, 0].tanh() + 0.5 * normal(200, seed=seed + 50)
        users = torch.randint(200, (20, 200), generator=torch.Generator().manual_seed(seed))
        for step, user in enumerate(users):
            x = {"user": user, "x": features[user]}
            arm, propensity, _ = policy.act(x)
            policy.update(x, arm, paid_by(means[user], False, 100 + step), propensity)
        named.append(~holds(policy.index_interval(), 0))
    assert torch.cat(named)[:, 0].all()
    assert torch.cat(named)[:, 1:].double().mean() < 0.15


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(("row", "wild"), [(0, 99999.0), (3, 1e12), (900, -99999.0), (4500, 500.0)])
def test_a_wild_reward_is_left_out_and_reported_whenever_it_comes(row, wild, binary):
    policy, x = build("default"), normal(5000, 3)
    paid = paid_by(2 * x.tanh(), binary)
    paid[row] = wild
    play(policy, x[:20], paid[:20])
    play(policy, x[20:], paid[20:], 60)
    assert share_earned(policy) > 0.93
    assert policy(x).abs().max() < (1 if binary else 4)
    assert policy.rounds == policy.pulls.sum() == 5000
    assert policy.health().wild_rewards == 1
    assert any(f"A reward of {wild:.6g}" in text for text in policy.health().warnings)
    assert sum("A reward of" in text for arm in policy.diagnostics() for text in arm.warnings) == 1


def test_large_orders_that_waited_count_in_full_once_more_like_them_come(tmp_path):
    policy, x = KSiege(1, 2, seed=0), torch.zeros(3000, 1)
    paid = 1 + 0.1 * normal(3000, 2)
    paid[[500, 1500, 2500]] = 200.0
    arm = torch.zeros(1000, dtype=torch.int64)
    for rows, waiting in zip(torch.arange(3000).split(1000), (1, 2, 0), strict=True):
        policy.update(x[rows], arm, paid[rows, 0])
        assert policy.health().wild_rewards == waiting
        policy.save(tmp_path / "policy")
        policy = KSiege.load(tmp_path / "policy")
    assert policy.pulls.tolist() == [3000, 0]
    assert policy(x[0])[0].item() == pytest.approx(paid[:, 0].mean().item(), rel=0.02)


def test_erasing_an_id_takes_its_waiting_reward_too():
    ranker, item = KSiegeRanker(candidates={"item": "id"}), torch.arange(100)[:, None]
    paid = normal(100)
    paid[7] = 1e6
    ranker.update({"item": item}, 0 * item[:, 0], paid)
    assert ranker.health().wild_rewards == 1
    ranker.erase("item", [7])
    assert ranker.health().wild_rewards == 0


@pytest.mark.parametrize("start", [0, 1500])
@pytest.mark.parametrize("binary", [False, True])
def test_a_spell_of_zeros_is_recovered_from(binary, start):
    policy, x = build("default"), normal(8000, 3)
    paid = paid_by(2 * x.tanh(), binary)
    paid[start : start + 5000] = 0.0
    play(policy, x[:5000], paid[:5000], 50)
    assert any("all paid 0" in text for text in policy.health().warnings) == bool(start)
    assert policy.health().observed == 0
    play(policy, x[5000:], paid[5000:], 50)
    assert policy.rounds == 8000
    assert share_earned(policy) > 0.93
    x, means = x[:300], 2 * x[:300].tanh()
    band = policy.reward_interval(x)
    assert holds(band, means.sigmoid() if binary else means).double().mean() > 0.75
    assert not any("repeat" in text for arm in policy.diagnostics() for text in arm.warnings)


def test_during_a_spell_predictions_are_for_the_world_before_it():
    policy, x = build("default"), normal(6000, 3)
    paid = paid_by(3 + x.tanh(), False)
    paid[5000:] = 0.0
    play(policy, x, paid, 20)
    assert (policy(x) - 3 - x.tanh()).mean().abs() < 0.5


@pytest.mark.parametrize(("reward", "is_spell"), [(0.0, True), (1.0, False)])
def test_a_run_of_the_best_reward_is_no_spell(reward, is_spell):
    policy, x = build("default"), normal(1500, 3)
    paid = paid_by(x.tanh(), True)
    paid[500:] = reward
    log_uniformly(policy, x, paid, 50)
    n_learned = sum(len(policy.held_rows(arm)[1]) for arm in range(3))
    assert (n_learned < 1500) == is_spell


def test_a_leader_that_has_long_paid_nothing_leaves_a_fifth_to_the_others():
    policy, x = KSiege(1, 2, seed=0), normal(4000, 1)
    log_uniformly(policy, x, paid_by(torch.tensor([2.0, -2.0]).double().expand(4000, -1), True))
    assert policy.probs(x[:9])[:, 0].min() > 0.99
    policy.update(x[:200], torch.zeros(200, dtype=torch.int64), torch.zeros(200))
    assert policy.probs(x[:9])[:, 0].tolist() == pytest.approx([0.8] * 9)


def test_an_arm_that_stops_paying_is_no_spell_and_is_left():
    policy, x = build("default"), normal(3000, 3)
    paid = clicks(torch.tensor([0.7, 0.4, 0.2]).double().expand(3000, -1))
    paid[1000:, 0] = 0.0
    arms, _ = play(policy, x, paid, 20)
    assert (arms[800:1000] == 0).double().mean() > 0.8
    assert (arms[-500:] == 0).double().mean() < 0.2


def test_one_arms_log_of_zeros_is_learned():
    policy, (x, rewards) = build("default"), problem("default", 1000)
    log_uniformly(policy, x, rewards + 5)
    policy.update(x, torch.zeros(1000, dtype=torch.int64), torch.zeros(1000))
    assert len(policy.held_rows(0)[1]) > 1000


def test_starting_again_is_all_or_nothing(monkeypatch):
    policy, (x, rewards) = build("default"), problem("default", 50)
    policy.update(x[0], 0, 1e9)
    before = policy.state_dict()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(type(policy._model), "_learn_in_passes", interrupt)
    with pytest.raises(KeyboardInterrupt):
        log_uniformly(policy, x, rewards)
    assert_same_state(policy.state_dict(), before)

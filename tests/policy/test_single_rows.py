"""Single rows take a short way of their own, which must stay in step with all else."""

import copy
import gc
import weakref
from unittest.mock import patch

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege
from tests.kit import assert_same_state, build, problem, trained

X, REWARDS = problem("default", 400, seed=1)
EVERY_ARM = [True] * 3


def play(policy, rows, form=lambda row: row.numpy(), *, the_usual_way=False):
    """A mask, and a weight, each rule the short way out."""
    mask, weight = (EVERY_ARM, 1.0) if the_usual_way else (None, None)
    decisions = []
    for row in rows:
        arm, propensity, _ = decision = policy.act(form(X[row]), mask)
        policy.update(form(X[row]), arm, REWARDS[row, arm], propensity, weight)
        decisions.append(decision)
    return decisions


@pytest.mark.parametrize("options", [{}, {"epsilon": lambda t: 1 / (1 + t % 7)}, {"half_life": 90}])
@pytest.mark.parametrize(
    "form",
    [torch.Tensor.numpy, torch.Tensor.float, lambda row: row[None], lambda row: row.numpy()[None]],
)
def test_they_decide_and_learn_as_the_usual_way_does(form, options):
    short, usual = build("default", **options), build("default", **options)
    assert_close(play(short, range(200), form), play(usual, range(200), form, the_usual_way=True))
    assert short._placement.single_rows
    assert_close(short.state_dict(), usual.state_dict())


def test_a_decision_is_not_changed_by_the_next():
    policy = trained("default")
    decisions = [policy.act(X[row].numpy()) for row in range(9)]
    assert_close(torch.stack([one.probs for one in decisions]), policy.probs(X[:9]))


def test_the_draws_go_on_past_those_made_ahead():
    singly, at_once = trained("default", epsilon=0.5), trained("default", epsilon=0.5)
    rows = X[:1].expand(9000, -1)
    assert [singly.act(row).arm.item() for row in rows.numpy()] == at_once.act(rows).arm.tolist()


@pytest.mark.parametrize(
    "change",
    [
        lambda policy: policy.retire_arm(0),
        lambda policy: setattr(policy, "epsilon", 0.6),
        lambda policy: policy.load_state_dict(trained("default", seed=1).state_dict()),
        lambda policy: policy.update(X[:300], torch.arange(300) % 3, -REWARDS[:300, 0]),
    ],
)
def test_they_follow_every_other_change(change):
    policy = trained("default")
    play(policy, range(3))
    change(policy)
    twin = copy.deepcopy(policy)
    assert_close(play(policy, range(20)), play(twin, range(20), the_usual_way=True))


def test_intervals_follow_them():
    policy = trained("default")
    play(policy, range(3))
    before = policy.reward_interval(X[:5]).estimate
    policy.update(X[0].numpy(), 0, REWARDS[0, 0].item() + 0.1)
    after = policy.reward_interval(X[:5]).estimate
    assert not torch.equal(before, after)
    assert_close(after, copy.deepcopy(policy).reward_interval(X[:5]).estimate)


def test_a_bad_row_is_refused_and_takes_no_draw():
    policy = trained("default")
    play(policy, range(3))
    before = policy.state_dict()
    with pytest.raises(ValueError, match="finite"):
        policy.act(np.array([0, np.nan, 0]))
    for labels in ((3, 0.0, 0.5), (0, np.inf, 0.5), (0, 0.0, 0.0), (0, "1", 0.5)):
        with pytest.raises(ValueError, match=r"arm|reward|propensity"):
            policy.update(X[0].numpy(), *labels)
    assert_same_state(policy.state_dict(), before)


def test_a_first_reward_of_zero_counts_as_a_value():
    policy = KSiege(1, 2, seed=0)
    for reward in (0.0, 1.0):
        policy.act(np.array([reward]))
        policy.update(np.array([reward]), 0, reward)
    assert policy._model.history.rewards.family.known_noise


def test_a_loaded_policy_rounds_as_the_saved_one_although_its_buffer_grows_at_other_times():
    policy = build("default")
    play(policy, range(100, 200))
    loaded = copy.deepcopy(policy)
    assert len(loaded._model.history.replay._pool) < len(policy._model.history.replay._pool)
    assert_same_state(play(loaded, range(100)), play(policy, range(100)))
    assert_same_state(loaded.state_dict(), policy.state_dict())


def test_a_buffer_that_must_grow_keeps_a_row_on_the_fast_path():
    policy = copy.deepcopy(trained("default"))  # A copy has no spare room.
    replay = policy._model.history.replay
    room = len(replay._pool)
    with patch.object(type(policy._model), "learn", side_effect=AssertionError):
        play(policy, range(100))
    assert len(replay._pool) > room


def test_they_do_not_keep_a_dropped_policy_alive():
    policy = trained("default")
    play(policy, range(3))
    state = weakref.ref(policy._model.history.replay._pool.untyped_storage())
    gc.disable()
    try:
        del policy
        assert state() is None
    finally:
        gc.enable()


def test_small_batches_of_one_size_leave_nothing_to_each_other():
    reused, fresh = trained("default"), trained("default")
    for start, propensity in ((0, torch.full((5,), 0.2)), (5, None), (10, torch.full((5,), 0.7))):
        given = X[start : start + 5], torch.arange(5) % 3, REWARDS[start : start + 5, 0], propensity
        reused.update(*given)
        (fresh := copy.deepcopy(fresh)).update(*given)
    assert_same_state(reused.state_dict(), fresh.state_dict())

"""Rewards that come late, twice, early or never."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from torch.testing import assert_close

from ksieb_torch import KSiege, RewardJoiner
from tests.effects.kit import build, part, shop
from tests.kit import assert_same_state

SAVED = Path(__file__).parents[1] / "policy" / "saved"


def joiner_with(count, **options):
    policy = KSiege(1, 2, seed=0, reward=options.pop("reward", "auto"))
    joiner = RewardJoiner(policy, timeout=10, **options)
    for second in range(count):
        joiner.add(second, [second], ([0], [0.5]), now=second)
    return policy, joiner


@pytest.mark.parametrize("kind", ["ranker", "arms"])
def test_it_learns_what_one_update_would_whatever_the_order_and_across_a_restart(kind, tmp_path):
    policy, reference = build(kind), build(kind)
    x, _, rewards = shop(40)
    slate = policy.slate(x, 2)
    assert_close(reference.slate(x, 2), slate)
    paid = np.take_along_axis(rewards, slate.arm.numpy(), 1)
    reference.update(x, slate.arm, paid, slate.propensity)

    joiner = RewardJoiner(policy, timeout=60)
    clicks = np.random.default_rng(0).permutation(np.argwhere(paid)).tolist()
    for row, position in clicks[:10]:
        joiner.reward(f"page {row}", 1, position)
    joiner.add("page 0", part(x, 0), (slate.arm[0], slate.propensity[0]), now=0)
    joiner.add(
        [f"page {row}" for row in range(1, 40)],
        part(x, slice(1, None)),
        [one[1:] for one in slate],
        0,
    )
    x["price"][:] = np.nan  # The caller may use its arrays again.
    joiner.save(tmp_path / "joiner")
    joiner = RewardJoiner.load(tmp_path / "joiner", policy)
    for row, position in clicks[10:]:
        joiner.reward(f"page {row}", 1, position)
    assert (joiner.flush(now=59.9), joiner.flush(now=60), joiner.flush(now=99)) == (0, 40, 0)
    assert_same_state(policy.state_dict(), reference.state_dict())
    assert joiner.counts["joined"] == len(clicks)


def test_each_reward_is_counted_once_by_what_became_of_it():
    policy, joiner = joiner_with(3, default_reward=-1.0)
    for request, reward, position in [
        (0, 5, 0),
        ("0", 6, 0),
        (1, 7, 1),
        ("lost", 8, 0),
        ("lost", 8, 0),
    ]:
        joiner.reward(request, reward, position)
    assert joiner.flush(now=11) == 2
    joiner.reward(1, 9)
    assert joiner.counts["unknown"] == 1
    assert joiner.flush(now=21) == 1
    assert policy.held_rows(0)[1].tolist() == [5, -1, -1]
    expected = {"waiting": 0, "learned": 3, "joined": 1, "late": 1, "repeated": 2, "unknown": 2}
    assert joiner.counts == expected


def test_deadlines_need_not_come_in_order_and_may_be_datetimes():
    policy, joiner = joiner_with(0)
    for second in (30, 5):
        joiner.add(
            second, [second], ([0], [1.0]), now=datetime(2026, 1, 1, 0, 0, second, tzinfo=UTC)
        )
    assert joiner.flush(datetime(2026, 1, 1, 0, 0, 20, tzinfo=UTC)) == 1
    assert joiner.flush(float("inf")) == 1
    assert policy.held_rows(0)[0].tolist() == [[5], [30]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda joiner: joiner.add(0, [0.0], ([0], [1.0])), "added already"),
        (lambda joiner: joiner.add(1, [0.0], ([0], [1.0])), "added already"),
        (lambda joiner: joiner.add([8, 9], [0.0], ([0], [1.0])), "2 request ids for 1"),
        (lambda joiner: joiner.add([7, 8, 9], [[0.0]] * 3, ([0] * 3, 1.0)), "max_waiting is 3"),
        (lambda joiner: joiner.add(9, [np.nan], ([0], [1.0])), "x must be finite"),
        (lambda joiner: joiner.add(None, [0.0], ([0], [1.0])), "null"),
        (lambda joiner: joiner.reward(1, np.nan), "reward must be a finite"),
        (lambda joiner: joiner.reward(1, 2.0), "because the policy has"),
        (lambda joiner: joiner.reward(1, 1.0, position=-1), "position"),
        (lambda joiner: joiner.flush(now="soon"), "now"),
    ],
)
def test_a_bad_call_is_refused_at_once_and_changes_nothing(call, message):
    _, joiner = joiner_with(2, max_waiting=3, reward="binary")
    joiner.reward(0, 1.0)
    joiner.flush(now=10)
    before = joiner.counts
    with pytest.raises(ValueError, match=message):
        call(joiner)
    assert (joiner.counts, joiner.flush(now=1e12)) == (before, 1)


def test_rewards_without_requests_take_bounded_memory():
    _, joiner = joiner_with(0, max_waiting=5)
    for request in range(50):
        joiner.reward(request, 1.0)
    assert joiner.counts["unknown"] == 45


def test_requests_go_on_waiting_if_their_update_fails(monkeypatch):
    policy, joiner = joiner_with(3)
    with monkeypatch.context() as patched:
        patched.setattr(policy._model, "learn", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            joiner.flush(now=99)
    assert (joiner.flush(now=99), policy.rounds) == (3, 3)


def test_threads_lose_and_double_nothing():
    policy, joiner = joiner_with(0)

    def serve(request):
        joiner.reward(request, request % 2)
        joiner.add(request, [request], policy.act([0.0]), now=0)
        return joiner.flush(now=10) if request % 20 == 0 else 0

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(serve, range(300))) + joiner.flush(now=10) == policy.rounds == 300
    for x, reward, _ in map(policy.held_rows, range(2)):
        assert reward.equal(x[:, 0] % 2)


def test_a_file_is_checked_against_its_policy(tmp_path):
    policy, joiner = joiner_with(3)
    joiner.save(tmp_path / "joiner")
    with pytest.raises(ValueError, match="columns"):
        RewardJoiner.load(tmp_path / "joiner", KSiege(2, 2))
    joiner.flush(now=99)
    with pytest.warns(UserWarning, match="learned twice"):
        RewardJoiner.load(tmp_path / "joiner", policy)


def test_a_file_of_version_1_opens():
    ranker = build()
    joiner = RewardJoiner.load(SAVED / "joiner-v1.safetensors", ranker)
    assert joiner.flush(now=60) == 3
    x, reward, _ = ranker.held_rows(0)
    assert reward.tolist() == [0, 1, 0, 0, 0, 0]
    assert x[::2, 0].tolist() == shop(3)[0]["age"].tolist()

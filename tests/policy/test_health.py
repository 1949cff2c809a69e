"""``health()``: its numbers against a record kept beside the policy, and its warnings."""

import math

import pytest
import torch

from ksieb_torch import KSiege, KSiegeRanker
from tests.kit import KINDS, assert_same_state, build, clicks, normal, problem, trained


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("k", [1, 2])
def test_its_means_are_those_of_predictions_made_beforehand(k, compiled, request):
    if not compiled:
        request.getfixturevalue("on_tensors")
    policy, (x, means) = build("default", epsilon=0.3), problem("default", 1024 // k)
    paid = 3 + 2 * clicks(means.sigmoid())
    record = []
    for rows in torch.arange(len(x)).split(16 // k):
        arm, propensity = policy.slate(x[rows], k)
        seen = policy.position_factors if k > 1 and policy.rounds else 1.0
        predicted = 3 + (policy(x[rows]).gather(1, arm) - 3) * seen
        reward, weight = paid[rows].gather(1, arm), 1 + x[rows, :1].abs().expand(-1, k)
        policy.update(x[rows], arm, reward, propensity, weight)
        record.append(torch.stack([predicted, reward, weight, propensity]).flatten(1))
    predicted, reward, weight, propensity = torch.cat(record, 1)[:, -512:]
    health = policy.health()
    assert (health.rows, health.failed_refits, health.warnings) == (512, 0, ())
    assert health.predicted == pytest.approx(float(weight @ predicted / weight.sum()), abs=1e-3)
    assert health.observed == pytest.approx(float(weight @ reward / weight.sum()))
    assert health.explored == (propensity < 0.5).double().mean()


def test_a_batch_longer_than_the_ring_leaves_its_last_rows():
    policy = KSiege(1, 2, reward="real")
    policy.update(normal(9984, 1), torch.arange(9984) % 2, torch.arange(9984.0))
    assert policy.health().observed == pytest.approx(9984 - 256.5)


def ranker_after(accident):
    ranker = KSiegeRanker(3, seed=0, feature_names=["fit", "price", "age"])
    for step in range(34):
        x = normal(100, 8, 3, seed=step)
        given, pays = accident(x.clone()) if step >= 28 else (x, 1.0)
        arm, propensity, _ = ranker.act(given)
        reward = pays * clicks((x[range(100), arm, 0] - 2).sigmoid(), step)
        ranker.update(given, arm, reward, propensity)
        assert step >= 28 or not ranker.health().warnings
    return ranker.health()


@pytest.mark.parametrize(
    ("accident", "warning"),
    [
        (lambda x: (x, 0.0), "paid 0 on average"),
        (lambda x: (x.flip(-1), 1.0), "was predicted"),
        (lambda x: (x - torch.tensor([0, 4, 0]), 1.0), "'price' has moved by -"),
        (lambda x: (x * torch.tensor([1, 1, 0]), 1.0), "'age' has stopped varying"),
        (lambda x: (x * torch.tensor([1, 1, 9]), 1.0), "'age' "),
    ],
    ids=["tracking", "encoder", "shift", "dead column", "new units"],
)
def test_an_accident_is_named_within_600_rows(accident, warning):
    assert any(warning in one for one in ranker_after(accident).warnings)


@pytest.mark.parametrize("kind", ["default", "preset"])
def test_the_shift_is_in_deviations(kind):
    policy, x = build(kind), 7 * normal(2600, 3)
    x[-512:, 1] += 14
    for rows in x.split([2088, 512]):
        policy.update(rows, torch.arange(len(rows)) % 3, rows[:, 0])
    assert policy.health().feature_shift == pytest.approx(2, rel=0.15)
    assert "'x1' has moved by +" in policy.health().warnings[-1]


def test_a_refit_that_breaks_down_is_counted_and_named(monkeypatch):
    policy, (x, rewards) = trained("default"), problem("default", 300, seed=1)

    def fail(*_):
        raise torch.linalg.LinAlgError

    monkeypatch.setattr("ksieb_torch.stack.refit.curves.CurveRefit._refit", fail)
    policy.update(x, torch.zeros(300), rewards[:, 0])
    assert policy.health().failed_refits > 0
    assert "refit" in policy.health().warnings[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_it_changes_nothing_and_never_raises(kind):
    policy = trained(kind)
    before = policy.state_dict()
    assert policy.health().rows == 240
    assert_same_state(policy.state_dict(), before)
    assert math.isnan(build(kind).health().observed)
    assert build(kind).health().warnings == ()
    assert "meta device" in policy.to("meta").health().warnings[0]

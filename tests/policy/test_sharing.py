"""What the arms share: a prior, and a surface."""

import copy

import numpy as np
import pytest
import torch
from torch.func import functional_call
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from tests.kit import assert_same_state, clicks, holds, log_uniformly, normal, play


def two_directions(x):
    return torch.stack([x[:, 0].tanh() + 0.5 * (2 * x[:, 1]).sin(), x[:, 0] * x[:, 2].tanh()], 1)


@pytest.mark.parametrize("binary", [False, True])
def test_arms_with_few_rows_and_new_ones_start_from_what_the_others_know(binary):
    x, policy = normal(3000, 4), KSiege(4, 150)
    common = (1.5 * x[:, :1] - 1).sigmoid() if binary else 5 + x[:, :1]
    means = common.expand(-1, 150)
    log_uniformly(policy, x, clicks(means) if binary else means + normal(3000, 1, seed=1))
    policy.add_arm()
    errors = (policy(x) - common).square().mean(0).sqrt()
    # Twenty rows of an arm's own would leave 0.2 of a chance, or 0.5 of the noise.
    assert errors[-1] < errors.mean() < (0.07 if binary else 0.2)


def test_arms_that_differ_are_not_pulled_together():
    x, policy = normal(4000, 3), KSiege(3, 100)
    means = x @ normal(3, 100, seed=1) + normal(100, seed=2)
    log_uniformly(policy, x, means + 0.1 * normal(4000, 1, seed=3))
    assert (policy(x) - means).square().mean().sqrt() < 0.06


@pytest.mark.parametrize("options", [{}, {"held_rows": 300}, {"half_life": 2000}])
def test_two_directions_are_learned_and_covered_by_a_surface(options):
    x, policy = normal(3500, 3), KSiege(3, 2, **options)
    means = two_directions(x)
    log_uniformly(policy, x[:3000], (means + 0.2 * normal(3500, 1, seed=1))[:3000], 500)
    band = policy.reward_interval(x[3000:])
    assert (band.estimate - means[3000:]).square().mean().sqrt() < 0.12
    assert holds(band, means[3000:]).double().mean() > 0.9
    assert (band.upper - band.lower).median() < 0.6
    for arm in policy.diagnostics():
        assert arm.surface
        assert arm.explained_by_index + 0.08 < 0.85 < arm.explained < 0.97


@pytest.mark.parametrize("binary", [False, True])
def test_the_surface_sleeps_and_holds_nothing_where_one_direction_is_enough(binary):
    x, policy = normal(4000, 4), KSiege(4, 2)
    means = (x[:, :2] - 2).sigmoid() if binary else (2 * x[:, :2]).sin()
    log_uniformly(policy, x, clicks(means) if binary else means + 0.1 * normal(4000, 1, seed=1))
    assert not any(arm.surface for arm in policy.diagnostics())
    assert policy.state_dict()["_model.stack.surface.gram"].numel() == 0
    assert all(abs(arm.explained - arm.explained_by_index) < 0.01 for arm in policy.diagnostics())


def test_a_surface_wakes_late_in_a_long_stream_and_sleeps_again_under_forgetting():
    x, policy = normal(3000, 3), KSiege(3, 2, half_life=300)
    awake = []
    for means in (x[:, :2].tanh(), two_directions(x), x[:, :2].tanh()):
        log_uniformly(policy, x, means + 0.2 * normal(3000, 1, seed=len(awake) + 1))
        awake.append(policy.diagnostics()[0].surface)
    assert awake == [False, True, False]


def test_a_ranker_learns_a_surface_from_clicks():
    x, ranker = normal(3000, 5, 2), KSiegeRanker(2, seed=0)
    rates = (3 - 3 * x.square().sum(-1)).sigmoid()
    play(ranker, x, clicks(rates), 100)
    assert ranker.diagnostics()[0].surface
    assert (ranker(x) - rates).abs().mean() < 0.1


def test_a_policy_with_a_surface_is_saved_copied_exported_and_grown(tmp_path):
    x, policy = normal(900, 3), KSiege(3, 2, seed=0)
    paid = clicks(two_directions(x).mul(4).sigmoid())
    play(policy, x[:600], paid[:600], 100)
    assert policy.diagnostics()[0].surface
    exported = torch.export.export(policy.scorer(), (x,)).module()
    assert_close(exported(x), policy(x))
    assert_close(functional_call(KSiege(3, 2), dict(policy.named_buffers()), x), policy(x))
    stored = torch.cat([part.flatten() for part in policy.scorer().buffers()]).numpy()
    assert not np.isin(x.numpy(), np.setdiff1d(stored, policy._fit().stack.bounds.centre)).any()

    policy.add_arm()
    policy.save(tmp_path / "policy")
    for one in (twins := [policy, KSiege.load(tmp_path / "policy"), copy.deepcopy(policy)]):
        play(one, x[600:], paid[600:, [0, 1, 1]], 50)
        assert_same_state(one.state_dict(), twins[0].state_dict())


def test_sentence_embeddings_work_as_they_come(data_dir):
    data = np.load(data_dir / "clinc-minilm.npz")
    labels = torch.from_numpy(np.unique(data["label"][:1000], return_inverse=True)[1])
    policy, x = KSiege(384, 10, seed=0), torch.from_numpy(data["x"][:1000])
    arm = play(policy, x, torch.eye(10)[labels], 100)[0]
    assert (arm == labels)[-200:].double().mean() > 0.55

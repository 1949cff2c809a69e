import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from ksieb_torch.functional.kernels import KERNELS
from ksieb_torch.history.replay import Records, ReplayBuffer
from ksieb_torch.nn import IPWGram, KernelRidgeHead, ScoreFeaturizer
from ksieb_torch.nn.blocks import blocks_by_arm
from tests.kit import assert_same_state, normal

BATCH_SIZES = pytest.mark.parametrize("batch_size", [1, 2, 7, 200])


def feed(module, batch_size, *columns):
    for batch in zip(*(column.split(batch_size) for column in columns), strict=True):
        module.update(*batch)
    return module


@BATCH_SIZES
def test_the_featurizer_equals_batch_moments_under_a_large_offset(batch_size):
    centred = normal(200, 3) @ normal(3, 3, seed=1)
    featurizer = feed(ScoreFeaturizer(3), batch_size, centred + 1e8)
    covariance = centred.T.cov(correction=0)
    assert_close(featurizer.covariance, covariance, rtol=1e-6, atol=1e-6)
    score = torch.linalg.solve(covariance, (centred - centred.mean(0)).T).T
    assert_close(featurizer(centred + 1e8), score, rtol=1e-4, atol=1e-4)
    assert_close(featurizer.whiten(centred + 1e8).T.cov(correction=0), torch.eye(3).double())


def test_a_constant_column_has_score_zero():
    x = normal(50, 2).index_fill(1, torch.tensor(1), 0.1)
    assert feed(ScoreFeaturizer(2), 7, x)(x + 1)[:, 1].eq(0).all()


def test_a_users_score_is_used_and_checked():
    assert ScoreFeaturizer(2, score=torch.sign)([-3.0, 2.0]).tolist() == [-1, 1]
    with pytest.raises(ValueError, match=r"score\(x\) must be finite.*row 0"):
        ScoreFeaturizer(2, score=torch.log)([-3.0, 2.0])
    with pytest.raises(ValueError, match=r"score\(x\) must have x's shape"):
        ScoreFeaturizer(2, score=torch.sum)([-3.0, 2.0])


@BATCH_SIZES
def test_the_stein_estimate_equals_the_papers_formula(batch_size):
    x, arm, reward = normal(200, 3) + 5, torch.arange(200) % 2, normal(200, seed=1) + 2
    propensity = normal(200, seed=2).mul(3).sigmoid()
    gram = feed(IPWGram(3, n_arms=3), batch_size, x, arm, reward, propensity)
    mean, precision = x.mean(0), x.T.cov().inverse()
    estimate, scores = gram.stein(mean, precision, ridge=0.01), (x - mean) @ precision
    for a in range(2):
        weight = (arm == a) / propensity.clamp(min=0.01)
        system = scores.T * weight @ scores / 200 + 0.01 * torch.eye(3)
        assert_close(estimate[a], torch.linalg.solve(system, scores.T @ (weight * reward) / 200))
    assert gram.stein()[2].tolist() == [0, 0, 0]


@BATCH_SIZES
@pytest.mark.parametrize("kernel", KERNELS)
def test_the_head_equals_exact_kernel_ridge_when_its_landmarks_are_the_rows(kernel, batch_size):
    points = torch.linspace(-3, 3, 12, dtype=torch.float64)
    u, arm = points[torch.arange(200) % 12], torch.arange(200) % 5 % 3
    reward, weight = u.sin() + normal(200), normal(200, seed=1).exp()
    head = KernelRidgeHead(3, kernel=kernel, length_scale=0.8, ridge=0.5, landmarks=points)
    feed(head, batch_size, u, arm, reward, weight)

    queries = normal(20, seed=2)
    for a in range(3):
        own, k = arm == a, lambda s, t: KERNELS[kernel]((s[:, None] - t) / 0.8)
        dual = torch.linalg.solve(k(u[own], u[own]) + torch.diag(0.5 / weight[own]), reward[own])
        assert_close(head(queries[:, None].expand(-1, 3))[:, a], k(queries, u[own]) @ dual)
    assert_close(
        head.cholesky @ head.cholesky.mT,
        head.state_dict()["gram"][:, :-1, :-1] + 0.5 * torch.eye(12),
    )


def test_one_row_is_learned_without_factorising(monkeypatch):
    head = KernelRidgeHead(2)
    monkeypatch.delattr(torch.linalg, "cholesky_ex")
    head.update([0.0], [1], [3.0])
    assert head([0.0, 0.0]).tolist() == pytest.approx([0, 1.5])


def test_a_head_with_no_ridge_still_tells_arms_apart():
    head = KernelRidgeHead(2, ridge=0)
    head.update([0.3, 0.3], [1, 1], [1.0, 1.0])
    assert head([0.3, 0.3]).tolist() == pytest.approx([0, 1], abs=1e-4)


def test_a_refused_batch_leaves_a_head_as_it_was():
    head = KernelRidgeHead(2)
    before = head.state_dict()
    with pytest.raises(ValueError, match=r"weight.*row 1"):
        head.update([0.0, 1.0], [0, 1], [1.0, 1.0], [1.0, -1.0])
    assert_same_state(head.state_dict(), before)


@given(st.lists(st.integers(0, 9) | st.just(3), min_size=2, max_size=80))
def test_blocks_hold_each_row_once_with_little_padding(arms):
    arm, rows = np.array(arms), torch.arange(1.0, len(arms) + 1)[:, None]
    found, size = {}, 0
    for index, columns in blocks_by_arm(rows, arm, 10):
        size += columns.numel()
        for a, own in zip(torch.arange(10)[index].tolist(), columns, strict=True):
            assert a not in found
            found[a] = own[own > 0].tolist()
    assert found == {a: rows[arm == a, 0].tolist() for a in set(arms)}
    assert size <= 2 * len(arms)


@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=150), max_size=6))
def test_held_rows_are_each_arms_latest(batches):
    held, seen, count = ReplayBuffer(3, width=1, capacity=40), {0: [], 1: [], 2: []}, 0
    for arms in batches:
        arm, rows = np.array(arms), count + torch.arange(len(arms), dtype=torch.float64)[:, None]
        count += len(arms)
        held.append(Records(rows), arm)
        for a, row in zip(arms, rows[:, 0].tolist(), strict=True):
            seen[a].append(row)
    assert {a: held.of(np.array([a])).table[:, 0].tolist() for a in seen} == {
        a: seen[a][-40:] for a in seen
    }

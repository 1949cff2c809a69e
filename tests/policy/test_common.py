"""One suite of checks, run on the default, the preset and the ranker."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy.stats import chisquare
from torch.testing import assert_close

from tests.kit import (
    KINDS,
    D,
    L,
    ask_everything,
    assert_same_state,
    build,
    log_uniformly,
    play,
    problem,
    trained,
)

pytestmark = pytest.mark.parametrize("kind", KINDS)


def test_it_learns_to_pick_the_best(kind):
    x, rewards = problem(kind, 500, seed=1, noise=0)
    chosen = rewards.gather(1, trained(kind, 600).act(x).arm[:, None])
    assert (rewards.amax(1) - chosen[:, 0]).mean() < 0.15 * (
        rewards.amax(1) - rewards.mean(1)
    ).mean()


def test_one_seed_gives_one_run(kind):
    runs = [play(build(kind, seed, epsilon=0.3), *problem(kind, 60))[0] for seed in (5, 5, 6)]
    assert runs[0].equal(runs[1])
    assert not runs[0].equal(runs[2])


def test_draws_follow_probs(kind):
    policy, x = trained(kind, epsilon=0.3), problem(kind, 1, seed=1)[0]
    decision = policy.act(x.expand(20_000, *x.shape[1:]))
    assert sorted(decision.probs[0].tolist()) == pytest.approx([0.15, 0.15, 0.7])
    assert chisquare(decision.arm.bincount(), 20_000 * decision.probs[0]).pvalue > 0.001
    assert decision.propensity.equal(decision.probs.gather(1, decision.arm[:, None])[:, 0])
    assert decision.arm.dtype == torch.int64


def test_a_batch_draws_what_its_rows_would_alone(kind):
    policy, x = trained(kind, epsilon=0.5), problem(kind, 40, seed=1)[0]
    together = copy.deepcopy(policy).act(x)
    for field, alone in zip(together, zip(*map(policy.act, x), strict=True), strict=True):
        assert_close(torch.stack(alone), field)


def test_acting_moves_only_the_generator(kind):
    policy = trained(kind)
    before = policy.state_dict()
    policy.act(problem(kind, 5)[0])
    changed = [key for key, value in policy.state_dict().items() if not value.equal(before[key])]
    assert changed == ["_stream.position"]


@pytest.mark.parametrize("n_rows", [0, 240])
def test_masked_arms_have_no_chance(kind, n_rows):
    policy = trained(kind, epsilon=0.4) if n_rows else build(kind, epsilon=0.4)
    mask = torch.tensor([[1, 0, 1], [0, 1, 0], [0, 1, 1], [1, 1, 1]]).bool().repeat(50, 1)
    decision = policy.act(problem(kind, 200)[0], mask)
    assert decision.probs[~mask].eq(0).all()
    assert_close(decision.probs.sum(1), torch.ones(200).double())
    assert mask.gather(1, decision.arm[:, None]).all()


def test_questions_change_nothing(kind):
    policy, x = trained(kind), problem(kind, 5)[0]
    before = policy.state_dict()
    ask_everything(policy, x)
    policy.probs(x), policy.scorer(), policy.held_rows(0)
    assert_same_state(policy.state_dict(), before)


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.half(),
        lambda x: x.bfloat16(),
        lambda x: x.to(torch.int8),
        lambda x: x.numpy().astype(">f4"),
        lambda x: x.numpy()[::-1].copy()[::-1],
        lambda x: np.broadcast_to(x.numpy().astype(np.int16), x.shape),
        lambda x: x.tolist(),
        lambda x: x.clone().requires_grad_(),
    ],
)
def test_any_numeric_input_gives_the_same_state(kind, convert):
    x = problem(kind, 20)[0].mul(3).round()
    columns = x, torch.arange(20.0) % L, x.flatten()[:20], torch.ones(20).double()
    plain, other = build(kind), build(kind)
    plain.update(*columns)
    other.update(*map(convert, columns))
    assert_close(other.act(convert(x)), plain.act(x))
    assert_same_state(other.state_dict(), plain.state_dict())
    assert not any(buffer.requires_grad for buffer in other.buffers())


def test_a_single_row_and_plain_numbers_work(kind):
    policy, x = build(kind), problem(kind, 1)[0][0]
    decision = policy.act(x)
    policy.update(x, int(decision.arm), True, float(decision.propensity))
    assert (decision.arm.shape, decision.probs.shape, policy(x).shape) == ((), (L,), (L,))
    assert policy.reward_interval(x).lower.shape == (L,)
    assert policy.rounds == 1


def test_an_empty_batch_changes_nothing(kind):
    policy, x = trained(kind), problem(kind, 0)[0]
    before = policy.state_dict()
    decision = policy.act(x)
    policy.update(x, decision.arm, [], decision.propensity)
    assert (
        decision.probs.shape == policy(x).shape == policy.reward_interval(x).upper.shape == (0, L)
    )
    assert_same_state(policy.state_dict(), before)


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("x", float("nan")),
        ("x", float("inf")),
        ("x", 1e200),
        ("arm", L),
        ("arm", -1),
        ("arm", 0.5),
        ("reward", float("nan")),
        ("reward", -float("inf")),
        ("propensity", 0.0),
        ("propensity", 1.001),
        ("propensity", float("nan")),
    ],
)
@pytest.mark.parametrize("n_rows", [1, 4])
def test_a_bad_value_is_named_and_changes_nothing(kind, argument, value, n_rows):
    policy = trained(kind, 24)
    batch = {name: torch.ones(n_rows).double() for name in ("arm", "reward", "propensity")}
    batch["x"] = problem(kind, n_rows)[0]
    batch[argument][-1] = value
    before = policy.state_dict()
    with pytest.raises(ValueError, match=rf"^{argument} must .* row {n_rows - 1}\b"):
        policy.update(**batch)
    for method in (policy.act, policy, policy.reward_interval) if argument == "x" else ():
        with pytest.raises(ValueError, match=rf"^x must .* row {n_rows - 1}\b"):
            method(batch["x"])
    assert_same_state(policy.state_dict(), before)


def test_bad_shapes_masks_and_levels_are_named(kind):
    policy, x, ones = build(kind), problem(kind, 2)[0], torch.ones(2)
    before = policy.state_dict()
    for message, call in {
        "x must have shape": lambda: policy.act(x[..., :2]),
        "x must hold real numbers": lambda: policy.act([["a"] * D]),
        "x must be a rectangular": lambda: policy.act([[1.0], [1.0, 2.0]]),
        r"reward must have shape \[2\]": lambda: policy.update(x, ones, ones[:, None], ones),
        "arm must have shape": lambda: policy.update(x, 1, ones, ones),
        "mask must have shape": lambda: policy.act(x, ones),
        "mask must be True or False; row 0": lambda: policy.act(x, [0.5, 1, 1]),
        "mask leaves no arm available in row 1": lambda: policy.act(x, [[1, 0, 0], [0, 0, 0]]),
        "level must be": lambda: policy.index_interval(level=95),
        "u must be finite": lambda: policy.link_interval([float("nan")]),
        "second must be": lambda: policy.difference_interval(x, 0, L),
        "values must have shape": lambda: policy.index_interval().contains(ones),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    assert_same_state(policy.state_dict(), before)


def one_hot(x):
    return torch.eye(x.shape[-1]).double()[x.argmax(-1)]


@pytest.mark.parametrize(
    ("n_features", "features", "reward"),
    [
        pytest.param(3, lambda x: x * torch.tensor([1, 0, 1]) + 0.1, None, id="constant column"),
        pytest.param(3, torch.ones_like, None, id="all constant"),
        pytest.param(3, lambda x: x[..., [0, 0, 1]], None, id="duplicated"),
        pytest.param(3, one_hot, None, id="one-hot"),
        pytest.param(3, lambda x: x**9, None, id="outliers"),
        pytest.param(3, lambda x: x * 1e90, lambda r: r * 1e-90, id="extreme units"),
        pytest.param(1, None, None, id="one feature"),
        pytest.param(200, None, None, id="more features than rows"),
        pytest.param(3, None, torch.zeros_like, id="rewards all zero"),
        pytest.param(3, None, lambda r: 0 * r + 0.7, id="rewards all equal"),
        pytest.param(3, None, lambda r: 0 * r + torch.arange(L), id="each arm constant"),
    ],
)
def test_ordinary_awkward_data_gives_no_nan(kind, n_features, features, reward):
    x, rewards = problem(kind, 150, n_features=n_features)
    x, rewards = features(x) if features else x, reward(rewards) if reward else rewards
    policy = build(kind, n_features=n_features)
    for rows, batch_size in ((slice(0, 5), 1), (slice(5, 150), 15)):
        assert play(policy, x[rows], rewards[rows], batch_size)[1].gt(0).all()
        assert not any(answer.isnan().any() for answer in ask_everything(policy, x[:4]))
        region = policy.index_interval()
        assert_close(region.estimate.norm(dim=1), torch.ones(len(region.estimate)).double())
        assert ((region.lower <= region.estimate) & (region.estimate <= region.upper)).all()
        assert region.contains(region.estimate).all()


@pytest.mark.parametrize("n_rows", [0, 1, 3])
def test_too_little_data_gives_full_range_intervals(kind, n_rows):
    policy, (x, rewards) = build(kind), problem(kind, 5)
    if n_rows:
        log_uniformly(policy, x[:n_rows], rewards[:n_rows])
    region, band = policy.index_interval(), policy.reward_interval(x)
    assert not region.identified.any()
    assert region.lower.eq(-1).all()
    assert region.upper.eq(1).all()
    assert region.contains(torch.ones_like(region.estimate)).all()
    assert band.lower.isneginf().all()
    assert band.upper.isposinf().all()
    assert all(arm.warnings for arm in policy.diagnostics())


def test_expected_rewards_are_differentiable_even_across_an_update(kind):
    policy, (x, rewards) = trained(kind), problem(kind, 3, seed=1)
    x.requires_grad_()
    assert torch.autograd.gradcheck(policy, x, atol=1e-4)
    (expected,), total = torch.autograd.grad(policy(x).sum(), x), policy(x).sum()
    play(policy, x, rewards)
    assert_close(torch.autograd.grad(total, x)[0], expected)


def test_state_made_in_inference_mode_works_outside_it(kind):
    with torch.inference_mode():
        policy = build(kind)
        play(policy, *problem(kind, 240), 12)
    x, rewards = problem(kind, 30, seed=1)
    assert_close(play(policy, x, rewards, 5), play(trained(kind), x, rewards, 5))


def test_the_scorer_is_frozen_and_exports(kind):
    policy, (x, rewards) = trained(kind), problem(kind, 7, seed=1)
    scorer, expected = policy.scorer(), policy(x.float())
    play(policy, x, rewards)
    shapes = ({0: torch.export.Dim("batch")},)
    exported = torch.export.export(scorer, (x[:4].float(),), dynamic_shapes=shapes).module()
    assert_close(exported(x.float()), expected)
    assert not torch.allclose(policy(x.float()), expected)


def test_copies_go_on_alike_and_apart(kind):
    policy, rows = trained(kind), problem(kind, 30, seed=1)
    copies = copy.deepcopy(policy), pickle.loads(pickle.dumps(policy))
    expected = play(policy, *rows)
    for duplicate in copies:
        assert_same_state(play(duplicate, *rows), expected)
        assert_same_state(duplicate.state_dict(), policy.state_dict())


def test_a_thread_that_acts_sees_only_whole_updates(kind):
    policy, alone, probe = build(kind), build(kind), problem(kind, 4, seed=1)[0]
    batches = list(zip(*(part.split(10) for part in problem(kind, 300)), strict=True))
    whole_states = [alone(probe)]
    for x, rewards in batches:
        log_uniformly(alone, x, rewards)
        whole_states.append(alone(probe))

    with ThreadPoolExecutor(1) as pool:
        learning = pool.submit(lambda: [log_uniformly(policy, *batch) for batch in batches])
        while not learning.done():
            assert_close(policy.act(probe).probs.sum(1), torch.ones(4).double())
            seen = policy(probe)
            assert any(seen.equal(state) for state in whole_states)
        learning.result()
    assert policy(probe).equal(whole_states[-1])

"""A long look at a surface is spread over small updates, and nothing else shows that it was."""

import copy
from contextlib import nullcontext
from unittest.mock import patch

import pytest
import torch
from torch.testing import assert_close

from ksieb_torch import KSiege
from ksieb_torch.stack.refit.regression import RegressionProblem
from ksieb_torch.stack.refit.surface import ROWS_PER_STEP
from tests.kit import assert_same_state, clicks, normal

ARMS, N_ROWS = 3, 9000
X = normal(N_ROWS + 100, 2)
ARM = torch.arange(len(X)) % ARMS
PLANE = X[:, 0] + 0.5 * normal(len(X), seed=1)


def before_a_trial(reward, binary=False):
    """The surface has been kept asleep, and is to be tried at the next row."""
    policy = KSiege(2, ARMS, seed=0)
    reward = clicks(reward.sigmoid()) if binary else reward
    with patch("ksieb_torch.stack.refit.surface.SurfaceTrial.is_due", return_value=False):
        policy.update(X[:N_ROWS], ARM[:N_ROWS], reward[:N_ROWS])
    policy._model.stack.schedule.refit_after(N_ROWS, 1)
    return copy.deepcopy(policy), reward


def learn(policy, reward, count, size=1):
    for _ in range(count):
        rows = slice(policy.rounds, policy.rounds + size)
        policy.update(X[rows], ARM[rows], reward[rows])


def is_looking(policy):
    return policy._model.stack.first_look.is_open


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("twist", [0, 2])
def test_it_comes_to_the_verdict_of_one_that_looks_at_once(twist, binary):
    policy, reward = before_a_trial(PLANE + twist * (2 * X).sin().prod(1), binary)
    at_once = copy.deepcopy(policy)
    learn(at_once, reward, 1, size=20)
    assert not is_looking(at_once)
    learn(policy, reward, 2)
    assert is_looking(policy)
    learn(policy, reward, 18)
    assert not is_looking(policy)
    assert policy._model.stack.has_surface == at_once._model.stack.has_surface == bool(twist)
    truth = X[:, :1] + twist * (2 * X).sin().prod(1, keepdim=True)
    errors = []
    for one in (policy, at_once):
        one._model.stack.stacking.clear()  # The curves' weights rest on a few rows.
        errors.append((one(X) - (truth.sigmoid() if binary else truth)).abs().mean().item())
    assert errors[0] == pytest.approx(errors[1], rel=0.2)  # Their landmarks differ.
    assert policy._model.stack.schedule.refit_round > 1.2 * N_ROWS


def test_no_update_sums_many_rows_and_together_they_sum_all():
    policy, reward = before_a_trial(PLANE)
    counts, sums = [], RegressionProblem.sums_less_curves

    def counting(problem, design, groups):
        gram = sums(problem, design, groups)
        counts.append((policy.rounds, gram[:, 0, 0].sum().item()))
        return gram

    with patch.object(RegressionProblem, "sums_less_curves", counting):
        learn(policy, reward, 10)
    rounds, rows = zip(*counts, strict=True)
    assert len(set(rounds)) == len(rounds) == ARMS
    assert max(rows) <= ROWS_PER_STEP
    assert sum(rows) == pytest.approx(8192, abs=5)


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_a_policy_that_is_saved_halfway_goes_on_as_it_would_have(steps, tmp_path):
    policy, reward = before_a_trial(PLANE + 2 * (2 * X).sin().prod(1))
    learn(policy, reward, steps)
    assert is_looking(policy)
    policy.save(tmp_path / "policy")
    loaded = KSiege.load(tmp_path / "policy")
    for one in (policy, loaded):
        learn(one, reward, 10)
    assert policy._model.stack.has_surface
    assert_same_state(loaded.state_dict(), policy.state_dict())


@pytest.mark.parametrize(
    "event",
    [
        lambda policy, reward: learn(policy, reward, 1, size=20),
        lambda policy, reward: (policy.add_arm(), learn(policy, reward, 6)),
        lambda policy, reward: (policy.update(X[0], 0, 0.5), learn(policy, reward, 8)),
    ],
    ids=["a large update", "a new arm", "another family"],
)
def test_whatever_comes_between_its_steps_it_ends(event):
    policy, reward = before_a_trial(PLANE + 2 * (2 * X).sin().prod(1), binary=True)
    learn(policy, reward, 2)
    event(policy, reward)
    assert not is_looking(policy)
    assert policy._model.stack.has_surface
    assert not policy.health().failed_refits
    policy.check_state()


def test_a_refit_between_its_steps_makes_it_start_again():
    policy, reward = before_a_trial(PLANE)
    stack = policy._model.stack
    learn(policy, reward, 3)
    assert stack.first_look.arms_read == 2
    stack.schedule.refit_after(policy.rounds, 1)
    learn(policy, reward, 1)
    assert is_looking(policy)
    assert stack.first_look.arms_read == 0


def test_a_step_that_breaks_down_ends_the_trial_and_is_counted():
    policy, reward = before_a_trial(PLANE)
    learn(policy, reward, 2)
    with patch.object(RegressionProblem, "sums_less_curves", side_effect=FloatingPointError):
        learn(policy, reward, 1)
    assert not is_looking(policy)
    assert policy.health().failed_refits == 1


def test_both_back_ends_take_the_same_steps():
    states = []
    for path in (nullcontext(), patch("ksieb_torch.backend.kernel_backend", return_value=None)):
        with path:
            policy, reward = before_a_trial(PLANE)
            learn(policy, reward, 3)
            states.append(policy._model.stack.first_look.state_dict())
    assert states[0]["arms_read"] == 2
    assert_close(*states, rtol=1e-5, atol=1e-5)

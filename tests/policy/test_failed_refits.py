"""Refits stay finite; one that does not is never kept; and one that was kept is mended."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from scipy.special import expit
from torch.testing import assert_close

from ksieb_torch import Actor, KSiegeRanker
from ksieb_torch.backend.kernels.operations import KernelOperations
from ksieb_torch.functional.kernels import kernel_named
from ksieb_torch.functional.tensors import products
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.refit.change_of_basis import ChangeOfBasis, carried
from ksieb_torch.stack.refit.regression import RegressionProblem
from ksieb_torch.stack.refit.sums import CarriedSums
from ksieb_torch.stack.search import smooth_and_sharp
from tests.kit import build, log_uniformly, normal, problem

SAVED = Path(__file__).with_name("saved")
PROBES = normal(300, 5, 4, seed=1)
RATES = (2 * PROBES[..., 0].tanh() - 1).sigmoid()


def serve(ranker, seed, batches):
    """The stream on which the saved samples failed, under seed 13."""
    random = np.random.default_rng(seed)
    for _ in range(batches):
        x = random.normal(size=(100, 5, 4))
        arm, propensity, _ = ranker.act(x)
        rate = expit(2 * np.tanh(x[range(100), arm, 0]) - 1)
        ranker.update(x, arm, random.random(100) < rate, propensity)
    return ranker


def forgetful(seed):
    return KSiegeRanker(4, seed=seed, held_rows=80, half_life=400)


@pytest.mark.parametrize("seed", [5, 13])
def test_sums_that_are_carried_many_times_stay_sums_of_squares(seed):
    ranker = serve(forgetful(seed), seed, 20)
    gram = ranker._model.stack.curves.fit_of(0).gram
    assert ranker._model.stack.failed_refits == 0
    assert_close(gram, gram.mT, rtol=0, atol=1e-12 * gram.max())
    assert torch.linalg.eigvalsh(gram)[0] > -1e-7 * gram.max()
    assert (ranker(PROBES) - RATES).abs().mean() < 0.15


def change_of_basis(features, n_held, evicted):
    held = products(torch.cat([features[:, :n_held], torch.zeros(1, n_held)]))
    return ChangeOfBasis(features, torch.ones(n_held).double(), held, evicted)


def test_a_linear_change_of_nearly_collinear_features_is_carried_exactly():
    basis = smooth_and_sharp(kernel_named("rbf"))[0]
    held = basis.features(torch.cat([normal(1, 300), 2 * normal(1, 100, seed=4)], 1))
    gone = basis.features(normal(1, 400, seed=1))
    mixing = normal(19, 19, seed=2)
    y = normal(1, 400, seed=3)
    change = change_of_basis(held, 300, products(torch.cat([gone, y])))
    found = carried(change.evicted, change.transfer(mixing @ held))
    assert_close(found, products(torch.cat([mixing @ gone, y])), rtol=1e-3, atol=0.05)


def test_evicted_sums_take_away_no_more_than_the_held_rows_have():
    held = normal(3, 50)
    impossible = torch.diag(torch.tensor([40.0, -4000, 40, 1])).double()
    change = change_of_basis(held, 40, impossible)
    whole = products(held[:, :40]) + carried(change.evicted, change.transfer(held))[:3, :3]
    assert torch.linalg.eigvalsh(whole)[0] > 0


@pytest.mark.parametrize("reward", ["real", "binary"])
def test_both_searches_pass_over_ridges_that_leave_the_system_indefinite(reward, monkeypatch):
    best_index = KernelOperations.best_index
    ridges = []

    def on_indefinite_sums(self, search, sums, *starts):
        if isinstance(sums.sums, CarriedSums):
            evicted = sums.sums._change.evicted
            sound = evicted.clone()
            evicted[0] = evicted[:, 0] = 0.0
            evicted[0, 0] = -2.0
            found = best_index(self, search, sums, *starts)
            assert_close(found[1:], search.best(*starts)[1:], rtol=1e-4, atol=1e-4)
            ridges.append(found.ridge[0])
            evicted[:] = sound
        return best_index(self, search, sums, *starts)

    monkeypatch.setattr(KernelOperations, "best_index", on_indefinite_sums)
    if reward == "real":
        log_uniformly(build("default", held_rows=80), *problem("default", 1200), 100)
    else:
        serve(forgetful(13), 13, 9)
    assert min(ridges) > 0


def spoil_search(patch):
    def not_finite(self, *arguments):
        fit = Operations.best_index(self, *arguments)
        return fit._replace(slope=fit.slope * torch.nan)

    patch.setattr(KernelOperations, "best_index", not_finite)


def spoil_regression(patch, surface):
    refitted = RegressionProblem.refitted

    def not_finite(*arguments):
        fit, groups = refitted(*arguments)
        is_spoilt = bool(len(fit.design.landmarks)) == surface
        return fit._replace(mu=fit.mu * (torch.nan if is_spoilt else 1)), groups

    patch.setattr(RegressionProblem, "refitted", not_finite)


@pytest.mark.parametrize("part", ["curve", "line", "surface"])
def test_a_refit_that_is_not_finite_is_counted_and_not_kept(part, monkeypatch):
    x, rewards = problem("default", 1500)
    rewards = rewards + x[:, :1] * x[:, 1:2] * (part == "surface")
    policy = build("default", held_rows=200)
    log_uniformly(policy, x[:300], rewards[:300], 100)
    stack = policy._model.stack
    assert stack.failed_refits == 0
    with monkeypatch.context() as patch:
        spoil_search(patch) if part == "curve" else spoil_regression(patch, part == "surface")
        log_uniformly(policy, x[300:900], rewards[300:900], 100)
    failures = stack.failed_refits
    assert failures > 0
    assert not any(tensor.isnan().any() for tensor in policy.state_dict().values())
    log_uniformly(policy, x[900:], rewards[900:], 100)
    assert (policy(x) - rewards).abs().mean() < (0.4 if part == "surface" else 0.12)
    assert pickle.loads(pickle.dumps(policy))._model.stack.failed_refits == failures


@pytest.mark.parametrize("has_spread", [False, True])
def test_a_stored_policy_with_such_a_curve_is_mended(has_spread):
    """On tensors, the predictions that were not finite spread to the line."""
    state = load_file(SAVED / "v2-failed-curve.safetensors")
    assert state["_model.head.slope"].isnan().any()
    spoilt = "linear.gram", "linear.coefficients", "linear.solver.matrix", "guard.sums"
    for name in spoilt * has_spread:
        state[f"_model.{name}"] *= torch.nan
    ranker = forgetful(0)
    ranker.load_state_dict(state)
    assert (ranker.rounds, ranker._model.stack.failed_refits) == (900, 1)
    assert not any(tensor.isnan().any() for tensor in ranker.state_dict().values())
    assert RATES.gather(1, ranker(PROBES).argmax(1, keepdim=True)).mean() > RATES.mean() + 0.1
    assert ranker.diagnostics()
    serve(ranker, 0, 10)
    assert ranker._model.stack.failed_refits == 1
    assert (ranker(PROBES) - RATES).abs().mean() < 0.15


def test_a_stored_actor_or_scorer_with_such_a_curve_predicts_by_its_base():
    ranker = KSiegeRanker.load(SAVED / "v2-failed-curve.safetensors")
    scorer = ranker.scorer()
    scorer.load_state_dict(load_file(SAVED / "v2-failed-curve-scorer.safetensors"))
    actor = Actor.load(SAVED / "actor-v1-failed-curve.safetensors")
    assert_close((actor(PROBES), scorer(PROBES)), (ranker(PROBES),) * 2)
    assert_close(actor.probs(PROBES), ranker.probs(PROBES))

    state = load_file(SAVED / "actor-v1-failed-curve.safetensors")
    with pytest.warns(UserWarning, match="knows nothing"):
        actor.load_state_dict(state | {"coefficients": state["coefficients"] * torch.nan})
    assert_close(actor.probs(PROBES), torch.full((300, 5), 0.2).double())

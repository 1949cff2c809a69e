"""Kernels agree with the functions on tensors. The suite runs with Numba's bounds checks on."""

from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from ksieb_torch import KSiege, KSiegeRanker
from ksieb_torch.backend.kernels.acting import EXPLORERS as TWINNED
from ksieb_torch.backend.kernels.acting import KernelActing
from ksieb_torch.backend.kernels.operations import KernelOperations
from ksieb_torch.compiled import acting, exploring
from ksieb_torch.compiled.packing import Packed
from ksieb_torch.compiled.views import Exploring
from ksieb_torch.exploration import EXPLORERS
from ksieb_torch.exploration.base import Scores, Standing, draw
from ksieb_torch.functional.kernels import KERNELS
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.moments import moments_from_sums
from ksieb_torch.history.replay import Records, record_width
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.hierarchy import Prior, Standardisation
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.sample import Sample
from tests.kit import KINDS, clicks, normal, play, problem, trained

refits = KernelOperations(None)
reference = Operations()
seeds = st.integers(0, 10**6)


@contextmanager
def on_tensors():
    with patch("ksieb_torch.backend.kernel_backend", return_value=None):
        yield


def test_the_two_sides_of_these_tests_take_different_paths():
    assert type(KSiege(2, 2)._moment()[0]) is KernelActing
    with on_tensors():
        assert type(KSiege(2, 2)._moment()[0]) is not KernelActing


def test_the_bounds_checks_are_on():
    with pytest.raises(IndexError):
        acting.pick(np.zeros((2, 1)), 2, np.array([0, 1]), np.zeros((2, 1)))


def tied_scores_and_mask(seed, n_rows, n_choices, least=1):
    """Some arms are in groups, and some have caps."""
    mask = normal(n_rows, n_choices, seed=seed + 1) > -0.5
    mask[:, :least] = True
    group, margin, cap = normal(3, n_choices, seed=seed + 2).abs()
    standing = Standing(group.round(), 2 * margin, cap.clamp(0.01, 1)) if seed % 3 else None
    scores = Scores.certain(normal(n_rows, n_choices, seed=seed).round(), 1.5)
    return scores._replace(standing=standing, memory=1e4), mask.double()


def packed(explorer, scores):
    standing = torch.stack(scores.standing).numpy() if scores.standing else np.zeros((3, 0))
    return Packed(Exploring(TWINNED.index(EXPLORERS[explorer]), standing, scores.memory))


@pytest.mark.parametrize("explorer", EXPLORERS)
@given(seeds, st.integers(0, 9), st.integers(1, 12), st.floats(0, 1), st.integers(0, 10**9))
def test_laws_and_draws(explorer, seed, n_rows, n_choices, epsilon, rounds):
    scores, mask = tied_scores_and_mask(seed, n_rows, n_choices)
    uniforms, law = np.random.default_rng(seed).random(n_rows), scores.ucb.numpy().copy()
    arm, chance, twin = np.empty(n_rows, int), np.empty(n_rows), packed(explorer, scores)
    assert exploring.choose(twin, law, 1.5, mask.numpy(), epsilon, rounds, uniforms, arm, chance)
    expected = EXPLORERS[explorer].probs(scores, mask, epsilon, rounds)
    assert_close(law, expected.numpy())
    assert arm.tolist() == draw(expected, torch.tensor(uniforms)[:, None]).tolist()
    assert_close(chance, law[np.arange(n_rows), arm])


@pytest.mark.parametrize("explorer", EXPLORERS)
@given(seeds, st.integers(0, 9), st.integers(1, 4), st.integers(0, 6), st.floats(0, 1))
def test_slates(explorer, seed, n_rows, k, spare, epsilon):
    scores, mask = tied_scores_and_mask(seed, n_rows, k + spare)
    uniforms = np.random.default_rng(seed).random((n_rows, k + 1))
    arm, chance = np.empty((n_rows, k), int), np.empty((n_rows, k))
    given = scores.ucb.numpy(), 1.5, mask.numpy(), epsilon, 3, True, uniforms.ravel()
    assert exploring.choose_slates(packed(explorer, scores), *given, arm, chance)
    slates = EXPLORERS[explorer].slates(scores, mask, k, epsilon, 3)
    expected = slates.draw(torch.tensor(uniforms))
    assert arm.tolist() == expected.tolist()
    assert_close(chance, slates.chances(expected).numpy())


@given(seeds, st.integers(1, 90), st.integers(0, 600), st.integers(0, 9))
def test_weighted_grams(seed, size, n_rows, n_spare):
    given = normal(size, n_rows + n_spare, seed=seed), normal(2, n_rows, seed=seed + 1)
    assert_close(refits.weighted_gram(*given), reference.weighted_gram(*given))


@given(seeds, st.integers(1, 90), st.integers(1, 600))
def test_meats(seed, size, n_rows):
    """Some rows have a leverage above one."""
    copies = 0.5 + normal(n_rows, seed=seed + 2).abs()
    sample = Sample(None, None, None, copies, None, n_rows, 1.0)
    solver = normal(size + 1, size + 1, seed=seed + 3).tril() / size
    given = sample, normal(size, n_rows, seed=seed), normal(2, n_rows, seed=seed + 1), solver
    assert_close(refits.meat(*given), reference.meat(*given), rtol=1e-6, atol=1e-6)


@given(seeds, st.integers(2, 90))
def test_factors_and_which_of_them_fail(seed, size):
    root = normal(3, size, 2 * size, seed=seed)
    systems = root @ root.mT
    systems[1, 0, 0] = -1.0
    solvers, worked = refits.factorize(systems.clone())
    expected, _ = reference.factorize(systems.clone())
    assert worked.tolist() == [True, False, True]
    assert_close(solvers[worked], expected[worked])
    assert_close(refits.factorize(systems[0]), (expected[0], worked[0]))


@given(seeds, st.integers(1, 20), st.integers(1, 600))
def test_curvatures(seed, n_features, n_rows):
    y, weight = normal(2, n_rows, seed=seed + 1)
    given = 1 + normal(n_features, n_rows, seed=seed), y, weight.abs()
    assert_close(refits.curvature(*given), reference.curvature(*given))


@given(seeds, st.integers(1, 9), st.integers(0, 40))
def test_clipped_columns(seed, n_features, n_rows):
    centre, reach = normal(2, n_features, seed=seed)
    bounds = Bounds(centre, reach.where(reach > 0, torch.inf))
    records = Records(normal(n_rows, record_width(n_features), seed=seed + 1))
    given = bounds, records, records.reward
    assert_close(refits.clipped_columns(*given), reference.clipped_columns(*given))


@given(seeds, st.integers(1, 3), st.integers(1, 80))
def test_the_hierarchy(seed, n_arms, size):
    root = normal(n_arms, size + 1, 30, seed=seed)
    gram = root @ root.mT
    shift, scale = normal(2, size + 1, seed=seed + 1)
    shift[0] = 0.0
    scale[0] = 1.0
    units = Standardisation(shift, scale.clamp(min=0).round(decimals=1))
    assert_close(refits.standardised(units, gram), units.gram(gram))

    own, shared, noise = normal(3, 3, seed=seed + 2).exp()
    given = gram, Prior(own, shared, noise[0]), torch.arange(size) % 3
    found = reference.posterior(*given)
    assert_close(refits.posterior(*given), found)
    assert_close(refits.spending(*given, found), reference.spending(*given, found))
    with pytest.raises(torch.linalg.LinAlgError):
        refits.posterior(-1e6 * gram, *given[1:])


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("n_rows", [1, 16, 37])
def test_predictions_and_regressors_at_held_rows(kernel, n_rows):
    policy = KSiege(2, 3, seed=0, kernel=kernel)
    x = normal(300, 2)
    policy.update(x, torch.arange(300) % 3, (2 * x[:, 0]).tanh())
    model = policy._model
    snapshot = model.stack.snapshot(model.history)
    assert (snapshot.curve_weight > 0).all()
    columns = as_row(normal(3, n_rows, 2, seed=1)).mT
    given = snapshot, columns, normal(3, n_rows, seed=2)
    assert_close(refits.predict(*given), reference.predict(*given))
    given = model.stack.curves.fit_of(1).anchor, columns[0]
    assert_close(refits.regressors(*given), reference.regressors(*given))


@settings(max_examples=20)
@given(seeds, st.integers(1, 20), st.integers(1, 300), st.booleans())
def test_a_designs_sums_and_values(seed, n_features, n_rows, has_surface):
    known = as_row(3 + normal(300, n_features, seed=seed))[:, :-1]
    moments = moments_from_sums(known.mT @ known)
    design = (
        Design.with_surface(moments, known[:, 1:]) if has_surface else Design.linear(known[0, 1:])
    )
    columns = as_row(3 + normal(2, n_rows, n_features, seed=seed + 1)).mT
    response, root = normal(2, 2, 1, n_rows, seed=seed + 2)
    sums = refits.gram(design, columns, response, root)
    assert_close(sums, design.gram(columns, response, root), rtol=1e-6, atol=1e-6)
    weights = normal(2, design.surface.stop, seed=seed + 3)
    values = refits.values(design, weights, columns)
    assert_close(values, design.values(weights, columns), rtol=1e-6, atol=1e-6)


def played(seed, n_features, ranks, binary, k, options):
    """Every decision of a masked stream in uneven batches, and the state that it leaves."""
    x, _ = problem("ranker" if ranks else "default", 420, seed, n_features)
    index = x[..., 0] if ranks else x[:, torch.arange(3) % n_features]
    paid = index.tanh() * (1 + 2 * x[..., -1].reshape(420, -1)) + 0.1 * normal(
        420, 1, seed=seed + 1
    )
    paid, mask = clicks(paid.sigmoid(), seed) if binary else paid, normal(420, 3, seed=seed) > -1
    mask[:, :2], x[200] = True, 99999
    policy, decisions = KSiegeRanker(n_features, seed=seed, **options), []
    policy = policy if ranks else KSiege(n_features, 3, seed=seed, **options)
    for rows in torch.arange(420).split([1] * 12 + [0, 2, 9, 70, 17] * 2 + [1] * 12 + [200]):
        decision = policy.slate(x[rows], k, mask[rows]) if k else policy.act(x[rows], mask[rows])
        shown = paid[rows].gather(1, decision.arm.reshape(len(rows), k or 1))
        weight = 0.5 + mask[rows, 2] if len(rows) > 9 else None
        policy.update(x[rows], decision.arm, shown if k else shown[:, 0], decision[1], weight)
        decisions.append(decision)
    return decisions, policy(x), policy.state_dict()


@pytest.mark.parametrize("k", [0, 2])
@pytest.mark.parametrize("binary", [False, True])
@settings(max_examples=5)
@given(
    seed=seeds,
    n_features=st.sampled_from([2, 5, 1, 9]),
    ranks=st.booleans(),
    options=st.fixed_dictionaries(
        {
            "explorer": st.sampled_from(list(EXPLORERS)),
            "kernel": st.sampled_from(list(KERNELS)),
            "half_life": st.sampled_from([None, 600]),
            "held_rows": st.sampled_from([None, 100]),
        }
    ),
)
def test_whole_streams(seed, n_features, ranks, binary, k, options):
    found = played(seed, n_features, ranks, binary, k, options)
    with on_tensors():
        expected = played(seed, n_features, ranks, binary, k, options)
    assert_close(found, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("binary", [False, True])
def test_a_stream_with_a_jump_a_spell_and_an_accident(binary):
    x = normal(2400, 2)
    index = x[:, 0] + 3 * (torch.arange(2400) > 700)
    paid = clicks((index - 2).sigmoid()) if binary else index + 0.3 * normal(2400, seed=1)
    paid[1400:2000], paid[2100] = 0.0, 99999
    runs = []
    for path in (nullcontext, on_tensors):
        with path():
            policy = KSiege(2, 2, seed=0)
            decisions = play(policy, x, paid[:, None].expand(-1, 2), batch_size=20)
            runs.append((decisions, policy(x), policy.state_dict()))
        assert policy.health().level > 1
        assert policy.health().wild_rewards == 1
        assert policy._model.screen.n_passed > 100
    assert_close(*runs, rtol=1e-5, atol=1e-5)


def test_single_rows_under_a_surface():
    runs, x = [], normal(640, 2)
    paid = x.prod(1, keepdim=True).tanh() * torch.tensor([1, -1]) + 0.1 * normal(640, 1, seed=1)
    for path in (nullcontext, on_tensors):
        with path():
            policy = KSiege(2, 2, seed=0, explorer="squarecb")
            policy.update(x[:600], torch.arange(600) % 2, paid[range(600), torch.arange(600) % 2])
            assert policy._model.stack.has_surface
            for row, rewards in zip(x[600:], paid[600:], strict=True):
                arm, propensity, _ = policy.act(row)
                policy.update(row, arm, rewards[arm], propensity)
            runs.append(torch.stack([policy.probs(row) for row in x[:20]]))
    assert_close(*runs)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n_rows", [0, 1, 7])
@pytest.mark.parametrize(
    "form",
    [
        lambda values: values.repeat_interleave(2, -1)[..., ::2],
        lambda values: np.asfortranarray(values.numpy()),
        lambda values: read_only(values.numpy().copy()),
        lambda values: values.numpy()[::-1].copy()[::-1],
        lambda values: values.numpy().astype(values.numpy().dtype.newbyteorder()),
        lambda values: values.clone().requires_grad_(values.is_floating_point()),
    ],
    ids=["strided", "by column", "read-only", "backwards", "byte-swapped", "with gradients"],
)
def test_the_layout_of_an_input_changes_nothing(kind, n_rows, form):
    runs, (x, paid) = [], problem(kind, n_rows, seed=1)
    mask = torch.tensor([True, False, True]).expand(n_rows, 3)
    for shape in (form, torch.clone):
        policy = trained(kind, 48)
        arm, propensity, probs = policy.act(shape(x), shape(mask))
        policy.update(shape(x), shape(arm), shape(paid[:, 0]), shape(propensity))
        runs.append((arm, probs, policy.slate(shape(x), 2, shape(mask)), policy.state_dict()))
    assert_close(*runs)

"""The shared prior and the families, against dense formulas."""

import pytest
import torch
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.gaussian_process.kernels import Matern
from torch.testing import assert_close

from ksieb_torch.functional.families import FAMILIES
from ksieb_torch.functional.layout import as_row
from ksieb_torch.functional.moments import Moments
from ksieb_torch.history.winsoriser import Bounds
from ksieb_torch.inference.posterior import PosteriorErrors
from ksieb_torch.stack.design import Design
from ksieb_torch.stack.hierarchy import (
    HierarchicalFit,
    Prior,
    Standardisation,
    as_gram,
    posterior,
    spending,
    tuned,
)
from ksieb_torch.stack.operations import Operations
from ksieb_torch.stack.refit.groups import Group
from ksieb_torch.stack.refit.regression import RegressionProblem
from ksieb_torch.stack.stacking import Stacking
from tests.kit import normal

BLOCKS = torch.tensor([0, 1, 1])
PRIOR = Prior(
    *torch.tensor([[0.5, 0.2, 1.0], [2.0, 0.3, 1.0]]).double(), torch.tensor(0.7).double()
)
ARM = torch.arange(60) % 4


def rows_and_grams(noise=1.0):
    x = normal(15, 2).repeat_interleave(4, 0)
    rows = as_row(x, x[:, 0] * (1 + ARM) / 2 + noise * normal(60, seed=1))
    return rows, torch.stack([rows[a == ARM].T @ rows[a == ARM] for a in range(4)])


def prior_covariance(prior, first, first_arm, second, second_arm):
    own, shared = (first * variance[BLOCKS] @ second.T for variance in prior[:2])
    return own * (first_arm[:, None] == second_arm) + shared


def dense_evidence(prior, rows):
    j, y = rows[:, :-1], rows[:, -1]
    covariance = prior_covariance(prior, j, ARM, j, ARM) + prior.noise * torch.eye(60)
    return -(covariance.logdet() + y @ torch.linalg.solve(covariance, y)) / 2


def test_the_posterior_is_that_of_one_gaussian_process_over_all_arms():
    (rows, grams), probe, two = (
        rows_and_grams(noise=0.3),
        as_row(normal(5, 2, seed=2)),
        torch.full((5,), 2),
    )
    j, y, new = rows[:, :-1], rows[:, -1], probe[:, :-1]
    system = prior_covariance(PRIOR, j, ARM, j, ARM) + PRIOR.noise * torch.eye(60)
    cross = prior_covariance(PRIOR, new, two, j, ARM)
    covariance = prior_covariance(PRIOR, new, two, new, two) - cross @ system.inverse() @ cross.T

    found, zeros = posterior(grams, PRIOR, BLOCKS), torch.zeros(4).double()
    assert_close(new @ found.coefficients[2], cross @ torch.linalg.solve(system, y))
    fit = HierarchicalFit(
        Design.linear(zeros[:2]), Standardisation(zeros, zeros + 1), PRIOR, found.mu, grams
    )
    estimates = PosteriorErrors(fit, FAMILIES["real"]).at(2, probe.T)
    assert_close(estimates.covariance, covariance)

    other = PRIOR._replace(own=3 * PRIOR.own, shared=PRIOR.shared / 2)
    gain = posterior(grams, other, BLOCKS).evidence - found.evidence
    assert_close(gain, dense_evidence(other, rows) - dense_evidence(PRIOR, rows))


def test_mackays_steps_end_where_evidence_and_guess_together_are_best():
    (rows, grams), prior = rows_and_grams(), PRIOR
    for _ in range(60):
        spent = spending(grams, prior, BLOCKS, posterior(grams, prior, BLOCKS))
        prior = tuned(spent, PRIOR, noise_too=True)
    prior = Prior(*(part.requires_grad_() for part in prior))
    guesses = sum((p.log() + guess / p).sum() for p, guess in zip(prior, PRIOR, strict=True))
    slopes = torch.autograd.grad(dense_evidence(prior, rows) - guesses / 2, prior)
    assert max(slope.abs().max() for slope in slopes) < 1e-5


def test_the_prior_as_rows_gives_the_same_fit_in_any_units():
    rows, grams = rows_and_grams()
    found = posterior(grams, PRIOR, BLOCKS)
    standardisation = Standardisation(*torch.tensor([[0, 5, -2, 30], [1, 0.1, 40, 7]]).double())
    raw = (rows * standardisation.scale + standardisation.shift)[ARM == 1]
    assert_close(standardisation.gram(raw.T @ raw), grams[1])
    system = raw.T @ raw + as_gram(PRIOR, found.mu, BLOCKS, standardisation)
    solution = torch.linalg.solve(system[:-1, :-1], system[:-1, -1])
    assert_close(solution, standardisation.coefficients(found.coefficients[1]))


def test_the_surfaces_features_give_the_matern_kernel_at_its_landmarks():
    x, scale = normal(100, 3), torch.tensor([1.0, 5.0, 0.2]).double()
    design = Design.with_surface(Moments(0 * scale + 3, scale, torch.eye(3)), x * scale + 3)
    landmarks = design.landmarks[:50]
    features = design.features(as_row(landmarks * 3**0.5 * scale + 3).T)[design.surface]
    assert_close(features.T @ features, torch.tensor(Matern(nu=2.5)(landmarks)), rtol=0, atol=1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_working_response_is_one_newton_step_on_the_deviance(name):
    family, fitted, y = FAMILIES[name], normal(9).requires_grad_(), (normal(9, seed=1) > 0).double()
    (slope,) = torch.autograd.grad(family.deviance(fitted, y).sum() / 2, fitted, create_graph=True)
    (curvature,) = torch.autograd.grad(slope.sum(), fitted)
    assert_close(family.linearise(fitted, y), (curvature, fitted - slope / curvature))
    assert_close(family.slope(fitted), torch.autograd.grad(family.mean(fitted).sum(), fitted)[0])
    assert_close(family.fitted(family.mean(fitted)), fitted)


@pytest.mark.parametrize("fitted", [-9.0, -1.0, 4.0])
@pytest.mark.parametrize("variance", [0.01, 3.0, 40.0])
@pytest.mark.parametrize("y", [0.0, 1.0])
def test_a_click_is_linearised_near_its_posterior_mode(fitted, variance, y):
    root = brentq(lambda eta: fitted + variance * (y - expit(eta)) - eta, -99, 99)
    mode = FAMILIES["binary"].mode(*torch.tensor([fitted, variance, y]).double())
    assert mode.item() == pytest.approx(root, abs=0.2)


def test_bounds_leave_flags_and_sparse_columns_alone():
    x = normal(1000, 4)
    x[:, 1], x[:, 2], x[:, 3] = x[:, 1] > 2.5, x[:, 2].exp() * (x[:, 2] > 1.5), 7.0
    x[0, 0] = 99999
    bounds = Bounds.of(x)
    assert bounds.clip(x)[1:].equal(x[1:])
    assert bounds.clip(x)[0, 0] == pytest.approx(8 * 1.645, rel=0.1)
    assert bounds.robustness(x)[0] < 1e-7
    assert bounds.robustness(x)[1:].eq(1).all()


def test_stacking_regresses_errors_on_corrections_and_forgets():
    stacking, correction = Stacking(1), normal(1, 50)
    stacking.discount(0, torch.tensor(0.5).double())
    stacking.learn(0, 0.6 * correction, correction)
    stacking.add_deviance(0, correction.square())
    size = correction.square().sum()
    assert_close(stacking.curve_weight()[0, 0], 0.6 * size / (size + 1))
    stacking.forget(0.1)
    assert_close(stacking.curve_weight()[0, 0], 0.06 * size / (0.1 * size + 1))
    assert_close(stacking.deviance()[0], 0.1 * size)
    stacking.discount(0, torch.tensor(1.0).double())
    assert_close(stacking.curve_weight()[0, 0], 0.042 * size / (0.07 * size + 4))


def test_a_surface_gains_nothing_on_a_plane_whose_prior_is_out_of_date():
    x, ones = normal(2, 600, 8), torch.ones(2, 1, 600).double()
    y = (x @ normal(2, 8, 1, seed=1))[..., 0] / 3 + 0.3 * normal(2, 600, seed=2)
    population = Moments(0 * x[0, 0], 1 + 0 * x[0, 0], torch.eye(8).double())
    problem = RegressionProblem(
        Operations(), FAMILIES["real"], population, x.new_tensor([0.0, 1.0]), 2
    )
    group = Group(torch.arange(2), as_row(x, y).mT, ones, 0 * ones)
    no_slopes = Prior.guessed((1.0, 1e-3, 1.0), population)
    design = Design.with_surface(population, x[0])
    assert problem.surface_gain(design, problem.sums_less_curves(design, [group]), no_slopes) < 0

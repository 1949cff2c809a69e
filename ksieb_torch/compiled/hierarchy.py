"""Twins of ``stack.hierarchy``."""

import math

import numpy as np

from ksieb_torch.compiled.algebra import invert, multiply, multiply_vector, take
from ksieb_torch.compiled.jit import entry, leaf
from ksieb_torch.compiled.lanes import WIDTH, Counts, Floats, load, panels, panels_for, splat, store

OWN, SHARED, NOISE = 0, 3, 6
"""A ``Prior`` is one array here, in which its fields start at these places."""


@entry
def standardise(gram: Floats, shift: Floats, scale: Floats, out: Floats) -> None:
    """Twin of ``Standardisation.gram``."""
    size = len(shift)
    inverse = np.empty(size)
    for i in range(size):
        inverse[i] = 1 / scale[i] if scale[i] > 0 else 0.0
    for arm in range(len(gram)):
        for i in range(size):
            first = gram[arm, i, 0] - shift[i] * gram[arm, 0, 0]
            for j in range(size):
                centred = gram[arm, i, j] - shift[i] * gram[arm, 0, j] - shift[j] * first
                out[arm, i, j] = centred * inverse[i] * inverse[j]


@leaf
def _mu_precision(covariance: Floats, own: Floats, out: Floats) -> None:
    for i in range(len(own)):
        for j in range(len(own)):
            out[i, j] = 0.0
        for arm in range(len(covariance)):
            for j in range(len(own)):
                out[i, j] -= covariance[arm, i, j]
        for j in range(len(own)):
            out[i, j] *= own[i] * own[j]
        out[i, i] += len(covariance) * own[i]


@entry
def posterior(
    gram: Floats,
    prior: Floats,
    blocks: Counts,
    coefficients: Floats,
    covariance: Floats,
    mu: Floats,
    mu_covariance: Floats,
) -> float:
    """Fills in the last four, and returns the evidence: NaN if a matrix is not definite."""
    size = len(blocks)
    is_lower = size < 0  # A literal would be compiled apart.
    strips = panels(panels_for(size), size)
    work = np.zeros((4, size))
    own, pull, vector, product = work[0], work[1], work[2], work[3]
    precision = 1 / prior[NOISE]
    fit = log_det = 0.0
    for i in range(size):
        own[i] = 1 / prior[OWN + blocks[i]]
        log_det += math.log(prior[SHARED + blocks[i]]) - len(gram) * math.log(own[i])
    for arm in range(len(gram)):
        matrix = covariance[arm]
        for i in range(size):
            vector[i] = gram[arm, i, size] * precision
            for j in range(size):
                matrix[i, j] = gram[arm, i, j] * precision
            matrix[i, i] = matrix[i, i] * (1 + 1e-12) + own[i]
        log_det += invert(matrix, strips)
        multiply_vector(matrix, vector, coefficients[arm], is_lower)
        for i in range(size):
            fit += coefficients[arm, i] * vector[i]
            pull[i] += own[i] * coefficients[arm, i]

    _mu_precision(covariance, own, mu_covariance)
    for i in range(size):
        mu_covariance[i, i] += 1 / prior[SHARED + blocks[i]]
    log_det += invert(mu_covariance, strips)
    multiply_vector(mu_covariance, pull, mu, is_lower)
    for i in range(size):
        fit += pull[i] * mu[i]
        vector[i] = own[i] * mu[i]
    for arm in range(len(gram)):
        multiply_vector(covariance[arm], vector, product, is_lower)
        for i in range(size):
            coefficients[arm, i] += product[i]
    return (fit - log_det) / 2


@entry
def spending(
    gram: Floats,
    prior: Floats,
    blocks: Counts,
    coefficients: Floats,
    covariance: Floats,
    mu: Floats,
    mu_covariance: Floats,
    squares: Floats,
    freedom: Floats,
) -> None:
    """Twin of ``hierarchy.spending``, into zeros that are laid out as a prior is."""
    size = len(blocks)
    is_lower = size < 0
    work = np.empty((3, size + 1))
    own, weights, product = work[0, :size], work[1], work[2]
    for i in range(size):
        own[i] = 1 / prior[OWN + blocks[i]]
    from_arms = np.empty((size, size))
    _mu_precision(covariance, own, from_arms)
    spare = panels(2, size)
    for start in range(0, size, WIDTH):
        take(from_arms, start, spare[0])
        multiply(mu_covariance, spare[0], spare[1], is_lower)
        spent_on_mu = splat(0.0)
        for k in range(size):
            spent_on_mu += load(spare[0], k) * load(spare[1], k)
        store(spare[1], 0, spent_on_mu / len(gram))
        for i in range(start, min(start + WIDTH, size)):
            own_dof = max(from_arms[i, i] - spare[1, 0, i - start], 0.0) / own[i]
            shared_dof = 1 - mu_covariance[i, i] / prior[SHARED + blocks[i]]
            freedom[OWN + blocks[i]] += own_dof
            freedom[SHARED + blocks[i]] += shared_dof
            freedom[NOISE] -= own_dof + shared_dof
            squares[SHARED + blocks[i]] += mu[i] * mu[i]

    weights[size] = 1.0
    for arm in range(len(gram)):
        for i in range(size):
            deviation = coefficients[arm, i] - mu[i]
            squares[OWN + blocks[i]] += deviation * deviation
            weights[i] = -coefficients[arm, i]
        multiply_vector(gram[arm], weights, product, is_lower)
        error = 0.0
        for i in range(size + 1):
            error += weights[i] * product[i]
        squares[NOISE] += max(error, 0.0)
        freedom[NOISE] += gram[arm, 0, 0]
    freedom[NOISE] = max(freedom[NOISE], 0.0)

"""The E-step for rows with gaps of their own, and the t's rescaling, against dense algebra."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfa.core._density import distances_and_factors
from jaxfa.core._e_step import expect, scatter
from jaxfa.core._em_step import _rescaled
from jaxfa.core._problem import Params, Problem, Rows
from jaxfa.families import StudentT
from tests.simulate import LOADINGS, UNIQUENESSES

N, P, DF = 24, len(UNIQUENESSES), 4.0


def gappy_rows():
    """In blocks, with a covariate, a complete row, an empty one, and one of padding."""
    rng = np.random.default_rng(0)
    seen, weights = rng.random((N, P)) > 0.3, rng.uniform(0.5, 2, N)
    seen[0], seen[1], weights[-1] = True, False, 0
    values, design = rng.normal(size=(N, P)) * seen, np.c_[np.ones(N), rng.normal(size=N)]
    return Rows(values, design, weights / weights.sum(), seen, block=8)


def dense_moments(params, rows):
    """E[w u u'] for u = (x, y - location), and the mean of E[w]."""
    scale = params.loadings @ params.loadings.T + np.diag(params.uniquenesses)
    total, mean = np.zeros((P + 2, P + 2)), 0.0
    for y, x, share, seen in zip(
        rows.values, rows.design, rows.weights, rows.patterns, strict=True
    ):
        residual = (y - x @ params.coefficients)[seen]
        inverse = np.linalg.inv(scale[np.ix_(seen, seen)])
        weight = (DF + seen.sum()) / (DF + residual @ inverse @ residual)
        filled = np.r_[x, scale[:, seen] @ inverse @ residual]
        total += share * weight * np.outer(filled, filled)
        total[2:, 2:] += share * (scale - scale[:, seen] @ inverse @ scale[seen])
        mean += share * weight
    return total, mean


@jax.jit
def rescaled_moments(params, problem):
    measured, given = distances_and_factors(params, problem.rows)
    latent = replace(expect(params.family, measured, problem.rows.weights), given=given)
    params, latent = _rescaled(params, latent, problem)
    return params, scatter(params, problem.rows, latent)


@pytest.mark.parametrize(("size", "room"), [(0.1, 1e6), (30.0, 1e6), (30.0, 1.2), (30.0, 1.0)])
def test_the_scatter_is_divided_by_the_mean_weight_as_far_as_the_floor_allows(size, room):
    rows, psi = gappy_rows(), UNIQUENESSES * size
    params = Params(np.full((2, P), 0.1), LOADINGS * size**0.5, psi, StudentT(np.array(DF)))
    moved, found = rescaled_moments(params, Problem(rows, psi / room, np.array(1.0), np.array(2)))
    total, mean = dense_moments(params, rows)
    assert mean > 1.2 if size > 1 else mean < 0.8
    divisor = min(mean, room)
    assert_allclose(found, total / divisor, rtol=1e-10, atol=1e-12)
    assert_allclose(moved.uniquenesses, psi / divisor, rtol=1e-12)
    assert_allclose(moved.loadings, params.loadings / divisor**0.5, rtol=1e-12)

"""The bivariate normal distribution function, against SciPy and one-dimensional quadrature."""

import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from jaxfa.core import bivariate_normal_cdf, log_interval, wedge
from jaxfa.ordinal._pairs import cell_probabilities

CORRELATIONS = [-0.999999, -0.999, -0.93, -0.92, -0.5, 0, 0.1, 0.7, 0.924, 0.926, 0.99, 0.99999999]
LIMITS = [-5.0, -2.1, -0.3, -0.2999, 0.4, 0.45, 1.3, 3.7]
GRID = np.array(list(itertools.product(LIMITS, LIMITS, CORRELATIONS))).T


def by_owens_t(h, k, rho):
    r = np.sqrt((1 - rho) * (1 + rho))
    parts = special.owens_t(h, (k - rho * h) / (h * r)) + special.owens_t(
        k, (h - rho * k) / (k * r)
    )
    return (special.ndtr(h) + special.ndtr(k)) / 2 - parts - (h * k < 0) / 2


def test_it_is_accurate_for_every_correlation():
    np.testing.assert_allclose(bivariate_normal_cdf(*GRID), by_owens_t(*GRID), atol=2e-13, rtol=0)
    mild = GRID[:, np.abs(GRID[2]) < 0.9991]  # The reference itself loses digits beyond.
    exact = by_owens_t(*mild)
    values = np.asarray(bivariate_normal_cdf(*GRID))[np.abs(GRID[2]) < 0.9991]
    np.testing.assert_allclose(values, exact, atol=3e-15, rtol=0)


def test_ends_and_infinite_limits():
    h, k, rho = np.resize(
        [
            [0.3, 0.3, 0.3, np.inf, -np.inf, np.inf, 0.3],
            [1, 1, 0.3, 1, 1, np.inf, 0],
            [1, -1, 1, 0.5, 0.5, -0.99, 1.1],
        ],
        (3, 7),
    )
    low, high = special.ndtr([0.3, 1])
    expected = [low, low + high - 1, low, high, 0, 1, np.nan]
    padded = (np.resize(x, GRID.shape[1]) for x in (h, k, rho))
    np.testing.assert_allclose(bivariate_normal_cdf(*padded)[:7], expected, atol=1e-15)


@pytest.mark.parametrize(
    ("h", "k", "rho"),
    [
        (-2, 2, 0.9),
        (-1.5, 1.5, 0.99),
        (0.2, 3, 0.8),
        (1, 1.5, 0.995),
        (-3, 1, 0.57),
        (2, 2.7, 0.93),
    ],
)
def test_a_tiny_wedge_keeps_its_digits(h, k, rho):
    r = np.sqrt(1 - rho**2)
    exact = integrate.quad(
        lambda y: stats.norm.pdf(y) * special.ndtr((h - rho * y) / r),
        k,
        k + 6,
        epsabs=0,
        epsrel=1e-12,
    )[0]
    assert wedge(*np.array([[h], [k], [rho]], float))[0] == pytest.approx(exact, rel=1e-7, abs=0)


@pytest.mark.parametrize("rho", [-0.98, -0.4, 0.6, 0.98])
def test_cells_add_up_and_match_differences_of_the_function(rho):
    first, second = np.array([[-1.2, 0.1, 0.9]]), np.array([[-0.5, 1.4, np.inf]])
    cells, rates = cell_probabilities(first, second, np.array([rho]))
    h, k = np.meshgrid(np.r_[-30, first[0], 30], np.r_[-31, second[0, :2], 31], indexing="ij")
    exact = np.diff(np.diff(by_owens_t(h, k, rho), axis=0), axis=1)
    np.testing.assert_allclose(cells[0, :, :3], exact, atol=1e-14)
    moved = [cell_probabilities(first, second, np.array([rho + x]))[0] for x in (1e-6, -1e-6)]
    np.testing.assert_allclose(rates, (moved[0] - moved[1]) / 2e-6, rtol=1e-5, atol=1e-9)


def test_it_has_two_derivatives():
    hessian, step = jax.jit(jax.hessian(lambda x: bivariate_normal_cdf(*x))), 1e-5
    for point in np.array([[0.3, -0.7, 0.4], [0.5, 0.52, 0.995], [1.0, -0.9, -0.97]]):
        moves = step * np.eye(3)
        expected = [
            [
                sum(a * b * by_owens_t(*(point + a * i + b * j)) for a in (1, -1) for b in (1, -1))
                for j in moves
            ]
            for i in moves
        ]
        np.testing.assert_allclose(
            hessian(point), np.array(expected) / (4 * step**2), rtol=1e-4, atol=1e-5
        )


def test_an_interval_far_out_has_a_logarithm():
    lower, upper = np.array([-0.5, 9.0, -60.0, 35.0]), np.array([0.2, 9.5, -45.0, 80.0])
    expected = [
        np.log(special.ndtr(0.2) - special.ndtr(-0.5)),
        np.log(special.ndtr(-9) - special.ndtr(-9.5)),
        *special.log_ndtr([-45, -35]),
    ]
    np.testing.assert_allclose(log_interval(lower, upper), expected, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(log_interval)(lower, upper), expected, rtol=1e-6)

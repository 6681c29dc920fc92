"""Chib's method with outliers: right where they are doubtful, and a warning where they are not."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats

from jaxfa import bayes
from tests.bayes.evidence.cases import ERRORS, INVERSE_GAMMA, table

PRIOR = INVERSE_GAMMA | {"shift_covariance": 9, "loading_scale": 1, "coefficient_scale": 1}
SHIFT = np.array([1.0, -1.0, 0.0])
# Four standard errors this large still expose a missed n log(1 - eps), which is 1.05.
LARGEST_ERROR = 0.15


def enumerated(values):
    """Given which rows are shifted, each column is an integral over its own variance."""
    shifted = np.array(list(product([0, 1], repeat=len(values))))
    logs, step = np.linspace(-6, 10, 400, retstep=True)
    psi, total = np.exp(logs), stats.bernoulli(0.1).logpmf(shifted).sum(1)
    for column, mean in zip(values.T[:, :, None], SHIFT, strict=True):
        rows = (1 - shifted) @ stats.norm(0, np.sqrt(psi)).logpdf(column)
        rows += shifted @ stats.norm(mean, np.sqrt(psi + 9)).logpdf(column)
        total += special.logsumexp(rows + stats.invgamma(2).logpdf(psi) + logs, 1, step)
    return special.logsumexp(total)


def without_factors(values):
    prior = PRIOR | {"shift_mean": SHIFT}
    return bayes.sample(values, 0, model="outliers", prior=prior, intercept=False, n_draws=4000)


@pytest.mark.slow
def test_it_meets_the_sum_over_every_set_of_shifted_rows():
    values = table("tiny10x3").to_numpy()
    found = without_factors(values).log_evidence("chib")
    assert abs(found.value - enumerated(values)) < ERRORS * found.se < ERRORS * LARGEST_ERROR
    assert found.method == "chib"


@pytest.mark.slow
def test_it_overstates_clear_outliers_and_warns():
    values = table("tiny10x3").to_numpy(copy=True)
    values[-1] = [12, -12, 12]
    drawn, exact = without_factors(values), enumerated(values)
    with pytest.warns(bayes.EvidenceWarning, match="fails when outliers are clear"):
        found = drawn.log_evidence("chib")
    assert found.value > exact + ERRORS * found.se
    importance = drawn.log_evidence()
    assert abs(importance.value - exact) < ERRORS * importance.se


@pytest.mark.slow
def test_it_meets_the_known_value_with_a_factor():
    """The value is from the importance sampler of `cases`."""
    drawn = bayes.sample(table("tiny10x3"), 1, model="outliers", prior=PRIOR, n_draws=20_000)
    found = drawn.log_evidence("chib")
    assert abs(found.value + 51.932) < ERRORS * found.se < ERRORS * LARGEST_ERROR

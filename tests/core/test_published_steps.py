"""The algorithms and the bond returns of Li, Liu and Zhang (2007)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from jaxfa.core import FactorModel, em_step
from jaxfa.families import Normal, StudentT
from tests.families.examples import cast, example_data, example_model, flat

# The paper's estimates with two factors, as printed.
PRINTED_NORMAL = FactorModel(
    np.array([0.1719, 0.1865, 0.2273, 0.3301, 0.8298]),
    np.array([[0.9979, 0.9893, 0.9285, 0.8636, 0.6434], [0, 0.0291, 0.2034, 0.5158, 0.5244]]).T,
    np.array([0.0135, 0.0299, 0.1066, 0.0006, 0.3192]),
    Normal(),
)
PRINTED_T = FactorModel(
    np.array([0.1135, 0.1269, 0.15, 0.2234, 0.5706]),
    np.array([[0.5839, 0.5731, 0.5432, 0.4645, 0.3083], [0, 0.0107, 0.1165, 0.2992, 0.3308]]).T,
    np.array([0.0074, 0.0044, 0.0303, 0.0002, 0.1463]),
    StudentT(2.3005),
)
# The highest log-likelihood of the t model that BFGS on a dense density finds from many starts.
T_MAXIMUM = -1605.8158


@pytest.fixture(scope="module")
def bonds(external_data):
    returns = external_data("bonds").drop(columns="month")
    return (returns / returns.std()).to_numpy()


@pytest.mark.parametrize(
    ("model", "published"), [(PRINTED_NORMAL, -2213.66), (PRINTED_T, -1605.97)], ids=["normal", "t"]
)
def test_log_likelihood_at_the_printed_estimates(bonds, model, published):
    assert np.sum(model.log_prob(bonds)) == pytest.approx(published, abs=0.01)


@pytest.mark.slow
def test_each_refinement_needs_fewer_steps(bonds):
    def steps_needed(method):
        loadings = np.column_stack([np.ones(5), np.linspace(0, 0.5, 5)])
        model = cast(FactorModel(np.zeros(5), loadings, np.ones(5), StudentT(20.0)))
        for count in range(5000):
            if np.asarray(model.log_prob(bonds)).sum() > T_MAXIMUM - 1:
                return count
            model = em_step(model, bonds, method=method)
        return np.inf

    assert steps_needed("auto") < steps_needed("px_ecme") < steps_needed("ecme") < np.inf


def textbook_step(model, y, x, weights, method):
    """The paper's step for the t family, with the degrees of freedom updated first."""
    (p, q), shares, df = model.loadings.shape, weights / weights.sum(), model.family.df
    scale = model.loadings @ model.loadings.T + np.diag(model.uniquenesses)
    residuals = y - model.mean - x @ model.coefficients
    squared = (residuals @ np.linalg.inv(scale) * residuals).sum(1)

    def df_score(new):
        at = df if method == "em" else new
        log_tau = special.digamma((at + p) / 2) - np.log((at + squared) / 2)
        gap = shares @ (log_tau - (at + p) / (at + squared))
        return np.log(new / 2) + 1 - special.digamma(new / 2) + gap

    new_df = optimize.brentq(df_score, 1, 100)
    df = df if method == "em" else new_df
    tau = shares * (df + p) / (df + squared)
    regression = np.linalg.solve(scale, model.loadings)
    design = np.column_stack([np.ones(len(y)), x, residuals @ regression])
    gram, cross = design.T * tau @ design, design.T * tau @ y
    gram[-q:, -q:] += np.eye(q) - model.loadings.T @ regression
    slopes = np.linalg.solve(gram, cross)
    loadings, uniquenesses = slopes[-q:].T, tau @ y**2 - (slopes * cross).sum(0)
    if method == "px_ecme":
        loadings = loadings @ np.linalg.cholesky(gram[-q:, -q:])
    return FactorModel(slopes[0], loadings, uniquenesses, StudentT(new_df), slopes[1:-q])


@pytest.mark.parametrize("method", ["em", "ecme", "px_ecme"])
def test_one_step_matches_the_textbook(method):
    model, (y, x, weights) = example_model("t"), example_data("t", missing=False)
    actual = em_step(model, y, method=method, covariates=x, sample_weight=weights)
    assert_allclose(flat(actual), flat(textbook_step(model, y, x, weights, method)), atol=1e-7)

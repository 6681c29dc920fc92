"""The NumPy route of the elliptical families, against autodiff and the compiled programs."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfa
from jaxfa._data.dataset import Dataset
from jaxfa._inference.autodiff import derivatives, row_gradients
from jaxfa._numerics.programs import counts
from jaxfa._search.options import Options
from jaxfa.core import FactorModel
from jaxfa.core._problem import Settings
from jaxfa.core._units import Units
from jaxfa.exploratory import _elliptical, _rowwise
from jaxfa.exploratory._fit_indices import extremes
from jaxfa.exploratory._packing import single_problem
from jaxfa.exploratory._search import fit_all
from jaxfa.exploratory._uncertainty import as_objective
from jaxfa.exploratory._unrestricted import unrestricted
from jaxfa.families import Contaminated, Laplace, Logistic, Normal, StudentT
from jaxfa.families._radial import differentiate
from tests import dense
from tests.simulate import LOADINGS, UNIQUENESSES, simulate

SLOW = pytest.mark.slow
FAMILIES = [
    pytest.param(Normal(), id="normal"),
    pytest.param(Contaminated(np.array(0.2), np.array(4.0)), id="contaminated"),
    pytest.param(StudentT(np.array(4.0)), id="t", marks=SLOW),
    pytest.param(Laplace(), id="laplace", marks=SLOW),
    pytest.param(Logistic(), id="logistic", marks=SLOW),
]


def case(family, floored=False, missing=0.1, compress=False):
    """A model that is not a maximum, and weighted rows with a covariate."""
    rng = np.random.default_rng(0)
    values, design = simulate(df=5, missing=missing).to_numpy(), rng.normal(size=(120, 2))
    design[:, 0] = 1
    data = Dataset(values, design, rng.uniform(0.5, 2, 120))
    psi = np.where(floored & (np.arange(7) == 2), 1e-6, UNIQUENESSES)
    model = FactorModel(rng.normal(size=7) / 9, LOADINGS, psi, family, rng.normal(size=(1, 7)) / 9)
    return model, single_problem(data, 2, 1e-6, compress)


def assert_same(found, expected, rows=slice(None)):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours[rows], theirs[rows], rtol=1e-7, atol=1e-8)


def assert_derivatives_match(model, problem, settings):
    chart, at = (
        _elliptical.linear_chart(model, 1e-6, settings),
        as_objective(model, problem, settings),
    )
    (gradient, curvature), theirs = _elliptical.hessian(model, problem.rows), derivatives(*at)
    assert_same((chart.pull(gradient[None])[0], chart.pinned(curvature)), theirs[:2])
    assert_same(chart.tangents(), theirs.slopes)
    ((present, expected),) = row_gradients(*at)
    found = np.zeros((len(problem.rows.weights), len(gradient)))
    for rows, gradients in _elliptical.row_gradients(model, problem.rows):
        found[rows] = chart.pull(gradients)
    assert_same(found[present], expected)


@pytest.mark.parametrize("floored", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_derivatives_match_autodiff(family, floored):
    assert_derivatives_match(*case(family, floored), Settings())


@pytest.mark.parametrize("df", [0.5, 1.0, 4.0, 39.0, 41.0, 1e3, 1e6])
def test_the_closed_form_of_the_t_matches_autodiff(df):
    squared, dim = (
        x.ravel() for x in np.meshgrid([0, 1e-9, 0.01, 0.9, 1.1, 30, 1e4], [0.0, 1, 2, 7, 150])
    )
    family = StudentT(np.array(df))
    assert_same(family._radial(squared, dim), differentiate.quick(family, squared, dim))


@pytest.mark.parametrize(("share", "inflation"), [(0.05, 10.0), (0.6, 1.5), (1e-3, 1e4)])
def test_the_closed_form_of_the_contaminated_normal_matches_autodiff(share, inflation):
    squared, dim = (x.ravel() for x in np.meshgrid([0, 0.01, 0.9, 30, 300], [1.0, 2, 7, 150]))
    family = Contaminated(np.array(share), np.array(inflation))
    assert_same(family._radial(squared, dim), differentiate.quick(family, squared, dim))


def test_the_t_keeps_its_digits_at_the_normal_limit():
    """There autodiff loses some. The expected values are the terms of the series in 1 / df."""
    d, p = np.array([0.0, 0.5, 3.0]), np.array([1.0, 2.0, 5.0])
    found = StudentT(np.array(1e12))._radial(d, p)
    assert_same(found.slope[:, 1], (d**2 - 2 * p * d + p * (p - 2)) / 4)
    assert_same(found.curvature[:, 1, 1], p * d**2 / 2 - d**3 / 3 - p * (p - 1) * (p - 2) / 6)


def test_a_held_parameter_is_pinned_as_autodiff_pins_it():
    model, problem = case(StudentT(np.array(4.0)), missing=0)
    assert_derivatives_match(model, problem, Settings(fixed=frozenset({"df"})))


def test_neither_compression_nor_the_size_of_a_block_changes_the_hessian():
    (model, problem), (_, compressed) = case(Normal()), case(Normal(), compress=True)
    assert np.count_nonzero(compressed.rows.weights) < 120
    assert_same(
        _elliptical.hessian(model, compressed.rows), _elliptical.hessian(model, problem.rows)
    )

    model, rows = replace(model, family=Contaminated(np.array(0.2), np.array(4.0))), problem.rows
    many = jax.tree.map(
        lambda x: np.concatenate([x] * 80) if len(x) == len(rows.weights) else x, rows
    )
    many = replace(many, weights=many.weights / 80)
    assert_same(_elliptical.hessian(model, many), _elliptical.hessian(model, rows))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "name", ["regression_scores", "bartlett_scores", "imputations", "diagnostics"]
)
def test_results_for_rows_match_the_programs(family, name):
    model, problem = case(family, missing=0.3)
    ours, theirs = getattr(_rowwise, name), getattr(_rowwise, f"_{name}")
    assert_same(ours(model, problem.rows), theirs(model, problem.rows), slice(120))


@SLOW
@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
@pytest.mark.parametrize("family", ["normal", "t", "contaminated", "logistic", "laplace"])
def test_em_reaches_the_solvers_unrestricted_maxima(family):
    covariates = np.random.default_rng(0).normal(size=(120, 1))
    state = jaxfa.fit(simulate(df=5, missing=0.1), 2, family, covariates=covariates)._state
    fits = fit_all([state.source.dataset], [state.family], [0, 7], state.options)
    expected = [found.loglik for _, found in fits]
    assert_allclose([one.found.loglik for one in extremes(state)], expected, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")
@pytest.mark.parametrize("family", ["normal", "t", "contaminated"])
def test_what_follows_a_fit_compiles_nothing(family):
    data = simulate(df=5, missing=0.1)
    fits = [jaxfa.fit(data, 2, family), jaxfa.fit(data.iloc[5:, 1:], 1, family)]
    before = counts.total()
    for fit in fits:
        shown = fit.rotate("geomin").standardized()
        shown.summary(), shown.standard_errors("sandwich"), shown.influence(), shown.fit_indices()
        shown.scores(), shown.scores(method="bartlett"), shown.impute(), shown.diagnostics()
    assert counts.total() == before


@pytest.mark.parametrize("family", [Logistic(), StudentT(np.array(4.0))])
def test_em_ends_where_the_dense_likelihood_is_highest(family):
    values = simulate(df=5, missing=0.1).to_numpy()
    units = Units(np.zeros(7), np.ones(7), np.zeros(1), np.ones(1))
    rows = single_problem(
        Dataset(values, np.ones((120, 1)), np.ones(120), units), 2, 1e-6, False
    ).rows
    start = FactorModel(np.zeros(7), LOADINGS, UNIQUENESSES, family)
    end = unrestricted(start, rows, Options(fixed={"df": 4.0}), diagonal=False)

    def loglik(mean, scale):
        loadings = np.linalg.cholesky(scale - 0.01 * np.eye(7))
        return dense.log_density(
            FactorModel(mean, loadings, np.full(7, 0.01), family), values
        ).mean()

    (mean,), scale, _ = end.point
    assert end.converged
    assert loglik(mean, scale) == pytest.approx(end.objective, abs=1e-9)
    change = 1e-3 * np.random.default_rng(0).normal(size=(8, 7))
    for shift, *stretch in (change, -change):
        assert loglik(mean + shift, scale + stretch + np.transpose(stretch)) < end.objective

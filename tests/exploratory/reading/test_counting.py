"""The number of factors: MAP, parallel analysis of common factors, and all criteria at once."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfa
from jaxfa.exploratory import Correlations, minimum_average_partial, parallel_analyses, side_by_side
from tests.exploratory.reading.cases import ITEMS, PSYCH, THREE, WEIGHTS
from tests.simulate import simulate

DATA = {"gaps": ITEMS, "complete": THREE}
quietly = pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")


@pytest.mark.parametrize("name", DATA)
def test_map_is_psychs(name):
    found, theirs = jaxfa.velicer_map(DATA[name]), PSYCH["counts"][name]["map"]
    assert_allclose(found.table.loc[1:8, "map"], theirs, rtol=1e-5)
    assert found.n_factors == 1 + np.argmin(theirs)
    pairs = DATA[name].corr().to_numpy()[np.triu_indices(DATA[name].shape[1], 1)]
    assert found.table.loc[0, "map"] == pytest.approx(np.mean(pairs**2))


@pytest.mark.parametrize("kind", ["factors", "smc"])
@pytest.mark.parametrize("name", DATA)
def test_common_factors_are_psychs(name, kind):
    found = jaxfa.parallel_analysis(DATA[name], kind=kind, n_draws=30)
    theirs = PSYCH["counts"][name][kind]
    assert_allclose(found.table["eigenvalue"], theirs["values"], atol=1e-4)
    assert [found.n_factors] == theirs["count"]
    # The first of noise has a long tail, from the draws in which one column is the factor.
    assert_allclose(found.table["mean"][1:], theirs["mean"][1:], atol=0.012)


def test_weights_and_matrices_stand_for_their_rows():
    repeated = THREE.loc[THREE.index.repeat(WEIGHTS)]
    for call, options in [
        (jaxfa.velicer_map, {}),
        (jaxfa.parallel_analysis, {"kind": "factors", "n_draws": 1}),
        (jaxfa.parallel_analysis, {"kind": "smc", "n_draws": 1}),
    ]:
        wanted = call(repeated, **options).table.iloc[:, 0]
        for found in (
            call(THREE, sample_weight=WEIGHTS, **options),
            call(THREE, sample_weight=WEIGHTS / 9, weight_kind="sampling", **options),
            call(repeated.cov(), n_obs=len(repeated), **options),
        ):
            assert_allclose(found.table.iloc[:, 0], wanted, atol=1e-6)


def test_unrelated_columns_have_no_factor():
    noise = np.random.default_rng(0).normal(size=(200, 7))
    assert jaxfa.velicer_map(noise).n_factors == 0
    assert jaxfa.velicer_map(np.eye(4), n_obs=50).n_factors == 0
    for kind in ("factors", "smc"):
        assert jaxfa.parallel_analysis(noise, kind=kind, n_draws=50).n_factors == 0


def test_the_scree_of_common_factors_shows_negative_eigenvalues():
    plt.switch_backend("agg")
    ax = jaxfa.plot.scree(simulate(), kind="smc", n_draws=5)
    assert ax.get_ylim()[0] < ax.lines[0].get_ydata().min() < 0
    plt.close("all")


@quietly
def test_every_criterion_is_that_of_its_own_call():
    rows = simulate()
    found = jaxfa.count_factors(rows, n_draws=20, seed=3)
    grid = jaxfa.select(rows, [1, 2, 3], criterion="cv", seed=3)
    for name in ("bic", "aic", "cv_loglik"):
        assert_allclose(found.table[name], grid.table[name])
    assert_allclose(found.table["rmsea"], [fit.fit_indices()["rmsea"] for fit in grid.values()])
    assert_allclose(found.table["map"], jaxfa.velicer_map(rows).table.loc[1:3, "map"])
    for kind, own in found.parallel.items():
        alone = jaxfa.parallel_analysis(rows, kind=kind, n_draws=20, seed=3)
        assert_allclose(own.table, alone.table, atol=1e-6)
    assert found.suggestions.drop("rmsea").tolist() == [2] * 9
    assert (found.table["rmsea"] <= 0.05).idxmax() == found.suggestions["rmsea"]
    assert found.fits[2].n_factors == 2
    assert pickle.loads(pickle.dumps(found)).summary() == found.summary()


@quietly
def test_what_cannot_be_had_is_noted():
    found = jaxfa.count_factors(simulate().corr(), 1, n_obs=120, n_draws=5)
    assert "cv" not in found.suggestions
    assert found.suggestions["chi_square"] is pd.NA
    assert "'bic', 'aic', 'chi_square' and 'rmsea' may ask for more" in found.notes[0]
    wide = jaxfa.count_factors(simulate(6), 9, n_folds=None, n_draws=5, n_starts=1)
    assert list(wide.suggestions.index) == ["parallel_components", "kaiser", "bic", "aic"]
    assert "Left out: map, parallel_factors, parallel_smc" in wide.notes[0]
    assert "stop at 3" in wide.notes[1]


@quietly
def test_a_survey_is_judged_by_its_scaled_test():
    design = {"sample_weight": 1 + np.arange(120) % 4, "weight_kind": "sampling"}
    found = jaxfa.count_factors(simulate(), 2, n_folds=None, n_draws=5, **design)
    wanted = jaxfa.fit(simulate(), 2, **design).fit_indices()["p_value_scaled"]
    assert found.table.loc[2, "p_value"] == pytest.approx(wanted, rel=1e-4)


def test_correlations_and_models_may_come_from_elsewhere():
    matrix, rng = simulate(1000).corr("spearman").to_numpy(), np.random.default_rng(0)
    unrelated = (np.corrcoef(rng.normal(size=(7, 1000))) for _ in range(20))
    parallel = parallel_analyses(Correlations(matrix, unrelated, 7), ["components"], 20, 0.9, False)
    models = {"rmsea": [0.2, 0.06, 0.01, 0], "degenerate": [False, False, True, False]}
    found = side_by_side(
        parallel, minimum_average_partial(matrix), pd.DataFrame(models, [1, 2, 3, 4]), {}, 4, []
    )
    wanted = {"parallel_components": 2, "map": 2, "kaiser": 2, "rmsea": 4}
    assert found.suggestions.to_dict() == wanted


@pytest.mark.parametrize(
    ("call", "options", "error", "words"),
    [
        (jaxfa.parallel_analysis, {"kind": "fa"}, ValueError, "Unknown kind 'fa'"),
        (jaxfa.parallel_analysis, {"kind": "factors"}, ValueError, "need more rows"),
        (jaxfa.velicer_map, {}, ValueError, "need more rows"),
        (jaxfa.count_factors, {"max_factors": 0}, ValueError, "max_factors must be at least 1"),
        (jaxfa.count_factors, {"n_folds": 1}, ValueError, "n_folds must be at least 2"),
        (jaxfa.count_factors, {"family": ["t"]}, TypeError, "family must be one name"),
    ],
)
@quietly
def test_refusals(call, options, error, words):
    with pytest.raises(error, match=words):
        call(simulate(6), **options)

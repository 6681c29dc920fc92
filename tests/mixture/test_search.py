"""The default search reaches the known maxima, and rejects spurious ones."""

import numpy as np
import pytest

import jaxfa
from jaxfa.mixture import _search
from tests.mixture.cases import HARD, TRACTABLE, table
from tests.mixture.dense import clusters, quietly
from tests.search.accelerator import accelerator

slow = pytest.mark.slow


def assert_reaches(case, fit):
    assert fit.loglik == pytest.approx(case.best, abs=0.01)
    assert fit.converged
    assert fit.n_params == case.n_params
    assert fit.icl - fit.bic == pytest.approx(2 * case.entropy, abs=0.03)
    np.testing.assert_allclose(fit.proportions * fit.n_obs, case.sizes, atol=0.07)


def test_the_crabs_and_the_errors_of_their_proportions():
    fit = (case := TRACTABLE["crabs_own_loadings"]).fit()
    assert_reaches(case, fit)
    # With the memberships taken as known, the first would be 0.0325.
    expected = [0.0355, 0.0317, 0.0303, 0.0316]
    np.testing.assert_allclose(fit.standard_errors().proportions, expected, atol=1e-4)


def test_the_tractable_case_that_fresh_starts_reach_least_often():
    assert_reaches(TRACTABLE["crabs_shared"], TRACTABLE["crabs_shared"].fit())


@slow
@pytest.mark.parametrize("name", TRACTABLE)
def test_ten_seeds_reach_the_best_maximum(name):
    for seed in range(10):
        assert_reaches(TRACTABLE[name], TRACTABLE[name].fit(seed=seed))


@slow
@pytest.mark.parametrize("name", HARD)
def test_the_hard_cases_beat_the_peers(name):
    for seed in range(3):
        fit = HARD[name].fit(seed=seed)
        assert fit.loglik > HARD[name].peer + 10
        assert (fit.n_params, fit.converged, fit.degenerate) == (HARD[name].n_params, True, False)


def test_the_spurious_maximum_of_the_wines_is_rejected_and_reported():
    from sklearn.datasets import load_wine

    case, init = HARD["wine_isotropic"], 1 * (load_wine().target == 2)
    init[[158, 159]] = 2
    fit = case.fit(init=init, n_starts=4)
    loglik, size, collapse = fit.rejected.iloc[0]
    assert loglik > case.best + 30
    assert (size, collapse) == pytest.approx((2, 12), abs=0.01)
    assert case.peer < fit.loglik < case.best + 0.01
    assert "with a component of 2 rows" in " ".join(fit.summary(None).split())
    with pytest.warns(jaxfa.DegenerateWarning, match="component 2 has 2 rows"):
        alone = jaxfa.fit_mixture(table("wine"), 3, 2, model="UUC", init=init, n_starts=1)
    assert alone.degenerate


def test_components_that_are_tied_in_a_column_are_spurious_however_large():
    data, truth = clusters(apart=3)
    with pytest.warns(
        jaxfa.DegenerateWarning, match="collapsing in 'flag', as when its rows are tied"
    ):
        fit = jaxfa.fit_mixture(data.assign(flag=truth), 2, 1, init=truth, n_starts=1)
    assert fit.rejected.loc[0, ["size", "collapse"]].tolist() == pytest.approx([50, 1], abs=0.01)


@pytest.mark.slow
def test_a_column_that_one_cluster_hardly_has_is_named():
    data, truth = clusters(apart=3)
    hidden = data.iloc[:, 0].mask((truth == 1) & (np.cumsum(truth == 1) > 4))
    with pytest.warns(jaxfa.FitWarning) as caught:
        jaxfa.fit_mixture(data.assign(**{hidden.name: hidden}), 2, 1, init=truth, n_starts=1)
    assert any(f"hardly observes a column: '{hidden.name}'" in str(x.message) for x in caught)


def test_the_least_size_is_an_option():
    data, truth = clusters((110, 5), apart=4)
    options = {"model": "UCC", "init": truth, "n_starts": 1}
    with pytest.warns(jaxfa.DegenerateWarning, match="has 5 rows, and min_size is 6"):
        jaxfa.fit_mixture(data, 2, 1, **options)
    assert jaxfa.fit_mixture(data, 2, 1, min_size=4, **options).labels.tolist() == [*truth]


def test_a_raised_floor_is_no_collapse(data):
    with pytest.warns(jaxfa.HeywoodWarning, match="on its floor"):
        fit = jaxfa.fit_mixture(data, 2, 2, min_uniqueness=0.2, n_starts=2)
    assert not fit.degenerate
    assert fit.components[0].heywood


def test_a_seed_repeats_and_n_starts_is_exact(data):
    first, second = (quietly(jaxfa.fit_mixture, data, 3, 1, n_starts=14, seed=5) for _ in "ab")
    assert (first.loglik, first.n_starts) == (second.loglik, 14)
    assert first.proportions.is_monotonic_decreasing


@slow
@pytest.mark.parametrize("name", ["mix", "common"])
def test_lanes_in_lockstep_as_on_an_accelerator(request, data, name):
    in_turn = request.getfixturevalue(name)
    options = {"model": in_turn.model_name, "n_starts": in_turn.n_starts}
    with accelerator() as costs:
        fit = quietly(jaxfa.fit_mixture, data, 2, 2, **options)
    assert costs.calls
    assert fit.loglik == pytest.approx(in_turn.loglik, abs=1e-5)


def test_a_long_table_is_searched_on_a_sample_and_finished_on_all(monkeypatch, data, mix):
    monkeypatch.setattr(_search, "_SKETCH_ROWS", 55)
    monkeypatch.setattr(_search, "_ROWS_A_COLUMN", 1)
    fit = quietly(jaxfa.fit_mixture, data, 2, 2, shared="uniquenesses", n_starts=6)
    assert fit.loglik == pytest.approx(mix.loglik, abs=1e-5)


@slow
@pytest.mark.parametrize(
    ("sizes", "p", "missing"),
    [
        ((60_000, 39_000, 1000), 12, 0),
        ((5000, 3000), 8, 0.1),
        ((30, 20), 400, 0),
        ((60,) * 8, 10, 0),
    ],
    ids=["long", "long with gaps", "wide", "many clusters"],
)
def test_simulated_clusters_are_found(sizes, p, missing):
    from sklearn.metrics import adjusted_rand_score

    data, truth = clusters(sizes, p, 2, missing=missing)
    fit = quietly(jaxfa.fit_mixture, data, len(sizes), 2, shared="uniquenesses")
    known = quietly(jaxfa.fit_mixture, data, len(sizes), 2, model="UCU", init=truth, n_starts=1)
    assert fit.converged
    assert fit.loglik > known.loglik - 0.01
    assert adjusted_rand_score(truth, fit.labels) > 0.9

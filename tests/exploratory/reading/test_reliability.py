"""Residuals, Schmid-Leiman and reliability, against psych and against known truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfa
from jaxfa.exploratory import Solution, View
from tests.exploratory.reading.cases import PSYCH, THREE, fitted, small, towards
from tests.simulate import simulate

CASES = ["five", "three", "two", "one", "gaps", "weights", "covariates", "matrix", "minres"]
SCALE = ["omega", "omega_hierarchical", "omega_group"]
quietly = pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")


def assert_as_psych(fit, theirs, reverse=None, within=5e-4):
    table, levels = fit.reliability(reverse), fit.schmid_leiman()
    assert_allclose(table.iloc[-1, :3], theirs["total"], atol=within)
    signs = np.where(levels.index.isin(table.attrs["reversed"]), -1, 1)
    assert abs(signs @ theirs["key"]) == len(signs)

    wanted = np.array(theirs["schmid_leiman"])
    ours = levels.iloc[:, :-2].to_numpy() * signs[:, None]
    order = towards(ours, wanted[:, :-2])
    assert abs(order[0, 0]) == 1
    assert_allclose(np.c_[ours @ order, levels.iloc[:, -2:]], wanted, atol=within)
    scales = np.abs(order[1:, 1:]).T @ table[SCALE][:-1].to_numpy()
    assert_allclose(np.vstack([table[SCALE][-1:], scales]), theirs["groups"], atol=within)


@quietly
@pytest.mark.parametrize("name", CASES)
def test_omega_and_schmid_leiman_are_psychs(name):
    # psych fits the correlations that were estimated from rows with gaps, and we fit the rows.
    fit, within = fitted(name).rotate("oblimin").standardized(), 3e-3 if name == "gaps" else 5e-4
    assert_as_psych(fit, PSYCH["readings"][name], within=within)


@quietly
@pytest.mark.parametrize("rotation", ["canonical", "varimax"])
def test_uncorrelated_factors_are_first_rotated_by_oblimin(rotation):
    assert_as_psych(fitted("three").rotate(rotation).standardized(), PSYCH["readings"]["three"])


@quietly
def test_names_follow_their_factors_through_that_rotation():
    fit = fitted("five").rotate("varimax")
    names = [item[0] for item in fit.standardized().loadings.abs().idxmax()]
    items = fit.rename_factors(names).reliability().attrs["items"]
    assert all({f"{name}1", f"{name}2"} <= {*items[name]} for name in "ACENO")


def test_reversed_items_are_named_or_chosen():
    fit = fitted("three").rotate("oblimin").standardized()
    with pytest.warns(jaxfa.DataWarning, match="Reversed.*'A1', 'C4', 'C5', 'E1' and 'E2'"):
        found = fit.reliability()
    pd.testing.assert_frame_equal(fit.reliability(found.attrs["reversed"]), found)
    with pytest.warns(jaxfa.DataWarning, match="run against the rest.*'E2'"):
        assert_as_psych(fit, PSYCH["readings"]["keyed"], ["A1", "C4", "C5", "E1"])


def test_sums_are_in_the_units_of_the_fit():
    table = fitted("one").reliability("A1")
    assert_allclose(table["alpha"], PSYCH["raw_alpha"] * 2, atol=1e-6)
    loadings, own = fitted("one").loadings["F1"], fitted("one").uniquenesses
    variance = (THREE.iloc[:, :5] * [-1, 1, 1, 1, 1]).sum(axis=1).var(ddof=0)
    wanted = 1 - own.sum() / variance, loadings.abs().sum() ** 2 / variance
    assert_allclose(table.loc["total", SCALE[:2]], wanted)


@pytest.mark.parametrize("name", CASES)
def test_residuals_are_psychs(name):
    found, theirs = fitted(name).residuals(), np.array(PSYCH["readings"][name]["residuals"])
    np.fill_diagonal(theirs, 0)
    assert_allclose(found[:3], theirs, atol=3e-4)
    assert found.index.equals(fitted(name).loadings.index)


def test_residuals_ignore_the_rotation_and_the_scaling():
    fit = fitted("three")
    scale = fit.loadings @ fit.loadings.T + np.diag(fit.uniquenesses)
    shown = fit.rotate("promax").standardized()
    assert_allclose(shown.residuals("covariance"), THREE.cov(ddof=0) - scale, atol=1e-10)
    assert_allclose(shown.residuals(), fit.residuals(), atol=1e-10)


@quietly
def test_a_heavy_tailed_fit_is_read_against_its_own_scatter():
    rows = simulate(df=4)
    fit = jaxfa.fit(rows, 2, "t", fixed={"df": 4}).standardized()
    values, weights = rows.to_numpy(), np.ones(len(rows))
    for _ in range(200):
        centred = values - np.average(values, 0, weights)
        scatter = centred.T * weights @ centred / len(rows)
        weights = 11 / (4 + (centred @ np.linalg.inv(scatter) * centred).sum(axis=1))
    free = scatter / np.sqrt(np.outer(np.diag(scatter), np.diag(scatter)))
    model = fit.loadings @ fit.loadings.T + np.diag(fit.uniquenesses)
    assert_allclose(fit.residuals(), free - model, atol=1e-5)
    assert_allclose(fit.reliability().loc["total", "alpha"], 7 / 6 * (1 - 7 / free.sum()), 1e-5)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "family", ["contaminated", "contaminated_errors", "laplace", "skew_normal", "skew_t"]
)
def test_every_family_is_read(family):
    rows = simulate(3000, missing=0.05)
    if family.startswith("contaminated"):
        rows[:150] += 5 * np.random.default_rng(0).normal(size=(150, 7))
    options = {"penalize_skewness": True} if family == "skew_normal" else {}
    fit = jaxfa.fit(rows, 2, family, n_starts=2, **options).rotate("oblimin").standardized()
    assert fit.residuals().abs().max().max() < 0.03
    assert fit.reliability().loc["total", "omega"] == pytest.approx(0.85, abs=0.03)
    scatter = np.cov(fit.scores(method="ten_berge").T, aweights=fit.robust_weights)
    assert_allclose(scatter / scatter[0, 0], fit.factor_corr, atol=1e-8)


@quietly
def test_pairs_that_are_never_seen_have_no_residual():
    rows = simulate()
    rows.loc[:59, "a"] = rows.loc[60:, "g"] = np.nan
    fit = jaxfa.fit(rows, 2)
    assert np.argwhere(fit.residuals().isna()).tolist() == [[0, 6], [6, 0]]
    assert fit.reliability().notna().all().all()


class Known(Solution):
    """No more than a subclass must bring."""

    def __init__(self, pattern, correlations, view=None, matrix=None):
        self.parts, self.matrix = (pattern, correlations), matrix
        self.view = view or jaxfa.fit_covariance(THREE.corr(), 99, 3).rotate("oblimin")._view
        self.loadings = pd.DataFrame(pattern, columns=self.factor_names)
        self.factor_corr = pd.DataFrame(correlations, self.factor_names, self.factor_names)
        self.uniquenesses = 1 - (self.structure * self.loadings).sum(axis=1)

    _view = property(lambda self: self.view)

    def _with_view(self, view: View):
        return Known(*self.parts, view, self.matrix)

    def _sample_matrix(self):
        return self.matrix or self._standard.correlations


def second_order(upper, **options):
    upper = np.array(upper)
    pattern = np.kron(np.eye(3), [[0.8], [0.7], [0.6]])
    return Known(pattern, np.outer(upper, upper) + np.diag(1 - upper**2), **options)


def test_a_subclass_inherits_it_all():
    known = second_order([0.8, 0.7, 0.5]).rename_factors(["total", "general", "c"])
    variance = 2.1**2 * known.factor_corr.sum().sum() + 3 * (3 - 1.49)
    table = known.reliability()
    assert list(table.index) == ["total", "general", "c", "(total)"]
    assert_allclose(table.loc["(total)", "omega_hierarchical"], (2.1 * 2) ** 2 / variance, 1e-6)
    assert_allclose(table.loc["c", "omega"], 2.1**2 / (2.1**2 + 1.51), 1e-6)
    assert_allclose(known.schmid_leiman().iloc[0], [0.64, 0.48, 0, 0, 0.64, 0.36], atol=1e-6)
    assert_allclose(known.residuals(), 0, atol=1e-12)
    assert "general" in known.loadings_table().to_markdown()


def test_without_the_datas_matrix():
    known = second_order([0.8, 0.7, 0.5], matrix="the rows are gone")
    with pytest.raises(ValueError, match="since the rows are gone"):
        known.residuals()
    with pytest.warns(jaxfa.DataWarning, match="fitted correlations stand in"):
        assert_allclose(known.reliability(), second_order([0.8, 0.7, 0.5]).reliability())


def test_a_doubtful_general_factor_is_warned_of():
    with pytest.warns(jaxfa.IdentificationWarning, match="Two factors do not determine"):
        small().schmid_leiman()
    with pytest.warns(jaxfa.HeywoodWarning, match="no more than 'F1'"):
        table = second_order([1.1, 0.6, 0.5]).reliability()
    assert table.attrs["items"]["F1"] == [0, 1, 2]


def test_a_share_beyond_one_is_warned_of():
    known = second_order([0.8, 0.7, 0.5])
    known._sample_matrix = lambda: np.eye(9)
    with pytest.warns(jaxfa.IdentificationWarning, match="'F1', 'F2'.* not between 0 and 1"):
        known.reliability()


def test_a_bifactor_rotation_keeps_its_own_general_factor():
    fit = fitted("matrix").rotate("bifactor")
    assert_allclose(fit.schmid_leiman().iloc[:, :4], fit.standardized().loadings, atol=1e-12)
    with warnings.catch_warnings(action="ignore"):
        assert list(fit.reliability().index) == ["F2", "F3", "F4", "total"]


@pytest.mark.parametrize(
    ("reverse", "error", "words"),
    [
        (["a", "z"], ValueError, "reverse names 'z'"),
        ("ab", ValueError, "reverse names 'ab'"),
        (True, TypeError, "must name items"),
        ([1, -1, 1, 1, 1, 1, 1], ValueError, "the items are 'a'"),
    ],
)
def test_refused_keys(reverse, error, words):
    with pytest.raises(error, match=words):
        small().reliability(reverse)

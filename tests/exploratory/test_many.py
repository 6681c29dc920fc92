"""A batch of fits, against the same fits made one at a time."""

import copy
import pickle
import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxfa
from jaxfa.exploratory._batch_errors import observed_together
from jaxfa.exploratory._doubts import doubts_about

LOADINGS = np.array([[0.9, 0.8, 0.7, 0.6, 0.2, 0.1, 0.3], [0.1, 0.3, 0.2, 0.1, 0.9, 0.8, 0.7]])
COLUMNS = list("abcdefg")
HEYWOOD, WILD = 3, 4
quietly = pytest.mark.filterwarnings("ignore::jaxfa.FitWarning")


def table(seed, n=120):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(n, 2)) @ LOADINGS + 0.6 * rng.normal(size=(n, 7))
    return pd.DataFrame(values * np.arange(1, 8) + 10, np.arange(n) + 100 * seed, COLUMNS)


def with_gaps(frame):
    return frame.mask(np.random.default_rng(0).random(frame.shape) < 0.05 * (frame.columns != "g"))


def caught(call):
    with warnings.catch_warnings(record=True, action="always") as records:
        return call(), [str(record.message) for record in records]


@pytest.fixture(scope="module")
def tables():
    tables = [table(0), table(1, 90), table(2) * 1e-6 + 1, table(3), table(4), table(5)]
    tables[HEYWOOD]["a"] = (
        tables[HEYWOOD][["b", "c", "d"]].mean(axis=1) + table(9).to_numpy()[:, 0] / 9
    )
    tables[WILD].iloc[0, 2] = 4321.5
    return [*tables, table(6)[COLUMNS[::-1]], table(7).round().astype(int)]


@pytest.fixture(scope="module")
def fits(tables):
    return caught(lambda: jaxfa.fit_many(tables, 2))[0]


def assert_same_fits(fits, singles):
    for fit, single in zip(fits, singles, strict=True):
        assert fit.loglik == pytest.approx(single.loglik, abs=1e-6)
        assert (fit.n_obs, fit.n_params, fit.heywood) == (
            single.n_obs,
            single.n_params,
            single.heywood,
        )
        assert (fit.n_starts, fit.starts_at_best) == (single.n_starts, single.starts_at_best)
        assert fit.trace[-1] == pytest.approx(single.trace[-1], abs=1e-6)
        for name in ("loadings", "uniquenesses", "mean"):
            ours, theirs = (getattr(x.standardized(), name) for x in (fit, single))
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)


def assert_same_errors(fits, *arguments, **keywords):
    for errors, fit in zip(fits.standard_errors(*arguments, **keywords), fits, strict=True):
        single = fit.standard_errors(*arguments, **keywords)
        assert (errors.kind, errors.notes) == (single.kind, single.notes)
        ours, theirs = errors._uncertainty, single._uncertainty
        assert ours.status.tolist() == theirs.status.tolist()
        rounding = 1e-12 * np.nanmax(theirs.errors)
        np.testing.assert_allclose(ours.errors, theirs.errors, rtol=1e-6, atol=rounding)


@quietly
def test_each_member_is_the_fit_of_its_table_alone(tables, fits):
    singles = [jaxfa.fit(frame[COLUMNS], 2) for frame in tables]
    assert_same_fits(fits, singles)
    pd.testing.assert_frame_equal(fits[1].scores(), singles[1].scores(), atol=1e-4)
    assert_same_fits(jaxfa.fit_many(tables[:1], 2), singles[:1])


@pytest.mark.parametrize("options", [{}, {"max_iter": 2}, {"min_uniqueness": 0.3}])
def test_every_doubt_about_a_member_is_given(tables, options):
    fits, messages = caught(lambda: jaxfa.fit_many(tables, 2, **options))
    holders = {}
    for at, fit in enumerate(fits):
        for doubt in doubts_about(fit._state):
            holders.setdefault(doubt.headline, []).append(at)
    assert holders["A few wild values dominate the fit"] == [WILD]
    assert options or HEYWOOD in holders["Heywood case"]
    for headline, own in holders.items():
        start = f"{headline}, in {len(own)} of 8 data sets: {own[0]}"
        assert sum(message.startswith(start) for message in messages) == 1


@quietly
def test_it_is_a_list_of_fits_before_any_is_made(tables, fits, tmp_path):
    def fresh():
        made = jaxfa.fit_many(tables, 2)
        assert "_state" not in vars(made[1])
        return made

    fresh().save(tmp_path / "fits.jaxfa")
    copies = pickle.loads(pickle.dumps(fresh())), jaxfa.load(tmp_path / "fits.jaxfa")
    for other in (*copies, copy.deepcopy(fresh())):
        assert type(other) is jaxfa.FitList
        pd.testing.assert_frame_equal(other.table, fits.table)
    assert_same_errors(jaxfa.FitList(copies[1][:2]))
    assert pickle.loads(pickle.dumps(fresh()[1])).loglik == copy.copy(fresh()[1]).loglik

    own = fresh()
    assert isinstance(own, list)
    assert {type(fit) for fit in list.__add__(own[:2], own)} == {jaxfa.FactorFit}
    own.append(own.pop(0))
    own.sort(key=lambda fit: fit.loglik)
    assert own.table["loglik"].tolist() == sorted(fits.table["loglik"])
    with pytest.raises(AttributeError):
        own[0]._state = None


TARGET = np.where(LOADINGS.T > 0.5, np.nan, 0)
ROTATIONS = [
    ("canonical", {}),
    ("varimax", {"normalize": True}),
    ("geomin", {"epsilon": 0.001}),
    ("promax", {}),
    ("target", {"target": TARGET}),
    ("triangular", {"order": ["b", "f"]}),
]


@quietly
@pytest.mark.parametrize(("method", "options"), ROTATIONS)
def test_rotation_and_errors_are_those_of_each_fit(fits, method, options):
    rotated = fits.rotate(method, n_starts=8, **options)
    for fit, unrotated in zip(rotated, fits, strict=True):
        single = unrotated.rotate(method, n_starts=8, **options)
        np.testing.assert_allclose(fit.loadings, single.loadings, rtol=1e-8, atol=1e-12)
        np.testing.assert_allclose(fit.factor_corr, single.factor_corr, atol=1e-8)
    assert_same_errors(rotated)
    assert_same_errors(rotated.standardized())
    together = dict(observed_together([fit._state for fit in rotated]))
    assert {0, 1, 5, 6, 7} <= set(together) - {HEYWOOD} == set(together)


def test_the_errors_have_their_covariances_and_serve_a_summary(fits):
    some = jaxfa.FitList(fits[:2]).standardized().rotate("oblimin")
    errors = some.standard_errors()[1]
    pd.testing.assert_frame_equal(
        errors.covariance, some[1].standard_errors().covariance, atol=1e-9
    )
    assert str(some[1].summary(errors)) == str(some[1].summary())
    assert "standardized" in str(some[1].summary(errors))


@quietly
def test_the_methods_take_any_mixture_of_fits(tables, fits):
    mixed = jaxfa.FitList(fits[:2])
    mixed += [jaxfa.fit(tables[0].iloc[:, :6], 1), jaxfa.fit(tables[0], 3), jaxfa.fit(tables[0], 4)]
    mixed += [jaxfa.fit_covariance(tables[0].corr(), 120, 2), fits[5].standardized()]
    mixed += [jaxfa.fit(tables[0], 2, sample_weight=1 + np.arange(120) % 3)]
    rotated = mixed.rotate("quartimin", n_starts=8)
    for fit, unrotated in zip(rotated, mixed, strict=True):
        single = unrotated.rotate("quartimin", n_starts=8)
        pd.testing.assert_frame_equal(fit.loadings, single.loadings, atol=1e-8)
    assert_same_errors(rotated)
    assert_same_errors(jaxfa.FitList(rotated[:2]), "sandwich")
    assert jaxfa.FitList().rotate("varimax").standardized().standard_errors() == []


def test_the_methods_name_the_data_set(tables, fits):
    _, messages = caught(fits.standard_errors)
    (held,) = (message for message in messages if message.startswith("Held on a bound"))
    assert f"data sets: {HEYWOOD}" in held
    with pytest.warns(jaxfa.IdentificationWarning, match="merged some factors, in 2 of 2"):
        jaxfa.FitList(fits[:2]).rotate("oblimin", gamma=5, n_starts=2)
    with pytest.warns(jaxfa.DataWarning, match="names 'x' and 'y' are dropped"):
        jaxfa.FitList([fits[0].rename_factors(["x", "y"])]).rotate("varimax")
    with pytest.raises(ValueError, match=r"In data set 1: .* covariance matrix"):
        jaxfa.FitList([fits[0], jaxfa.fit_covariance(tables[0].cov(), 120, 2)]).standard_errors(
            "sandwich"
        )
    state = fits[1]._state
    empty = replace(state.found.model, loadings=state.found.model.loadings * [1, 0])
    flat = jaxfa.FactorFit(replace(state, found=replace(state.found, model=empty)))
    with pytest.raises(ValueError, match="In data set 1: The loadings of 'a' and 'b' do not span"):
        jaxfa.FitList([fits[0], flat]).rotate("triangular")
    with pytest.raises(TypeError, match="Entry 1 of the list is str"):
        jaxfa.FitList([fits[0], "fit"]).standardized()
    with pytest.raises(TypeError, match="only with kind='bootstrap'"):
        fits.standard_errors(n_boot=9)


@pytest.mark.slow
@quietly
def test_a_criterion_of_ones_own(fits):
    some = jaxfa.FitList(fits[:2])
    rotated = some.rotate(lambda pattern: -jnp.sum(pattern**4), n_starts=4)
    for fit, named in zip(rotated, some.rotate("quartimax"), strict=True):
        np.testing.assert_allclose(fit.loadings, named.loadings, atol=1e-6)
    assert_same_errors(rotated)
    with pytest.warns(jaxfa.ConvergenceWarning, match="did not reach a minimum, in 2 of 2"):
        some.rotate(lambda pattern: jnp.nan * pattern.sum(), n_starts=2)


@pytest.mark.slow
@quietly
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "t"},
        {"estimator": "minres"},
        {"penalize_uniquenesses": True},
        {"covariates": ["g"]},
    ],
)
def test_other_kinds_of_fit_and_of_input(options):
    tables = [table(0), with_gaps(table(1)), table(2)]
    fits = jaxfa.fit_many(tables, 2, n_starts=2, **options)
    assert_same_fits(fits, [jaxfa.fit(frame, 2, n_starts=2, **options) for frame in tables])
    assert_same_errors(fits.rotate("geomin").standardized())
    if not options:
        assert_same_errors(fits, "bootstrap", n_boot=5, seed=1)


@pytest.mark.slow
@quietly
def test_many_stacks_with_no_padding_and_small_samples():
    """With 25 rows there are many local maxima and Heywood cases."""
    tables = np.array([table(seed, 25) for seed in range(1100)])
    fits, chosen = jaxfa.fit_many(tables, 2), range(0, 1100, 11)
    for at in chosen:
        assert fits[at].loglik > jaxfa.fit(tables[at], 2).loglik - 1e-6
    assert_same_errors(jaxfa.FitList(fits[at] for at in chosen).rotate("geomin").standardized())

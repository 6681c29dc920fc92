"""Properties that must hold for any data. Every example has one shape, so nothing recompiles."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxfa
from jaxfa import core
from jaxfa.families._registry import FAMILIES
from tests.simulate import simulate

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=25)
seeds = st.integers(0, 10**6)
PARAMETERS = {
    "df": st.floats(1.2, 500),
    "contamination": st.floats(0.001, 0.89),
    "inflation": st.floats(1.01, 1e4),
    "skewness": st.lists(st.floats(-20, 20), min_size=2, max_size=2),
}
QUICK = ("normal", "t")
every_family = pytest.mark.parametrize(
    "family", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in FAMILIES]
)


def vectors(low, high):
    return st.lists(st.floats(low, high), min_size=7, max_size=7).map(np.array)


@every_family
@seeded
@given(seeds, vectors(-6, 6), vectors(-1e4, 1e4), st.permutations(range(7)))
def test_fits_follow_scale_shift_and_order(family, seed, powers, shifts, order):
    data, units = simulate(df=5, seed=seed), 10**powers
    moved = ((data + shifts) * units).iloc[::-1, order]
    with warnings.catch_warnings(action="ignore", category=jaxfa.FitWarning):
        first, second = (jaxfa.fit(table, 2, family) for table in (data, moved))
    assert abs(second.loglik + 120 * np.log(units).sum() - first.loglik) < 1e-5
    loadings = second.loadings.loc[data.columns] / units[:, None]
    np.testing.assert_allclose(loadings, first.loadings, atol=1e-3)
    np.testing.assert_allclose(second.mean[data.columns] / units - shifts, first.mean, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "method"), [*((name, "auto") for name in FAMILIES), ("t", "ecme")]
)
@seeded
@given(seeds, vectors(-4, 1), st.data())
def test_no_step_lowers_the_likelihood_from_any_start(name, method, seed, powers, data):
    y, rng = simulate(df=3, seed=seed).to_numpy(), np.random.default_rng(seed)
    own = {key: np.asarray(data.draw(PARAMETERS[key], key)) for key in FAMILIES[name]._domains}
    family = FAMILIES[name](**own)
    model = core.FactorModel(rng.normal(3, 3, 7), rng.normal(size=(7, 2)), 10**powers, family)
    logliks = []
    for _ in range(6):
        logliks.append(float(model.log_prob(y).sum()))
        model = core.em_step(model, y, method=method)
    assert np.diff(logliks).min() > -1e-8
    assert logliks[-1] > logliks[0]


@every_family
@seeded
@given(
    seeds,
    st.integers(5, 40),
    st.lists(st.sampled_from(["round", "wild", "copy", "zeros", "repeat"]), max_size=3),
)
def test_there_is_never_a_nan_without_a_warning(family, seed, n, faults):
    y, rng = simulate(n, df=3, seed=seed).to_numpy(copy=True), np.random.default_rng(seed)
    for fault, column in zip(faults, rng.permutation(7), strict=False):
        if fault == "round":
            y = np.round(y / 2)
        elif fault == "wild":
            y[0, column] = 1e8
        elif fault == "copy":
            y[:, column] = y[:, column - 1]
        elif fault == "zeros":
            y[2:, column] = 0
        else:
            y[n // 2 :] = y[-1]
    if (np.ptp(y, axis=0) == 0).any():
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jaxfa.FitWarning)
        fit = jaxfa.fit(y, 2, family)
        assert np.isfinite([fit.loglik, *fit.uniquenesses, *fit.robust_weights]).all()
        assert np.isfinite(fit.scores()).all(axis=None)
        del caught[:]
        errors = fit.standard_errors().table()["se"]
    assert caught or np.isfinite(errors).all()

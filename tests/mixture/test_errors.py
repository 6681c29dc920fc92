"""Standard errors, against differences of the dense likelihood."""

import numpy as np
import pytest

import jaxfa
from jaxfa.mixture import _uncertainty
from tests.mixture import dense
from tests.mixture.dense import clusters, quietly


def dense_errors(fit, data, function, weights=None, groups=None):
    """Of a function of the model. The sandwich is for `groups`, and otherwise they are observed."""
    (size, moved), step = dense.free_coordinates(fit), 1e-3
    weights = np.ones(len(data)) if weights is None else weights
    steps, hessian = step * np.eye(size), np.zeros((size, size))

    def bend(x):
        return -weights @ sum(dense.log_densities(moved(s * x), data) for s in (1, -1)) / step**2

    level = bend(0 * steps[0])
    own = [bend(x) - level for x in steps]
    for i, j in zip(*np.tril_indices(size), strict=True):
        both = 4 * own[i] if i == j else bend(steps[i] + steps[j]) - level
        hessian[i, j] = hessian[j, i] = (both - own[i] - own[j]) / 2
    values, vectors = np.linalg.eigh(hessian)
    values, vectors = values[-fit.n_params :], vectors[:, -fit.n_params :]
    covariance = vectors / values @ vectors.T
    if groups is not None:
        sums = (np.unique(groups)[:, None] == groups) * weights @ dense.row_gradients(fit, data)
        covariance = covariance @ sums.T @ sums @ covariance * len(sums) / (len(sums) - 1)
    jacobian = dense.slopes(lambda x: function(moved(x)), size)
    return np.sqrt(np.diag(jacobian.T @ covariance @ jacobian))


def plain(model):
    tails = model.family._values().values()
    return np.concatenate([np.ravel(x) for x in (model.proportions, model.means, *tails)])


def listed(errors):
    parts = errors.proportions, errors.means, *errors.family_params.values()
    return np.concatenate([np.ravel(x) for x in parts])


def test_observed_errors_of_common_factors(data, common):
    expected = dense_errors(common, data, plain)
    np.testing.assert_allclose(listed(quietly(common.standard_errors)), expected, rtol=2e-3)


def test_a_rotated_and_standardized_component_with_shared_loadings(data):
    def rotated(model):
        """Triangular loadings: the first variable has none on the second factor."""
        (a, b), loadings = model.loadings[1, 0], model.loadings[1]
        turned = loadings @ np.array([[a, -b], [b, a]]) / np.hypot(a, b)
        return np.abs(turned / np.sqrt((turned**2).sum(1) + model.uniquenesses[1])[:, None]).ravel()

    fit = jaxfa.fit_mixture(data, 2, 2, model="CCC", n_starts=2)
    shown = fit.components[1].rotate("triangular").standardized()
    expected = dense_errors(fit, data, rotated)
    np.testing.assert_allclose(np.ravel(shown.standard_errors().loadings), expected, 2e-3, 1e-7)


def test_the_sandwich_allows_for_sampling_weights_and_clusters(data):
    weights, groups = 0.5 + np.arange(120) % 3, np.arange(120) // 3
    design = {"sample_weight": 10 * weights, "weight_kind": "sampling", "cluster": groups}
    fit = jaxfa.fit_mixture(data, 2, 1, model="UCC", n_starts=2, **design)
    errors = fit.standard_errors()
    assert (errors.kind, fit.n_obs) == ("sandwich", 120)
    expected = dense_errors(fit, data, plain, weights / weights.mean(), groups)
    np.testing.assert_allclose(listed(errors), expected, rtol=2e-3)
    assert "Design: sampling weights, 40 clusters" in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "missing"),
    [
        ({"family": "t", "shared": ("loadings", "df")}, 0.02),
        ({"family": "contaminated", "shared": "uniquenesses"}, 0),
        ({"family": "skew_normal", "model": "UCC", "n_starts": 8}, 0),
    ],
    ids=str,
)
def test_observed_errors_of_other_families(options, missing):
    data, _ = clusters((140, 110), df=5, missing=missing, seed=2)
    fit = quietly(jaxfa.fit_mixture, data, 2, 1, **{"n_starts": 4} | options)
    expected = dense_errors(fit, data, plain)
    np.testing.assert_allclose(listed(fit.standard_errors()), expected, rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["heavy", "common"])
def test_the_closed_form_agrees_with_autodiff(request, name, monkeypatch):
    fit = request.getfixturevalue(name)
    closed = [quietly(fit.standard_errors, kind).table() for kind in ("observed", "sandwich")]
    solution = fit._state.solution
    other = _uncertainty.differentiated(fit._state.task, solution, closed=False)
    monkeypatch.setitem(_uncertainty._DERIVED, solution, other)
    for kind, table in zip(("observed", "sandwich"), closed, strict=True):
        np.testing.assert_allclose(
            quietly(fit.standard_errors, kind).table()["se"], table["se"], 2e-3
        )


def test_the_bootstrap_matches_components_and_factors():
    data, _ = clusters((60, 60), q=2, apart=2)
    fit = jaxfa.fit_mixture(data, 2, 2, model="UCC", n_starts=2).rotate("varimax")
    drawn, sandwich = fit.standard_errors("bootstrap", n_boot=60), fit.standard_errors("sandwich")
    ratios = (drawn.table()["se"] / sandwich.table()["se"]).dropna()
    assert ratios.between(0.6, 1.7).all()
    assert ratios.median() == pytest.approx(1, abs=0.1)
    assert "bootstrap, 60 replicates" in fit.summary(drawn)


def test_the_table_lists_what_is_shared_once(mix):
    errors = mix.rotate("geomin").standard_errors()
    counts = errors.table().groupby("parameter", sort=False).size().to_dict()
    expected = {"proportions": 2, "means": 12, "loadings": 24, "uniquenesses": 6, "factor_corr": 2}
    assert counts == expected
    own = mix.components[1].rotate("geomin").standard_errors()
    np.testing.assert_allclose(own.loadings, errors.loadings.loc[1])
    gap = errors.delta(lambda x: x.proportions[0] - x.proportions[1])
    assert gap["se"].item() == pytest.approx(2 * errors.proportions[0])
    with pytest.raises(ValueError, match="another fit or rotation"):
        mix.summary(errors)
    with pytest.raises(ValueError, match="another fit"):
        mix.components[0].rotate("geomin").summary(own)

"""Each model and family ends at a maximum of its own dense likelihood."""

import numpy as np
import pytest

import jaxfa
from tests.mixture import dense
from tests.mixture.dense import clusters, quietly

slow = pytest.mark.slow
# For 2 components, 6 columns and 2 factors: 13 proportions and means, and 11 in a set of loadings.
COUNTS = {"UUU": 47, "UCU": 41, "UUC": 37, "UCC": 36, "CUU": 36, "CCU": 30, "CUC": 26, "CCC": 25}


def assert_is_a_maximum(fit, data):
    assert fit.converged
    assert not fit.degenerate
    assert fit.loglik == pytest.approx(dense.log_densities(fit.model, data).sum(), abs=1e-6)
    assert np.abs(dense.row_gradients(fit, data).sum(0)).max() < 5e-3
    assert (np.diff(fit.trace) >= 0).all()


@pytest.mark.parametrize("model", [pytest.param(x, marks=[slow] * (x[:2] == "CU")) for x in COUNTS])
def test_the_eight_models(data, model):
    fit = quietly(jaxfa.fit_mixture, data, 2, 2, model=model, n_starts=2)
    assert_is_a_maximum(fit, data)
    loadings, psi = fit.model.loadings, fit.model.uniquenesses
    ties = loadings[0] / loadings[1], psi[0] / psi[1], psi / psi[:, :1]
    assert "".join("C" if np.allclose(x, 1) else "U" for x in ties) == model == fit.model_name
    assert fit.n_params == COUNTS[model]


def test_common_factors(data, common):
    assert_is_a_maximum(common, data)
    loadings, means, shares = common.common_loadings, common.factor_means, common.proportions
    np.testing.assert_allclose(means @ loadings.T, common.means, atol=1e-9)
    total = np.cov(means.T, aweights=shares, ddof=0)
    for k, component in enumerate(common.components):
        implied = loadings @ common.factor_cov.loc[k] @ loadings.T
        np.testing.assert_allclose(implied, component.loadings @ component.loadings.T, atol=1e-9)
        total += shares[k] * common.factor_cov.loc[k].to_numpy()
    np.testing.assert_allclose(total, np.eye(2), atol=1e-9)
    assert common.n_params == 1 + 6 + 12 - 4 + 4 + 6


def test_heavy_tails_with_gaps(gappy, heavy):
    assert_is_a_maximum(heavy, gappy)
    assert heavy.n_params == 1 + 2 * (18 + 1)


@slow
@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize(
    "options",
    [
        {"family": "t", "shared": ("loadings", "df")},
        {"family": "t", "common_factors": True},
        {"family": "contaminated", "shared": ("uniquenesses", "inflation")},
        {"family": "skew_normal", "shared": "uniquenesses"},
    ],
    ids=str,
)
def test_other_families(options, missing):
    data, _ = clusters((140, 110), df=5, missing=missing, seed=2)
    fit = quietly(jaxfa.fit_mixture, data, 2, 1, n_starts=8, **options)
    assert_is_a_maximum(fit, data)
    for name in set(fit.shared) & set(fit.family_params):
        assert fit.family_params[name].nunique() == 1


@slow
def test_skew_t_components_are_recovered():
    import jax

    family = jaxfa.families.SkewT(np.array([[3.0], [-2.0]]), np.array([6.0, 6.0]))
    means, loadings = np.array([[0.0] * 6, [3, -3] * 3]), np.full((2, 6, 1), 1.5)
    truth = jaxfa.core.MixtureModel(np.array([0.6, 0.4]), means, loadings, np.ones(6), family)
    data = np.asarray(truth.sample(jax.random.key(0), 1500))
    fit = quietly(jaxfa.fit_mixture, data, 2, 1, "skew_t", "df", n_starts=4)
    assert fit.converged
    assert 0 < fit.loglik - truth.log_prob(data).sum() < fit.n_params
    assert fit.loglik == pytest.approx(float(fit.model.log_prob(data).sum()))
    # The likelihood resolves the angle of a skewness, and not its size once that is large.
    angles = np.arctan(fit.family_params["skewness"]), np.arctan(family.skewness)
    np.testing.assert_allclose(*angles, atol=0.15)
    np.testing.assert_allclose(fit.family_params["df"], 6, rtol=0.2)


def test_one_component_is_the_exploratory_fit():
    marks = jaxfa.datasets.exam_marks()
    fit, plain = jaxfa.fit_mixture(marks, 1, 2, n_starts=3), jaxfa.fit(marks, 2)
    assert (fit.loglik, fit.bic, fit.icl) == pytest.approx((plain.loglik, plain.bic, plain.bic))
    own, theirs = (x.rotate("geomin").standardized() for x in (fit.components[0], plain))
    np.testing.assert_allclose(own.loadings, theirs.loadings, atol=1e-4)
    errors = own.standard_errors().loadings, theirs.standard_errors().loadings
    np.testing.assert_allclose(*errors, rtol=1e-3)


def test_units_do_not_matter(data, mix):
    scale = np.array([1e-4, 1, 1e5, 3, 1, 0.1])
    fit = quietly(jaxfa.fit_mixture, data * scale + 7, 2, 2, shared="uniquenesses", n_starts=5)
    assert fit.loglik == pytest.approx(mix.loglik - len(data) * np.log(scale).sum())
    np.testing.assert_allclose(fit.probabilities, mix.probabilities, atol=1e-4)


def test_a_weight_is_a_number_of_copies(data):
    rows, counts = data[::2], np.arange(60) % 3 + (np.arange(60) % 2)
    options = {"model": "UCC", "n_starts": 10}
    weighted = jaxfa.fit_mixture(rows, 2, 1, sample_weight=counts, **options)
    copied = jaxfa.fit_mixture(rows.loc[rows.index.repeat(counts)], 2, 1, **options)
    assert (weighted.loglik, weighted.icl) == pytest.approx((copied.loglik, copied.icl), abs=1e-3)
    errors = weighted.standard_errors().means, copied.standard_errors().means
    np.testing.assert_allclose(*errors, rtol=1e-3)
    assert weighted.labels.index.equals(rows.index)


def test_labelled_rows_count_for_their_own_component(data):
    labels = np.where(np.arange(120) % 4, None, np.repeat(["z", "a"], [70, 50]))
    labels[0] = "a"  # A wrong one, which must be kept.
    fit = quietly(jaxfa.fit_mixture, data.assign(kind=labels), 2, 1, labels="kind", n_starts=3)
    assert fit.proportions.index.tolist() == [x.name for x in fit.components] == ["a", "z"]
    joint = dense.joint(fit.model, data)
    joint[labels == "a", 1] = joint[labels == "z", 0] = -np.inf
    assert fit.loglik == pytest.approx(np.logaddexp(*joint.T).sum())
    assert fit.log_density().sum() == pytest.approx(fit.loglik)
    np.testing.assert_allclose(fit.probabilities.mean(), fit.proportions, atol=1e-5)
    assert (fit.labels.iloc[0], fit.predict(data).iloc[0]) == ("a", "z")


def test_with_every_label_known_each_class_is_fitted_alone():
    data, labels = clusters(seed=4)
    fit = jaxfa.fit_mixture(data, 2, 1, labels=labels, n_starts=2)
    alone = sum(jaxfa.fit(data[labels == k], 1).loglik for k in (0, 1))
    assert fit.loglik == pytest.approx(alone + 70 * np.log(70 / 120) + 50 * np.log(50 / 120))
    assert fit.separation == 1


def test_a_class_without_labels_is_discovered():
    data, truth = clusters((50, 40, 30), apart=3)
    labels = np.where((truth == 2) & (np.arange(120) % 3 == 0), "known", None)
    fit = quietly(jaxfa.fit_mixture, data, 3, 1, labels=labels, n_starts=5)
    assert fit.labels.tolist() == ["component 1"] * 50 + ["component 2"] * 40 + ["known"] * 30

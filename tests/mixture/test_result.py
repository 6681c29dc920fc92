"""What a fitted mixture says about rows, and how it is shown and kept."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxfa
from tests.mixture import dense
from tests.mixture.dense import clusters, quietly


def scale_matrices(model):
    return model.loadings @ model.loadings.mT + model.uniquenesses[:, None] * np.eye(6)


def test_new_rows_are_matched_by_name_and_may_have_gaps(heavy):
    new = clusters(df=4, missing=0.2, seed=1)[0][::5].set_axis(list("abcdefghijklmnopqrstuvwx"))
    new.iloc[0] = np.nan
    joint, shuffled = dense.joint(heavy.model, new), new[new.columns[::-1]].assign(note="text")
    np.testing.assert_allclose(heavy.predict_proba(shuffled), special.softmax(joint, axis=1))
    np.testing.assert_allclose(heavy.log_density(shuffled), np.logaddexp(*joint.T), atol=1e-10)
    assert heavy.predict(shuffled).equals(pd.Series(joint.argmax(1), new.index))
    with pytest.raises(ValueError, match="absent from data: 'v1'"):
        heavy.predict(new.drop(columns="v1"))


def test_rows_in_other_units_are_noticed_but_those_of_one_cluster_are_not():
    data, truth = clusters(apart=0)
    data[truth == 1] += 40
    fit = quietly(jaxfa.fit_mixture, data[::-1][:100], 2, 1, n_starts=1)
    assert fit.predict(data[:20]).nunique() == 1
    with pytest.warns(jaxfa.DataWarning, match="far from the fitted ones"):
        fit.predict(data * 100)


def test_outliers_are_judged_within_their_own_cluster(gappy, heavy):
    table, model = heavy.diagnostics(), heavy.model
    for row in (0, 5, 100, 119):
        k, seen = table["component"][row], gappy.loc[row].notna().to_numpy()
        apart, df = (gappy.loc[row] - model.means[k])[seen], model.family.df[k]
        squared = apart @ np.linalg.solve(scale_matrices(model)[k][np.ix_(seen, seen)], apart)
        expected = squared**0.5, stats.f.sf(squared / seen.sum(), seen.sum(), df)
        assert table.loc[row, ["distance", "tail_probability"]].tolist() == pytest.approx(expected)
        assert table["weight"][row] == pytest.approx((df + seen.sum()) / (df + squared))
    assert table["loglik"].sum() == pytest.approx(heavy.loglik)


def test_scores_are_those_of_the_likeliest_component(data, mix):
    rotated, scales = mix.rotate("geomin"), scale_matrices(mix.model)
    for k, part in enumerate(rotated.components):
        expected = (data - part.mean) @ np.linalg.solve(scales[k], part.structure)
        np.testing.assert_allclose(part.scores(), expected, atol=1e-9)
        np.testing.assert_allclose(rotated.scores()[mix.labels == k], expected[mix.labels == k])


def test_common_scores_are_averaged_over_the_memberships(data, common):
    fit, scales, means = common.rotate("oblimin"), scale_matrices(common.model), []
    for k in range(2):
        slopes = np.linalg.solve(scales[k], fit.common_loadings @ fit.factor_cov.loc[k])
        means.append((data - fit.means.loc[k]).to_numpy() @ slopes + fit.factor_means.loc[k].values)
    expected = np.einsum("nk,knq->nq", fit.probabilities, means)
    np.testing.assert_allclose(fit.scores(), expected, atol=1e-8)
    np.testing.assert_allclose(fit.factor_means @ fit.common_loadings.T, fit.means, atol=1e-8)


def test_an_imputation_is_the_mean_of_the_conditional_density(data, mix):
    row, grid = data.iloc[[3]].assign(v2=np.nan), np.linspace(-25, 25, 1001)
    density = np.exp(dense.log_densities(mix.model, pd.concat([row] * 1001).assign(v2=grid)))
    centre = np.average(grid, weights=density)
    mean, sd = mix.impute(row)
    assert mean["v2"].item() == pytest.approx(centre)
    assert sd["v2"].item() ** 2 == pytest.approx(np.average((grid - centre) ** 2, weights=density))
    assert mean.drop(columns="v2").equals(row.drop(columns="v2"))


def test_a_component_rotates_by_itself_and_keeps_its_scale_matrix(mix):
    part = mix.components[1].rotate("geomin").rename_factors(["one", "two"])
    implied = part.structure @ part.loadings.T + np.diag(part.uniquenesses)
    np.testing.assert_allclose(implied, scale_matrices(mix.model)[1])
    assert list(part.scores()) == ["one", "two"]
    assert mix.components[1].rotation == "canonical"
    assert "Component 1" in part.standardized().summary()


def test_a_components_residuals_count_rows_by_their_membership(data, mix):
    for k, part in enumerate(mix.components):
        own = np.cov(data.T, aweights=mix.probabilities[k], ddof=0)
        left = own - scale_matrices(mix.model)[k]
        np.testing.assert_allclose(part.residuals("covariance"), left, atol=1e-8)


def test_what_is_read_cannot_change_the_fit(mix):
    for name in ("probabilities", "means", "loadings", "proportions"):
        before, table = getattr(mix, name).copy(), getattr(mix, name)
        table.iloc[0] = 7
        assert getattr(mix, name).equals(before)
    assert not hasattr(mix, "common_loadings")


@pytest.mark.parametrize("name", ["mix", "common", "heavy"])
def test_it_is_shown_saved_and_pickled(request, name, tmp_path):
    fit = request.getfixturevalue(name).rotate("oblimin")
    assert f"{fit.icl:.2f}" in fit.summary()
    assert "<table" in fit._repr_html_()
    for result in (fit, fit.components[1].standardized(), quietly(fit.standard_errors)):
        result.save(tmp_path / "file")
        for again in (jaxfa.load(tmp_path / "file"), pickle.loads(pickle.dumps(result))):
            assert repr(again) == repr(result)
            assert again.loadings.equals(result.loadings)
    again = pickle.loads(pickle.dumps(fit))
    assert again.summary() == fit.summary()
    assert again.probabilities.equals(fit.probabilities)

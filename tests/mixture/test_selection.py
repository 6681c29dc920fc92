"""Grids of mixtures, and both pictures."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxfa
from tests.mixture.dense import clusters, quietly


@pytest.fixture(autouse=True)
def _close_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def grid():
    sets = [(), ("uniquenesses",)]
    return quietly(jaxfa.select_mixture, clusters()[0], [1, 2, 3], [1, 2], shared=sets, n_starts=1)


def test_the_true_model_is_chosen(grid):
    assert grid.best is grid["normal", 2, 1, "UCU"]
    assert repr(grid).endswith("Best by BIC: normal, 2 components, 1 factor, UCU")
    assert pickle.loads(pickle.dumps(grid)).table.equals(grid.table)
    with pytest.raises(KeyError, match="No single fit"):
        grid["normal", 2, 1]


def test_no_model_is_below_one_that_it_contains(grid):
    logliks = grid.table.set_index(["model", "n_factors", "n_components"])["loglik"].sort_index()
    assert (logliks["UUU"] > logliks["UCU"] - 1e-6).all()
    assert (logliks[:, 2] > logliks[:, 1] - 1e-6).all()


def test_common_factors_are_one_more_model_in_a_grid(data):
    options = {"isotropic": [False, True], "common_factors": [False, True], "n_starts": 1}
    found = quietly(jaxfa.select_mixture, data, 2, [1, 2], **options)
    logliks = found.table.pivot_table("loglik", "model", "n_factors")
    assert logliks.index.tolist() == ["MCFA", "UUC", "UUU"]
    assert (logliks[2] > logliks[1]).all()
    assert found.table["converged"].all()


def test_a_degenerate_fit_is_passed_over():
    data, _ = clusters((110, 5), apart=6)
    with pytest.warns(jaxfa.DegenerateWarning, match="in 1 of 2 models"):
        found = jaxfa.select_mixture(data, [1, 2], 1, model="UCC", criterion="icl", n_starts=1)
    assert found["normal", 2, 1].icl < found.best.icl
    assert found.best.n_components == 1
    assert "Passed over" in found._repr_html_()
    assert [x.get_text() for x in jaxfa.plot.criteria(found).texts] == ["0.0", "\u00d7"]


def test_models_that_cannot_be_fitted_are_left_out():
    with pytest.warns(jaxfa.IdentificationWarning, match="3 of the 4 models are left out"):
        found = jaxfa.select_mixture(jaxfa.datasets.exam_marks(), [1, 50], [1, 6], n_starts=1)
    assert list(found) == [("normal", 1, 1, "UUU")]


@pytest.mark.slow
def test_all_nine_models_and_two_families():
    data, _ = clusters((140, 110), df=3, seed=2)
    found = quietly(
        jaxfa.select_mixture, data, 2, 1, ["normal", "t"], "df", model="all", n_starts=4
    )
    logliks = found.table.pivot_table(
        "loglik", found.table["model"].str[:4].str.strip("+"), "family"
    )
    assert logliks.shape == (9, 2)
    assert (logliks["t"] > logliks["normal"]).all()
    assert (logliks.idxmax() == "UUU").all()
    assert found.best.family == "t"


def test_the_table_of_criteria_is_drawn(grid):
    ax, gaps = jaxfa.plot.criteria(grid, criterion="icl"), grid.table["icl"]
    np.testing.assert_allclose(
        [float(x.get_text()) for x in ax.texts], gaps - gaps.min(), atol=0.05
    )
    assert ax.images[0].get_array().shape == (4, 3)
    with pytest.raises(TypeError, match="select_mixture"):
        jaxfa.plot.criteria(grid.best)


def drawn(ax, component):
    return next(x for x in ax.collections if x.get_gid() == f"rows {component}").get_offsets()


def test_clusters_are_drawn_at_their_scores(mix, common):
    ax = jaxfa.plot.clusters(common, factors=["F2", "F1"])
    np.testing.assert_allclose(drawn(ax, 1), common.scores()[common.labels == 1][["F2", "F1"]])
    ax = jaxfa.plot.clusters(mix, component=1, level=None)
    np.testing.assert_allclose(drawn(ax, 0), mix.components[1].scores()[mix.labels == 0])
    assert not ax.lines
    with pytest.raises(ValueError, match="choose one with component="):
        jaxfa.plot.clusters(mix, factors="F1")


def test_the_pooled_axes_keep_the_clusters_apart(heavy):
    ax = jaxfa.plot.clusters(heavy)
    outlines = [line.get_path() for line in ax.lines]
    assert outlines[0].contains_points(drawn(ax, 0)).mean() > 0.8
    assert outlines[0].contains_points(drawn(ax, 1)).mean() < 0.2
    assert jaxfa.plot.clusters(heavy, component=0).get_ylabel() == "Position in the data"


def test_a_components_loadings_have_the_whole_mixtures_errors(mix):
    part = mix.components[1].rotate("varimax").standardized()
    ends = np.array(jaxfa.plot.loadings(part).collections[0].get_segments())[..., 0]
    widths = 2 * 1.959964 * part.standard_errors().loadings["F1"]
    np.testing.assert_allclose(ends[:, 1] - ends[:, 0], widths, rtol=1e-6)

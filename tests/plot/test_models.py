"""The plots of loadings and of model choice, and what all the plots promise."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxfa
from jaxfa import plot
from tests.plot.drawn import labels, lines, with_found
from tests.test_package import run_python

PLOTS = [
    "convergence",
    "healy",
    "heatmap",
    "loadings",
    "qq",
    "scores",
    "scree",
    "selection",
    "weights",
]
WITHOUT_MATPLOTLIB = """
import sys, jaxfa
assert "matplotlib" not in sys.modules and not hasattr(jaxfa, "plots")
sys.modules["matplotlib"] = None
try:
    jaxfa.plot
except ImportError as error:
    print(error)
del sys.modules["matplotlib"]
print(jaxfa.plot.qq.__name__)
"""


def test_matplotlib_loads_on_first_use_and_its_absence_says_how_to_get_it():
    message, name = run_python("-c", WITHOUT_MATPLOTLIB, cwd=Path(__file__).parents[2]).splitlines()
    assert "pip install matplotlib" in message
    assert name == "qq"


@pytest.mark.parametrize("name", PLOTS)
def test_draws_on_the_given_axes_with_plain_names_and_no_global_change(name, fit, grid, data):
    function, argument = getattr(plot, name), {"scree": data, "selection": grid}.get(name, fit)
    settings, ax = dict(plt.rcParams), plt.subplots()[1]
    assert function(argument, ax=ax) is ax
    # The names of the rows and of a column would fail to render as formulas.
    ax.figure.canvas.draw()
    with pytest.raises(TypeError, match=r"jaxfa\.(fit|select|parallel_analysis)"):
        function(fit if name == "scree" else data)
    assert len(plt.get_fignums()) == 1
    assert dict(plt.rcParams) == settings


def test_loadings_and_their_intervals(fit):
    errors = fit.standard_errors()
    ax = plot.loadings(fit, errors=errors, level=0.8, factors=["F2", "F1"])
    assert [text.get_text() for text in ax.get_yticklabels()] == list(fit.loadings.index)
    assert [bars.get_gid() for bars in ax.collections] == ["F2", "F1"]
    for bars in ax.collections:
        name, ends = bars.get_gid(), np.array(bars.get_segments())
        x, y = lines(ax)[name].T
        assert_allclose(x, fit.loadings[name])
        assert_allclose(y.round(), np.arange(7))
        assert_allclose(ends[:, 0, 1], y)
        assert_allclose(ends[..., 0].T, stats.norm.interval(0.8, x, errors.loadings[name]))
    assert not plot.loadings(fit, errors=None).collections
    with pytest.raises(ValueError, match="another fit"):
        plot.loadings(fit.standardized(), errors=errors)


def test_heatmap_is_centred_on_zero_and_gives_the_numbers(fit):
    ax, values = plot.heatmap(fit.standardized()), fit.standardized().loadings.to_numpy()
    assert_allclose(ax.images[0].get_array(), values)
    assert ax.images[0].get_clim() == (-1, 1)
    assert_allclose(np.array(labels(ax), float), values.ravel(), atol=0.005)


def test_names_that_do_not_fit_are_thinned(fit):
    ax = plot.heatmap(fit, ax=plt.subplots(figsize=(3, 0.4))[1])
    assert [text.get_text() for text in ax.get_yticklabels()] == list(fit.loadings.index[::2])
    assert not ax.texts


def test_scree(data):
    result = jaxfa.parallel_analysis(data, n_draws=20)
    for ax in plot.scree(result), plot.scree(data, n_draws=20):
        drawn = lines(ax)
        assert_allclose(drawn["Data"].T, [np.arange(1, 8), np.linalg.eigvalsh(data.corr())[::-1]])
        assert_allclose(drawn["Threshold from shuffled data"][:, 1], result.table["threshold"])
        assert_allclose(drawn["2 factors suggested"], drawn["Data"][:2])


@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_selection(grid, criterion):
    drawn = lines(plot.selection(grid, criterion=criterion))
    for family in "normal", "t":
        assert_allclose(drawn[family], [[q, getattr(grid[family, q], criterion)] for q in (1, 2)])
    assert_allclose(drawn["Best: t, 2 factors"], [[2, getattr(grid.best, criterion)]])


def test_selection_sets_degenerate_fits_apart_and_maximises_held_out_likelihood(grid):
    extra = {"cv_loglik": [-3.0, -2.0, -1.0, -4.0], "degenerate": [False, False, True, False]}
    drawn = lines(plot.selection(jaxfa.Selection(dict(grid), "cv", extra)))
    assert_allclose(drawn["Best: normal, 1 factor"], [[1, -2]])
    assert_allclose(drawn["Degenerate"], [[2, -1]])
    assert_allclose(drawn["t"], [[1, -4], [2, np.nan]])


def test_convergence(fit, grid):
    drawn = lines(plot.convergence(grid))
    assert len(drawn) == 4
    assert_allclose(drawn["t, 2 factors"][:, 1], fit.loglik - fit.trace, atol=1e-6)
    named = plot.convergence({"short": with_found(fit, converged=False)})
    assert list(lines(named)) == ["short (not converged)"]
    crowd = plot.convergence([fit] * 30)
    assert (len(crowd.lines), len(crowd.get_legend().get_texts())) == (30, 1)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("loadings", {"errors": "robust"}, ValueError, "sandwich"),
        ("loadings", {"level": 95}, ValueError, "level"),
        ("heatmap", {"ax": [None]}, TypeError, "one matplotlib Axes"),
        ("scores", {"factors": (0, 1)}, ValueError, "'F1', 'F2'"),
        ("scores", {"factors": ("F1", "F1")}, ValueError, "different"),
        ("scores", {"levels": [0.5, 1]}, ValueError, "levels"),
        ("qq", {"n_labels": -1}, ValueError, "n_labels"),
        ("selection", {"criterion": "cv"}, ValueError, "cross-validated"),
    ],
)
def test_bad_options_leave_no_figure(name, options, error, message, fit, grid):
    with pytest.raises(error, match=message):
        getattr(plot, name)(grid if name == "selection" else fit, **options)
    assert not plt.get_fignums()

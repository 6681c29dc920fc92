"""Names for factors, and the table of loadings."""

import io
import pickle
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxfa
from tests.exploratory.reading.cases import PSYCH, fitted, small
from tests.simulate import simulate

NAMES = ["_verbal $skill^$", "mean"]
AWKWARD = ["<b>a</b>", "b|c & d", "*e*_f_", "[g](h)", r"\i{j} 5%", "`k` #1", "&lt;--"]


class Page(HTMLParser):
    """What a browser would show."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data.strip())


@pytest.fixture(scope="module")
def named():
    return small().rename_factors(NAMES)


@pytest.fixture(scope="module")
def awkward():
    fit = jaxfa.fit(simulate().set_axis(AWKWARD, axis=1), 2)
    return fit.rotate("geomin").rename_factors(["<i>x</i>", "y_1"])


def test_names_are_everywhere(named):
    errors = named.standardized().standard_errors()
    tables = [
        *(named.loadings, named.structure, named.factor_corr, named.factor_corr.T),
        *(named.explained_variance.T, named.rotation_matrix, errors.loadings, errors.factor_corr),
        *named.scores(method="ten_berge", return_sd=True),
        *(named.scores(), named.determinacy().to_frame().T, jaxfa.congruence(named, named).matrix),
    ]
    assert [list(table) for table in tables] == [NAMES] * len(tables)
    assert set(errors.table()["term"]) == set(named.influence().columns.unique(2)) == {"", *NAMES}
    assert not re.search(r"F\d", named.summary(small().standard_errors()) + repr(errors))
    assert re.search(r"mean +uniqueness +\(mean\)", named.summary(None))
    assert_allclose(named.loadings, small().loadings)
    assert small().factor_names == ["F1", "F2"]


def test_names_are_kept_in_files(named, tmp_path):
    named.standard_errors().save(tmp_path / "errors")
    assert list(jaxfa.load(tmp_path / "errors").loadings) == NAMES
    assert pickle.loads(pickle.dumps(named)).factor_names == NAMES
    for result in (named.loadings_table(), jaxfa.congruence(named, small())):
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_names_are_in_the_confirmatory_model():
    text = small().rotate("varimax").rename_factors(NAMES).cfa_model()
    assert "`_verbal $skill^$` ~~ 0*mean" in text
    with pytest.raises(ValueError, match="backtick"):
        small().rename_factors({"F1": "a`b"}).cfa_model()


def test_names_are_drawn_as_they_are_spelt(named):
    plt.switch_backend("agg")
    drawn = jaxfa.plot.loadings(named, errors=None), jaxfa.plot.scores(named, factors=NAMES)
    assert [text.get_text() for text in drawn[0].get_legend().get_texts()] == NAMES
    assert drawn[1].get_xlabel() == f"{NAMES[0]} score"
    drawn[1].figure.savefig(io.BytesIO(), format="svg")
    shown = jaxfa.plot.residuals(named).images[0].get_array()
    assert shown[2, 1] == named.residuals().loc["d", "b"]
    plt.close("all")


def test_a_rotation_drops_the_names(named):
    assert named.rename_factors({"mean": "b"}).factor_names == [NAMES[0], "b"]
    with pytest.warns(jaxfa.DataWarning, match="names .* are dropped"):
        assert named.rotate("varimax").factor_names == ["F1", "F2"]


@pytest.mark.parametrize(
    ("names", "error", "words"),
    [
        ("ab", ValueError, "1 name for 2 factors"),
        (["a", "a"], ValueError, "both be called 'a'"),
        ({"F1": "F2"}, ValueError, "both be called 'F2'"),
        ({"F3": "a"}, ValueError, "Unknown factor 'F3'"),
        (["a", " "], ValueError, "not blank"),
        (["a", "b\n"], ValueError, "one line"),
        ([1, 2], TypeError, "must be text"),
        ({"a", "b"}, TypeError, "not set"),
        (None, TypeError, "not NoneType"),
    ],
)
def test_refused_names(names, error, words):
    with pytest.raises(error, match=words):
        small().rename_factors(names)


def test_rows_are_sorted_as_psych_sorts_them():
    table = fitted("matrix").rotate("oblimin").loadings_table(0).to_frame()
    owner = table.iloc[:, :4].abs().idxmax(axis=1)
    assert owner.is_monotonic_increasing
    for _, own in owner.groupby(owner):
        assert list(own.index) == [name for name in PSYCH["sorted"] if name in own.index]


def test_small_loadings_are_hidden():
    fit = small().standardized()
    table = small().loadings_table(0.4, sort=False).to_frame()
    assert_allclose(table[["F1", "F2"]], fit.loadings.where(fit.loadings.abs() >= 0.4))
    assert_allclose(table.iloc[:, 2:], np.c_[fit.communalities, fit.uniquenesses])
    text = str(small().loadings_table(decimals=3, labels={"a": "Wording", "z": "Not fitted"}))
    assert re.search(rf"\nWording +{fit.loadings.loc['a', 'F1']:.3f} {{9,}}0", text)
    assert re.search(rf"\ncorrelation with F2 +{fit.factor_corr.iloc[0, 1]:.3f}$", text)
    assert "correlation" not in str(fit.rotate("varimax").loadings_table())


def test_names_stay_text_in_html_and_markdown(awkward):
    markdown, table = pytest.importorskip("markdown"), awkward.loadings_table()
    for markup in (table.to_html(), markdown.markdown(table.to_markdown(), extensions=["tables"])):
        page = Page(markup)
        assert page.tags <= {"div", "table", "thead", "tbody", "tr", "th", "td"}
        assert {*AWKWARD, "<i>x</i>", "correlation with y_1"} <= {*page.texts}


def test_names_stay_text_in_latex(awkward):
    lines = awkward.loadings_table(0, sort=False).to_latex().splitlines()
    assert [line.split(" & ")[0].strip() for line in lines[4:11]] == [
        r"\textless{}b\textgreater{}a\textless{}/b\textgreater{}",
        r"b\textbar{}c \& d",
        r"{*}e{*}\_f\_",
        r"{[}g{]}(h)",
        r"\textbackslash{}i\{j\} 5\%",
        r"\textasciigrave{}k\textasciigrave{} \#1",
        r"\&lt;-{}-",
    ]
    assert lines[0] == r"\begin{tabular}{lrrrr}"
    assert {line.count(" & ") for line in lines if line.endswith(r"\\")} == {4}


def test_names_stay_text_in_every_notebook_display(awkward):
    grid = jaxfa.select(simulate(), [2])
    grid._verdict = lambda: "Best: <i>a family of my own</i>"
    for result in (awkward, awkward.summary(), jaxfa.congruence(awkward, awkward), grid):
        page = Page(result._repr_html_())
        assert "i" not in page.tags
        assert any("<i>" in text for text in page.texts)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"threshold": -0.1}, ValueError, "threshold must be"),
        ({"threshold": "0.3"}, TypeError, "threshold must be a number"),
        ({"decimals": 99}, ValueError, "at most 15"),
        ({"sort": "yes"}, ValueError, "Unknown sort"),
        ({"labels": ["a"]}, TypeError, "labels must be a dict"),
        ({"labels": pd.Series({"z": "Z"})}, ValueError, "none of the columns"),
        ({"cut": 0.3}, TypeError, "the options are .'threshold'"),
    ],
)
def test_refused_options(options, error, words):
    with pytest.raises(error, match=words):
        small().loadings_table(**options)

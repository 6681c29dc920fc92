"""Least squares against lavaan: the reference cases, and the models of `more_cases.py`."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxfa
from tests.confirmatory.cases import indexed
from tests.ordinal.cases import EIGHT, REFERENCE, TWO, table
from tests.ordinal.more_cases import HERE, MODELS, NESTED, data_for

MORE = json.loads((HERE / "more_lavaan.json").read_text())
KEYS = ["lhs", "op", "rhs", "group"]
INDICES = {"chi_square": "chisq_scaled", "chi_square_unscaled": "chisq", "df": "df", "srmr": "srmr"}
INDICES |= {name: f"{name}_scaled" for name in ("cfi", "tli", "rmsea")}
# Each of these has a shape of its own to compile.
_SLOW = ("lsat_wlsmv", "bfi_wlsmv", "binary", "configural")


def cases(names):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x in _SLOW)) for x in names]


@cache
def fitted(name):
    model, options = MODELS[name]
    data, options = data_for(options)
    return jaxfa.cfa(data, model, **options)


def assert_matches(fit, rows, indices):
    expected = pd.DataFrame(rows, columns=[*KEYS, "raw", "raw_se", "std", "std_se"]).set_index(KEYS)
    if not fit.groups or "~*~" not in set(fit.parameters()["op"]):
        expected = expected.drop("~*~", level="op", errors="ignore")
    for kind in ("raw", "std"):
        ours = indexed(fit.parameters(kind == "std"), fit.groups).loc[expected.index]
        np.testing.assert_allclose(ours["estimate"], expected[kind], atol=1e-4)
        varies = expected[f"{kind}_se"] > 1e-8
        np.testing.assert_allclose(ours["se"][varies], expected[f"{kind}_se"][varies], rtol=5e-4)
    found = fit.fit_indices(robust=True)
    for ours, theirs in INDICES.items():
        assert found[ours] == pytest.approx(indices[theirs], rel=5e-5), ours


@pytest.mark.parametrize("name", cases(REFERENCE["cases"]))
def test_reference_cases(name):
    case = REFERENCE["cases"][name]
    data, options = table(case["data"]), {x: case[x] for x in ("std_lv", "estimator") if x in case}
    options["missing"] = case.get("missing", "listwise")
    fit = jaxfa.cfa(data, case["model"], ordered=case["ordered"], **options)
    assert (fit.n_obs, fit.n_params) == (case["n"], case["fit"]["npar"])
    assert_matches(fit, [row[:4] + row[5:] for row in case["params"]], case["fit"])
    if "scores" in case:
        scores = fit.scores(data.dropna(subset=case["ordered"])).iloc[case["score_rows"]]
        np.testing.assert_allclose(scores, case["scores"], atol=2e-5)


@pytest.mark.parametrize("name", cases(MODELS))
def test_more_models(name):
    fit, case = fitted(name), MORE[name]
    indices = {key.replace(".", "_"): value for key, value in case["fit"].items()}
    assert_matches(fit, [row[:8] for row in case["params"]], indices)
    np.testing.assert_allclose(fit.modification_indices()["mi"][:3], case["mi"], rtol=2e-3)


@pytest.mark.parametrize("number", [0, pytest.param(1, marks=pytest.mark.slow), 2])
def test_nested_tests(number):
    test = jaxfa.lr_test(*map(fitted, NESTED[number]))
    assert test[:2] == pytest.approx(MORE["nested"][number], rel=1e-4)


def test_a_nested_test_does_not_depend_on_the_order_of_the_text():
    text = "C =~ C4 + C3 + C2 + C1; N =~ N4 + N3 + N2 + N1"
    reordered = jaxfa.cfa(table(), text, ordered=True, missing="listwise")
    test = jaxfa.lr_test(reordered, fitted("covariance"))
    assert test.statistic == pytest.approx(MORE["nested"][0][0], rel=1e-4)


@pytest.mark.slow
def test_invariance_is_those_models():
    found = jaxfa.invariance(table(), TWO, "gender", ordered=EIGHT, missing="listwise")
    assert list(found) == ["configural", "scalar", "strict"]
    expected = [MORE[x]["fit"]["chisq.scaled"] for x in ("configural", "scalar_theta", "strict")]
    np.testing.assert_allclose(found.table["chi_square"], expected, rtol=1e-4)
    steps = found.table[["delta_chi_square", "delta_df"]][1:]
    np.testing.assert_allclose(steps, MORE["nested"][1:], rtol=2e-3)
    assert "strict" in found.summary()


def test_the_exploratory_fit():
    case = REFERENCE["efa"]
    fit = jaxfa.fit(table()[case["columns"]].dropna(), 3, ordered=True).rotate("geomin")
    errors = fit.standard_errors()
    turn = np.round(np.linalg.lstsq(fit.loadings, np.array(case["loadings"]))[0])
    np.testing.assert_allclose(fit.loadings @ turn, case["loadings"], atol=1e-4)
    np.testing.assert_allclose(turn.T @ fit.factor_corr @ turn, case["factor_corr"], atol=1e-4)
    np.testing.assert_allclose(errors.loadings @ abs(turn), case["loadings_se"], rtol=1e-3)
    spread = abs(turn.T) @ errors.factor_corr @ abs(turn)
    np.testing.assert_allclose(spread, case["factor_corr_se"], rtol=1e-3)
    found = fit.fit_indices(robust=True)
    for ours, theirs in INDICES.items():
        assert found[ours] == pytest.approx(case["fit"][theirs], rel=1e-5), ours

"""The models that nlme.R fits to the dental data with gaps, and what it found."""

import json
from functools import cache
from pathlib import Path

import pytest

import jaxfa

NLME = json.loads((Path(__file__).parent / "nlme.json").read_text())
GROWTH = jaxfa.datasets.dental_growth().query("deleted == 0")
MODELS = {
    "independent": {"covariance": "independent"},
    "ar1": {"covariance": "ar1"},
    "compound": {"covariance": "compound_symmetry"},
    "unstructured": {},
    "groups": {"covariance": "independent", "group": "sex"},
    "intercept": {"random": "~ 1"},
    "slope": {"random": "~ age"},
    "intercept_ar1": {"random": "~ 1", "covariance": "ar1"},
    "ml": {"random": "~ 1", "reml": False},
    "ml_additive": {"random": "~ 1", "reml": False, "formula": "distance ~ sex + age"},
}
# Each of the others compiles its own programs.
QUICK = {"independent", "intercept"}


def growth(name, data=GROWTH, **changes):
    options = {"formula": "distance ~ sex * age", "time": "age", "reml": True, "n_starts": 1}
    return jaxfa.regression.fit_repeated(data, **options | MODELS[name] | changes)


fitted = cache(growth)


def case(*names, value):
    marks = () if set(names) <= QUICK else pytest.mark.slow
    return pytest.param(value, marks=marks, id="-".join(names))

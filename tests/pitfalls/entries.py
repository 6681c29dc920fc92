"""Every way in which a table reaches jaxfa, each as a function of that table.

Tests plant their faults in column "c".
"""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxfa
from jaxfa import bayes, regression
from jaxfa.sklearn import FactorAnalysis
from tests.simulate import simulate

# Whole numbers, which every container holds exactly.
DATA = (100 * simulate(df=5)).round()
OTHER = simulate(df=5, seed=1).rename(columns=str.upper)
FORMULA = "A ~ a + b + c + d + e + f + g"
SHORT_CHAINS = {"n_chains": 2, "n_warmup": 200, "n_draws": 500}


def beside(data):
    """Responses for a table that is used as covariates."""
    return OTHER.iloc[: len(data)]


def long(data):
    """Four rows make a subject."""
    return data.assign(
        subject=data.index // 4, time=data.index % 4, A=OTHER["A"].reindex(data.index)
    )


def repeated(data, formula=FORMULA, **options):
    return regression.fit_repeated(long(data), formula, **{"covariance": "ar1"} | options)


# These take a number of factors.
FACTOR_FITS = {
    "fit": lambda data, q=2, **options: jaxfa.fit(data, q, **options),
    "select": lambda data, q=2, **options: jaxfa.select(data, [q], **options).best,
    "fit_many": lambda data, q=2, sample_weight=None, **options: jaxfa.fit_many(
        [data], q, sample_weight=[sample_weight], **options
    )[0],
    "fit_minibatch": lambda data, q=2, **options: jaxfa.fit_minibatch([data], q, **options),
    "sklearn": lambda data, q=2, **options: (
        FactorAnalysis(q).set_params(**options).fit(data).result_
    ),
}
BAYESIAN = {
    "sample": lambda data, q=2, **options: bayes.sample(data, q, **SHORT_CHAINS | options),
    "compare": lambda data, q=2, **options: bayes.compare(data, [q], **options),
    "predictive_comparison": lambda data, q=2, **options: bayes.predictive_comparison(
        data, [q], **options
    ),
    "numpyro_model": lambda data, q=2, **options: bayes.numpyro_model(data, q, **options),
    "gibbs_kernel": lambda data, q=2, **options: bayes.gibbs_kernel(data, q, **options),
}
SCREENS = {
    "kmo": jaxfa.kmo,
    "bartlett_sphericity": jaxfa.bartlett_sphericity,
    "parallel_analysis": jaxfa.parallel_analysis,
    "velicer_map": jaxfa.velicer_map,
}
AS_RESPONSES = {
    **FACTOR_FITS,
    **BAYESIAN,
    **SCREENS,
    "sample without factors": lambda data, **options: bayes.sample(data, 0, **options),
    "regression y": regression.fit,
}
AS_COVARIATES = {
    "fit covariates": lambda data: jaxfa.fit(beside(data), 2, covariates=data),
    "sample covariates": lambda data: bayes.sample(beside(data), 2, covariates=data),
    "regression x": lambda data: regression.fit(beside(data)["A"], data),
}
IN_FORMULAS = {
    "repeated response": lambda data: repeated(data, "c ~ a + b + d"),
    "repeated covariate": repeated,
    "repeated transform": lambda data: repeated(data, "A ~ a + b + d + I(2 * c)"),
    "repeated random": lambda data: repeated(data, "A ~ 1", random="~ a + b + c + d"),
}
FITS = AS_RESPONSES | AS_COVARIATES | IN_FORMULAS


@cache
def fitted(name):
    return {
        "fit": lambda: jaxfa.fit(DATA, 2, "t"),
        "sklearn": lambda: FactorAnalysis(2, family="t").fit(DATA),
        "sample": lambda: bayes.sample(OTHER, 0, covariates=DATA, **SHORT_CHAINS),
        "regression": lambda: regression.fit(OTHER["A"], DATA, n_starts=1),
        "repeated": lambda: repeated(DATA, n_starts=1),
    }[name]()


def _later_chunk(data):
    return jaxfa.fit_minibatch([DATA, data], 2, "t", n_epochs=1).loadings


# These take new rows for a model that was fitted to DATA.
NEW_ROWS = {
    "scores": lambda data: fitted("fit").scores(data),
    "impute": lambda data: fitted("fit").impute(data).mean,
    "diagnostics": lambda data: fitted("fit").diagnostics(data),
    "transform": lambda data: fitted("sklearn").transform(data),
    "score_samples": lambda data: fitted("sklearn").score_samples(data),
    "predictive": lambda data: fitted("sample").predictive(2, covariates=data),
    "predict": lambda data: fitted("regression").predict(data).mean,
    "predict repeated": lambda data: fitted("repeated").predict(data).mean,
    "later chunk": _later_chunk,
}


def _masked(frame):
    return np.ma.array(frame.fillna(99999).to_numpy(), mask=frame.isna().to_numpy())


UNNAMED_CONTAINERS = {
    "list": lambda frame: frame.to_numpy().tolist(),
    "integers": lambda frame: frame.to_numpy(np.int32),
    "float32": lambda frame: frame.to_numpy(np.float32),
    "masked": _masked,
    "jax": lambda frame: jnp.asarray(frame.to_numpy()),
}
NAMED_CONTAINERS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda frame: pl.DataFrame(frame.to_dict("list")),
}
CONTAINERS = UNNAMED_CONTAINERS | NAMED_CONTAINERS


def with_names(frame, container):
    """For a formula, which needs names: a dict of columns, if the container has none."""
    if container in NAMED_CONTAINERS:
        return CONTAINERS[container](frame)
    return {name: CONTAINERS[container](column) for name, column in frame.items()}


def each(entries, but=(), slow=()):
    """Parametrise `entry` by the entries' names."""
    assert set(but) | set(slow) <= set(entries)
    marks = dict.fromkeys(slow, pytest.mark.slow)
    cases = [pytest.param(name, marks=marks.get(name, ())) for name in entries if name not in but]
    return pytest.mark.parametrize("entry", cases)


def planted(value, data=DATA):
    """The data with `value` in row 5 of column "c"."""
    return data.assign(c=pd.Series([*data["c"][:5], value, *data["c"][6:]], data.index))


DATES = pd.date_range("2020-01-01", periods=120)
NOT_NUMBERS = {
    "text": (DATA.assign(c=["low", "high"] * 60), "'low'"),
    "categories": (DATA.assign(c=pd.Categorical([3, 4] * 60)), "such as 3"),
    "a stray word": (planted("n/a"), "'n/a'"),
    "numbers as text": (DATA.assign(c=["1.5", "2"] * 60), "'1.5'"),
    "decimal commas": (DATA.assign(c=["1.234,5", "2.000,25"] * 60), "'1.234,5'"),
    "dates": (DATA.assign(c=DATES), "2020"),
    "date objects": (DATA.assign(c=DATES.date), "2020"),
}

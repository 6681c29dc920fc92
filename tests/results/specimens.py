"""One of everything that a user can keep, and what can be read from each.

`python -m tests.results.specimens tests/results/saved/version3-everything.zip` freezes each beside
its readings: as a saved file, or else as a pickle. It never replaces an archive. Run it once for
each version of the format, and `test_frozen.py` opens them all from then on.

The pickles name the functions of this module, which must keep its name and its place.
"""

import dataclasses
import decimal
import importlib
import json
import pickle
import sys
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxfa

FAMILIES = "normal t contaminated contaminated_errors laplace logistic skew_normal skew_t"
ROTATIONS = """canonical triangular varimax quartimax equamax parsimax crawford_ferguson oblimin
    quartimin geomin promax bifactor target"""
NEW_ROWS = {"sex": ["Female", "Male"], "age": [11, 12]}
# The methods that are called, by class, if the specimen's name starts with one of the prefixes.
CALLS = {
    "FactorFit": (
        ("fit_own", "fit_odd"),
        lambda fit: [fit.scores(), fit.standard_errors().table()],
    ),
    "StandardErrors": (("",), lambda errors: [errors.table()]),
    "ConfirmatoryFit": (("cfa",), lambda fit: [fit.parameters(), fit.fit_indices()]),
    "ConfirmatoryErrors": (("",), lambda errors: [errors.table()]),
    "MixtureFit": (("",), lambda mix: [mix.scores(), mix.diagnostics()]),
    "MixtureErrors": (("",), lambda errors: [errors.table()]),
    "OrdinalFit": (("",), lambda fit: [fit.scores(), fit.fit_indices(), fit.irt_parameters()]),
    "OrdinalErrors": (("",), lambda errors: [errors.table()]),
    "OrdinalConfirmatoryFit": (("",), lambda fit: [fit.parameters(), fit.fit_indices()]),
    "OrdinalConfirmatoryErrors": (("",), lambda errors: [errors.table()]),
    "RegressionFit": (("",), lambda fit: [fit.predict(), fit.diagnostics(), fit.standard_errors()]),
    "RegressionErrors": (("",), lambda errors: [errors.table()]),
    "PairedFit": (("",), lambda fit: [fit.table()]),
    "ConfirmatoryPosterior": (("",), lambda post: [post.parameters(), post.scores()]),
    "Comparison": (("",), lambda found: [found.marginal("n_factors")]),
    "FactorDistribution": (("",), lambda density: [density.log_prob(np.ones(5, np.float32))]),
}


def own_criterion(pattern):
    return -(pattern**4).sum()


def own_covariance(params, times):
    return params["variance"] * jnp.exp(-abs(times[:, None] - times[None, :]) / params["range"])


def survey_of(rows):
    number = np.arange(len(rows))
    return {"sample_weight": 0.5 + number % 3, "weight_kind": "sampling", "cluster": number // 2}


def exploratory():
    marks = jaxfa.datasets.exam_marks().iloc[::2]
    for family in FAMILIES.split():
        yield f"fit_{family}", jaxfa.fit(marks, 1, family, n_starts=1, max_iter=50)
    two = jaxfa.fit(marks, 2)
    odd = marks.set_axis([decimal.Decimal(k) for k in range(len(marks))])
    fits = {
        "penalized": jaxfa.fit(marks, 1, "skew_t", penalize_skewness=True, fixed={"df": 5}),
        "covariates": jaxfa.fit(
            marks.iloc[:, 1:].mask(marks == 40),
            1,
            covariates=marks.iloc[:, :1],
            sample_weight=1 + np.arange(len(marks)) % 2,
        ),
        "categories": jaxfa.fit(marks, 1, covariates=np.resize(["a", "b", "c"], len(marks))),
        "formula": jaxfa.fit(marks, 1, covariates="~ center(algebra) * C(algebra > 50)"),
        "positive": jaxfa.fit(marks, 2, penalize_uniquenesses=True),
        "axes": jaxfa.fit(marks, 1, estimator="principal_axes", method="spss"),
        "matrix": jaxfa.fit_covariance(marks.cov(), n_factors=2, n_obs=len(marks)),
        "correlations": jaxfa.fit_covariance(marks.corr(), n_factors=1, n_obs=len(marks)),
        "survey": jaxfa.fit(marks, 1, **survey_of(marks)),
        "own_criterion": two.rotate(own_criterion).standardized(),
        "odd_labels": jaxfa.fit(odd, 2).rotate("varimax"),
    }
    for name, fit in fits.items():
        yield f"errors_{name}", fit.standard_errors()
        yield f"fit_{name}", fit
    yield "fit_minibatch", jaxfa.fit_minibatch([marks], 1)
    target = np.where(np.eye(5, 2)[::-1] + np.eye(5, 2), 0, np.nan)
    for method in ROTATIONS.split():
        options = {"target": target} if method == "target" else {}
        yield f"errors_{method}", two.rotate(method, **options).standard_errors()
    yield "errors_sandwich", two.standard_errors("sandwich")
    yield "errors_bootstrap", two.rotate("geomin").standard_errors("bootstrap", n_boot=20)
    yield "errors_blocks", two.standard_errors("bootstrap", resample="blocks", n_boot=20)
    yield "selection", jaxfa.select(marks, n_factors=[1, 2], family="normal")
    yield "fit_list", jaxfa.fit_many([marks, marks], 1)
    yield "bootstrap_test", jaxfa.bootstrap_test(jaxfa.fit(marks, 1), two, n_boot=20)
    yield "parallel_analysis", jaxfa.parallel_analysis(marks)
    named = two.rotate("geomin").rename_factors(["open", "closed"])
    yield "fit_named", named
    yield "loadings_table", named.loadings_table()
    yield "congruence", jaxfa.congruence(named, two)
    yield "velicer_map", jaxfa.velicer_map(marks)
    yield "factor_counts", jaxfa.count_factors(marks, n_folds=None)
    yield "kmo", jaxfa.kmo(marks)
    yield "sphericity", jaxfa.bartlett_sphericity(marks)
    yield "summary", two.summary()
    yield "prediction", two.scores(return_sd=True)
    yield "model", two.model
    yield "unconstrained", jaxfa.core.unconstrain(two.model)
    yield "solution", jaxfa.core.solve(marks.to_numpy(np.float32), 1)
    yield "rotation", jaxfa.rotation.rotate(two.loadings.to_numpy(), "varimax")
    yield "estimator", jaxfa.sklearn.FactorAnalysis(2).fit(marks)


def regressions():
    marks, growth = jaxfa.datasets.exam_marks().iloc[::2], jaxfa.datasets.dental_growth()
    fit = jaxfa.regression.fit(marks.iloc[:, :2], marks.iloc[:, 2:], "t", n_starts=1)
    yield "regression", fit
    yield "regression_errors", fit.standard_errors("coefficient_block")
    columns = marks.iloc[:, :2], marks.iloc[:, 2:]
    yield "regression_survey", jaxfa.regression.fit(*columns, "t", n_starts=1, **survey_of(marks))
    start = {"variance": 5.0, "range": 4.0}
    for name, options in {
        "unstructured": {"group": "sex"},
        "compound": {"covariance": "compound_symmetry"},
        "ar1": {"covariance": "ar1"},
        "factor": {"covariance": "factor", "n_factors": 1},
        "random": {"covariance": "independent", "random": "~ age", "family": "contaminated"},
        "own": {"covariance": own_covariance, "covariance_start": start},
    }.items():
        formula = "distance ~ C(sex) * center(age)" if name == "ar1" else "distance ~ sex + age"
        fit = jaxfa.regression.fit_repeated(growth, formula, time="age", n_starts=1, **options)
        yield f"repeated_{name}", fit
    yield "predicted_means", fit.predict(NEW_ROWS)
    yield "regression_reml", jaxfa.regression.fit(*columns, reml=True, n_starts=1)


def confirmatory():
    marks = jaxfa.datasets.exam_marks().iloc[::2]
    rows = marks.mask(marks == 40).assign(half=["a", "b"] * 22, rank=np.arange(44.0) % 7)
    model = "f =~ mechanics + b*vectors + algebra + analysis + statistics; twice := 2*b"
    plain = jaxfa.cfa(marks, model, bounds="pos.var")
    yield "cfa", plain
    yield "cfa_errors", plain.standardized().standard_errors("bootstrap", n_boot=5)
    yield "cfa_survey", jaxfa.cfa(marks, model, std_lv=True, **survey_of(marks))
    yield "cfa_matrix", jaxfa.cfa_covariance(marks.cov(), model, 44, means=marks.mean())
    groups = jaxfa.cfa(rows, f"{model}; f ~ rank", "t", "half", ["loadings"], fixed={"df": 5})
    yield "cfa_groups", groups.standardized()
    yield "invariance", jaxfa.invariance(marks, model, rows["half"])


def ordinal():
    marks = jaxfa.datasets.exam_marks()
    grades = marks.apply(pd.cut, bins=[-1, 40, 55, 100], labels=["fail", "pass", "merit"])
    mixed = grades.assign(algebra=marks["algebra"].mask(marks["algebra"] == 40))
    items = [name for name in marks if name != "algebra"]
    model = "f =~ mechanics + b*vectors + algebra + analysis + statistics; twice := 2*b"
    rotated = jaxfa.fit(grades, 2, ordered=True).rotate("geomin").rename_factors(["a", "b"])
    equal = {"group": marks.index % 2, "group_equal": ["loadings", "thresholds"]}
    groups = jaxfa.cfa(grades, model, ordered=True, **equal)
    yield "polychoric", jaxfa.polychoric(mixed, items)
    yield "ordinal_fit", rotated
    yield "ordinal_errors", rotated.standard_errors()
    yield (
        "ordinal_survey",
        jaxfa.fit(mixed, 1, ordered=items, estimator="ulsmv", **survey_of(marks)),
    )
    yield "ordinal_graded", (graded := jaxfa.fit(grades, 1, ordered=True, estimator="ml"))
    yield "graded_model", graded.model
    yield "graded_density", jaxfa.bayes.GradedDistribution(graded.model.slopes, graded.model.cuts)
    yield "ordinal_selection", jaxfa.select(grades, [1, 2], ordered=True)
    yield "ordinal_cfa", groups.standardized()
    yield "ordinal_cfa_errors", groups.standard_errors()
    yield "ordinal_invariance", jaxfa.invariance(grades, model, marks.index % 2, ordered=True)


def mixtures():
    marks = jaxfa.datasets.exam_marks()
    labels = np.where(np.arange(88) % 11, None, np.repeat(["high", "low"], 44))
    options = {"labels": labels, "n_starts": 4, **survey_of(marks)}
    mix = jaxfa.fit_mixture(marks.mask(marks == 40), 2, 2, "t", ("uniquenesses", "df"), **options)
    yield "mixture", mix.rotate("geomin")
    yield "mixture_errors", mix.standard_errors()
    yield "mixture_component", mix.components[1].rotate("varimax").standardized()
    yield "mixture_common", jaxfa.fit_mixture(marks - 45, 2, 2, common_factors=True, n_starts=4)
    yield "mixture_skew", jaxfa.fit_mixture(marks, 2, 1, "skew_normal", n_starts=1)
    yield "mixture_selection", jaxfa.select_mixture(marks, [1, 2], 1, n_starts=4)
    yield "mixture_model", mix.model
    yield "mixture_estimator", jaxfa.sklearn.FactorMixture(2, n_starts=4).fit(marks)


def survival():
    failure = np.random.default_rng(0).exponential(size=(60, 2))
    time, status = np.minimum(failure, 2), failure <= 2
    yield "paired", jaxfa.survival.paired_hazards(time, status)
    group = np.repeat(["a", "b"], 30)
    yield "proportional", jaxfa.survival.proportional_hazards_test(time[:, 0], status[:, 0], group)


def bayesian():
    bayes, marks = jaxfa.bayes, jaxfa.datasets.exam_marks().iloc[::4]
    short = {"n_warmup": 20, "n_draws": 100, "n_chains": 1}
    comparison = bayes.compare(marks, n_factors=[1], **short)
    yield "comparison", comparison
    yield "evidence", comparison.posteriors[1, False].log_evidence()
    yield "scores", comparison.posteriors[1, True].scores(level=0.9)
    yield "posterior", comparison.posteriors[1, False].standardized()
    yield "posterior_rotated", bayes.sample(marks, 2, family="t", **short).rotate("geomin")
    for model in ("outliers", "invariant", "triangular"):
        yield f"posterior_{model}", bayes.sample(marks, 1, model=model, **short)
    yield (
        "posterior_jeffreys",
        bayes.sample(marks, 1, prior={"uniqueness_prior": "jeffreys"}, **short),
    )
    model = "f =~ mechanics + a*vectors; g =~ algebra + analysis + statistics; twice := 2*a"
    options = {"group": marks.index < 44, "group_equal": "loadings", "cross_loadings": 0.1}
    yield "posterior_confirmatory", bayes.cfa(marks, model, "t", **options, **short)
    yield "ConfirmatoryPrior", bayes.ConfirmatoryPrior(loading_scale=1.0)
    yield "TriangularPrior", bayes.TriangularPrior(loading_scale=2.0)
    free = {"factors": "wishart", "errors": "full", "loading_mean": 10, "shift_mean": 5}
    yield "posterior_free", bayes.sample(marks, 1, model="outliers", prior=free, **short)
    yield "predictive", bayes.predictive_comparison(marks, [1], n_test=3, **short)
    for prior in (bayes.StandardPrior, bayes.OutlierPrior, bayes.InvariantPrior):
        yield prior.__name__, prior(uniqueness_shape=3.0)
    family = jaxfa.families.StudentT(df=4.0)
    yield "density", bayes.FactorDistribution(np.zeros(5), np.ones((5, 1)), np.ones(5), family)


def references():
    """Functions and classes, which a pickle holds by the name of their module."""
    packages = ("core", "families", "rotation", "datasets", "regression", "survival", "bayes")
    homes = [jaxfa, *(getattr(jaxfa, name) for name in (*packages, "plot"))]
    found = {(home.__name__, name): getattr(home, name) for home in homes for name in home.__all__}
    return {key: value for key, value in found.items() if callable(value)}


def readings(value, name="", path=""):
    """Every public number and word of a result, by a path that later additions do not change."""
    kind = type(value).__name__
    if value is None or isinstance(value, str | bool | int | float | np.generic):
        return {path: value.item() if isinstance(value, np.generic) else value}
    if isinstance(value, pd.DataFrame | pd.Series):
        parts = {str(label): part for label, part in value.items()}
    elif hasattr(value, "__array__"):
        parts = dict(enumerate(np.ravel(value)[:30].tolist()))
    elif type(value).__module__.startswith("jaxfa"):
        names = [key for key in dir(type(value)) if isinstance(getattr(type(value), key), property)]
        names += [field.name for field in dataclasses.fields(value)] if _has_fields(value) else []
        names += getattr(value, "_fields", [])
        names += [key for key in getattr(value, "__dict__", ()) if key.endswith("_")]
        parts = _attributes(value, [key for key in names if not key.startswith("_")])
        if isinstance(value, Mapping | list):
            parts |= dict(value.items() if isinstance(value, Mapping) else enumerate(value))
        prefixes, call = CALLS.get(kind, ((), None))
        if not path and name.startswith(prefixes):
            parts["calls"] = call(value)
    elif isinstance(value, Mapping | list | tuple):
        parts = dict(value.items() if isinstance(value, Mapping) else enumerate(value))
    else:
        return {}
    found = (readings(part, name, f"{path}/{key}") for key, part in parts.items())
    return {key: reading for each in found for key, reading in each.items()}


def _has_fields(value):
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def _attributes(value, names):
    found = {}
    # Advice may be reworded, and the rows' weights would compile a program for every family.
    for name in set(names) - {"notes", "robust_weights", "covariance", "replicates"}:
        try:
            found[name] = getattr(value, name)
        except (ValueError, AttributeError, NotImplementedError):  # This result has none.
            continue
    return found


def kept(value, folder):
    """The suffix and the bytes of a saved file, or else of a pickle."""
    try:
        value.save(folder / "file")
    except (AttributeError, TypeError):  # It is no result, or it holds code.
        return "pickle", pickle.dumps(value)
    return "jaxfa", (folder / "file").read_bytes()


def freeze(
    path, groups=(exploratory, confirmatory, ordinal, mixtures, regressions, survival, bayesian)
):
    members = {
        "references": pickle.dumps(references()),
        "warning": pickle.dumps(jaxfa.HeywoodWarning("On its floor.")),
    }
    with warnings.catch_warnings(action="ignore"), TemporaryDirectory() as folder:
        for name, value in (specimen for group in groups for specimen in group()):
            suffix, content = kept(value, Path(folder))
            members[f"{name}.{suffix}"] = content
            members[f"{name}.json"] = json.dumps(readings(value, name), sort_keys=True)
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


if __name__ == "__main__":
    # Under its own name, so that the pickles do not name `__main__`.
    importlib.import_module("tests.results.specimens").freeze(sys.argv[1])

"""Test a fit against the unrestricted model of its family, and against no factors at all."""

from collections.abc import Callable
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxfa._data import gram_root, seen_together
from jaxfa._inference import (
    SCALED_INDICES,
    TEST_INDICES,
    ChiSquareTest,
    bartlett_share,
    chi_square_test,
    fit_indices,
    scaled_indices,
)
from jaxfa._messages import (
    BoundaryWarning,
    IdentificationWarning,
    listed,
    optional_flag,
    warn,
    warn_of,
)
from jaxfa._numerics import one_blas_thread
from jaxfa._search import progress_bar
from jaxfa.core import WIDE, FactorModel
from jaxfa.exploratory._doubts import is_degenerate
from jaxfa.exploratory._estimates import scale_matrix
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._penalty import ridges
from jaxfa.exploratory._residual_test import residual_indices
from jaxfa.exploratory._scaling import scaling_factors
from jaxfa.exploratory._state import State
from jaxfa.exploratory._unrestricted import unrestricted
from jaxfa.exploratory._unrestricted_skew import as_factors, unrestricted_skew, without_skewness

# In standard units, a scale matrix with an eigenvalue below this is singular but for rounding.
_SINGULAR = 1e-12
_EXTREMES: WeakKeyDictionary[Found, tuple[State, State]] = WeakKeyDictionary()


def _obstacle(state: State) -> str | None:
    """Why there is no unrestricted model to compare with."""
    data, family, columns = state.source.dataset, state.family, state.source.columns
    if state.degrees_of_freedom <= 0:
        return "the model has no degrees of freedom left, so it fits any scale matrix"
    if len(family._error_scales()) > 1:
        return f"the {family.name} family has no form with an unrestricted scale matrix"
    if family._skewing and (family._skewing.penalized or "skewness" in state.options.fixed):
        return "the skewness is penalised or held"
    if state.source.n_rows < len(columns) + data.design.shape[1]:
        return f"an unrestricted scale matrix of {len(columns)} columns needs more rows"
    if len(columns) > WIDE and not (family._gram_suffices and data.complete):
        return f"the unrestricted model is fitted for at most {WIDE} columns"
    if len(apart := np.argwhere(~seen_together(data.patterns[0]))):
        return f"{listed(columns[apart[0]])} are never observed together"
    return None


def _normal_extremes(state: State) -> list[Found]:
    """For complete normal data both models have closed forms."""
    data, found = state.source.dataset, state.found
    residuals = data.values - found.model.mean
    if found.model.coefficients is not None:
        residuals = residuals - data.design[:, 1:] @ found.model.coefficients
    covariance = (residuals.T * data.weights) @ residuals / data.n_obs
    spread = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(spread, spread))
    values = np.maximum(values, np.finfo(float).tiny)
    constant = len(spread) * np.log(2 * np.pi * np.e) + 2 * np.log(spread).sum()
    full = replace(found.model, loadings=spread[:, None] * vectors * np.sqrt(values))
    full = replace(full, uniquenesses=np.zeros_like(spread))
    return [
        replace(found, loglik=-data.n_obs / 2 * constant),
        replace(found, loglik=-data.n_obs / 2 * (constant + np.log(values).sum()), model=full),
    ]


def _extreme(state: State, diagonal: bool, tick: Callable[[], None]) -> Found:
    data, model, rows = state.source.dataset, state.standard_model, state.problem().rows
    options = replace(state.options, floor=_SINGULAR / 2)
    if model.family._skewing is None:
        end = unrestricted(model, rows, options, diagonal, tick)
        loadings, variances, family = gram_root(end.point.scale).T, 0 * model.mean, end.point.family
    elif diagonal:
        end = without_skewness(model, rows, options, tick)
        loadings, variances, family = (
            model.loadings[:, :0],
            np.diag(end.point.scale),
            end.point.family,
        )
    else:
        end = unrestricted_skew(model, rows, options, tick)
        loadings, variances, family = as_factors(end.point)
    coefficients = end.point.coefficients
    slopes = None if model.coefficients is None else coefficients[1:]
    model = FactorModel(coefficients[0], loadings, variances, family, slopes)
    # As in the solver: nearly all the weight is on so few rows that the model passes through them.
    exact = min(len(variances) * (not diagonal) + len(coefficients) + 1, len(end.weights) / 3)
    few = end.weights.sum() ** 2 < exact * (end.weights**2).sum()
    return replace(
        state.found,
        model=data.units.restore(model),
        loglik=float(end.objective * data.n_obs + data.log_jacobian),
        converged=end.converged,
        collapsed=bool(few) and not family._spike,
    )


def extremes(state: State) -> tuple[State, State]:
    """The same family with no factors, and with as many as there are columns."""
    if state.found not in _EXTREMES:
        if state.family._gram_suffices and state.source.dataset.complete:
            founds = _normal_extremes(state)
        else:
            founds = []
            with one_blas_thread(), progress_bar(2, "models", None) as bar:
                for diagonal in (True, False):
                    founds.append(_extreme(state, diagonal, lambda: bar.update(0)))
                    bar.update()
        plain = replace(state, options=replace(state.options, penalize_uniquenesses=False))
        _EXTREMES[state.found] = replace(plain, found=founds[0]), replace(plain, found=founds[1])
    return _EXTREMES[state.found]


def _cost_of_penalty(state: State) -> float:
    """Roughly the log-likelihood that the penalty costs, from its pull on each log uniqueness.

    Near a maximum that is the pull squared, over twice the information. In a Heywood case the
    likelihood is linear in the uniqueness, and it is the pull itself.
    """
    if not state.options.penalize_uniquenesses:
        return 0.0
    psi, n = state.standard_model.uniquenesses, state.source.n_obs
    pull = n / 2 * ridges(state.source.dataset, state.family, [state.n_factors])[0, 0] / psi
    return float(np.minimum(pull, pull**2 / (n * (psi / state.residual_variances) ** 2)).sum())


def _tests(state: State) -> tuple[ChiSquareTest, ChiSquareTest, np.ndarray] | None:
    """The tests of the model and of no factors at all, and the unrestricted scale matrix."""
    warn_of(state.source.doubts_about_counts)
    obstacle = _obstacle(state)
    if obstacle is None:
        none, full = extremes(state)
        free, scale = scale_matrix(full.found.model), state.source.units.scale
        least = np.linalg.eigvalsh(free / np.outer(scale, scale))[0]
        if is_degenerate(state) or full.found.collapsed or least < _SINGULAR:
            obstacle = "the likelihood is unbounded, as when columns are dependent"
        elif not (full.found.converged and none.found.converged):
            obstacle = "the unrestricted model did not converge"
    if obstacle is not None:
        warn(f"The test and the fit indices are NaN: {obstacle}.", IdentificationWarning)
        return None
    if state.floored.any() or "skewness" in state.bounded:
        warn("An estimate is on a bound, so the chi-square is only a guide.", BoundaryWarning)
    # The chi-square has a variance of twice its degrees of freedom.
    if 2 * _cost_of_penalty(state) > np.sqrt(2 * state.degrees_of_freedom):
        warn(
            "The penalty holds up some uniquenesses, and so adds much to the chi-square. To judge "
            "the number of factors, test a fit without it.",
            BoundaryWarning,
        )
    p, skew = len(scale), state.family._skewing is not None
    gains = [max(2 * (full.found.loglik - other.found.loglik), 0) for other in (state, none)]
    own = chi_square_test(gains[0], state.degrees_of_freedom + skew * (p - state.n_factors))
    return own, chi_square_test(gains[1], p * (p - 1) // 2 + skew * p), free


def _factors(state: State, own: ChiSquareTest, baseline: ChiSquareTest) -> tuple[float, float]:
    return scaling_factors(state, *extremes(state), [own.df, baseline.df])


def lr_test(state: State, bartlett: bool | None) -> ChiSquareTest:
    optional_flag("bartlett", bartlett, "To compare two fits, use jaxfa.bootstrap_test.")
    if state.by_least_squares:
        raise ValueError(
            f"A likelihood ratio test needs estimator='ml', not {state.options.estimator!r}. "
            "fit_indices() has a test of this fit's residuals."
        )
    scaled = state.source.survey.is_complex
    correctable = state.family._gram_suffices and state.source.dataset.complete and not scaled
    if bartlett and not correctable:
        raise ValueError(
            "Bartlett's correction is for the normal family on complete data, "
            "without sampling weights or clusters."
        )
    if (tests := _tests(state)) is None:
        return ChiSquareTest(np.nan, max(state.degrees_of_freedom, 0), np.nan)
    if scaled:
        return chi_square_test(tests[0].statistic / _factors(state, *tests[:2])[0], tests[0].df)
    if not (correctable if bartlett is None else bartlett):
        return tests[0]
    source = state.source
    sizes = len(source.columns), state.n_factors, len(source.covariate_names)
    return chi_square_test(bartlett_share(source.n_obs, *sizes) * tests[0].statistic, tests[0].df)


def indices(state: State) -> pd.Series:
    if state.by_least_squares:
        return residual_indices(state)
    scaled = state.source.survey.is_complex
    if (tests := _tests(state)) is None:
        values = pd.Series(
            np.nan, ["chi_square", "df", "p_value", *TEST_INDICES, "srmr", *SCALED_INDICES * scaled]
        )
        values["df"] = max(state.degrees_of_freedom, 0)
        return values
    own, baseline, free = tests
    rest = fit_indices(own, baseline, state.source.n_obs, scale_matrix(state.found.model), free)
    if scaled:
        rest |= scaled_indices(own, baseline, state.source.n_obs, _factors(state, own, baseline))
    return pd.Series({"chi_square": own.statistic, "df": own.df, "p_value": own.p_value} | rest)

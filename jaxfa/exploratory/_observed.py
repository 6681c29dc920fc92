"""The data's own scale matrix, with no factors imposed, as a fit's family estimates it."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from jaxfa._data import seen_together
from jaxfa._messages import ConvergenceWarning, warn
from jaxfa._numerics import one_blas_thread
from jaxfa.core import WIDE
from jaxfa.exploratory._estimates import scale_matrix
from jaxfa.exploratory._fit_indices import extremes
from jaxfa.exploratory._found import Found
from jaxfa.exploratory._packing import single_problem
from jaxfa.exploratory._rows import diagnostics, read_rows
from jaxfa.exploratory._state import State
from jaxfa.exploratory._unrestricted import unrestricted
from jaxfa.families import Normal

_OF_SOUND_ROWS: WeakKeyDictionary[Found, tuple[np.ndarray, bool]] = WeakKeyDictionary()


def _of_complete_normal_rows(state: State) -> np.ndarray:
    data, model = state.source.dataset, state.found.model
    residuals = data.values - model.mean
    if model.coefficients is not None:
        residuals = residuals - data.design[:, 1:] @ model.coefficients
    return (residuals.T * data.weights) @ residuals / data.n_obs


def _of_sound_rows(state: State) -> tuple[np.ndarray, bool]:
    """Contaminated errors have no unrestricted form, but the rows without them are normal."""
    if state.found not in _OF_SOUND_ROWS:
        data, options = state.source.dataset, state.options
        table = diagnostics(read_rows(state, None, None, "residuals"))
        sound = 1 - table["outlier_probability"].to_numpy()[state.source.used]
        rows = single_problem(data.reweighted(data.weights * sound), 1, options.floor, True).rows
        with one_blas_thread():
            end = unrestricted(replace(state.standard_model, family=Normal()), rows, options, False)
        scale = end.point.scale * np.outer(data.units.scale, data.units.scale)
        _OF_SOUND_ROWS[state.found] = scale, end.converged
    return _OF_SOUND_ROWS[state.found]


def sample_matrix(state: State) -> np.ndarray | str:
    """In the data's units and given any covariates, or else why there is none."""
    source, p = state.source, len(state.source.columns)
    if source.matrix_n_obs is not None:
        return source.table.values
    if source.streamed_n_obs is not None:
        return "the fit was made from chunks, and did not keep the rows"
    data = source.dataset
    if state.by_least_squares:
        spread = state.moments.spread * data.units.scale
        return state.moments.correlations * np.outer(spread, spread)
    if state.family._gram_suffices and data.complete:
        return _of_complete_normal_rows(state)
    if source.n_rows < p + data.design.shape[1]:
        return f"an unrestricted scale matrix of {p} columns needs more rows"
    if p > WIDE:
        return f"the unrestricted model is fitted for at most {WIDE} columns"
    if len(state.family._error_scales()) > 1:
        matrix, converged = _of_sound_rows(state)
    else:
        full = extremes(state)[1].found
        if full.collapsed:
            return "the unrestricted likelihood is unbounded, as when columns are dependent"
        matrix, converged = scale_matrix(full.model), full.converged
    if not np.isfinite(matrix).all():
        return "the unrestricted model has no finite maximum"
    if not converged:
        warn("The estimates of the data's own correlations did not converge.", ConvergenceWarning)
    return np.where(seen_together(data.patterns[0]), matrix, np.nan)

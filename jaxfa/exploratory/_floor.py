"""What it means that a uniqueness is on its floor.

In a Heywood case the scale matrix stays regular without the floor, and a lower one would change
nothing. Otherwise the floor *binds*: it is much of what the other columns leave of a column's
variance. The likelihood is then unbounded if the data obey the model's relation exactly, and if
they only come close, its maximum is below the floor.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from jaxfa._messages import DegenerateWarning, Doubt, HeywoodWarning, counted, listed
from jaxfa._search import LEAST_FLOOR
from jaxfa.exploratory._patterns import coefficients_of
from jaxfa.exploratory._state import State

UNBOUNDED = "The likelihood is unbounded"
# The floor binds if it is this share of a column's variance given the others.
_BINDING = 0.1
# A loading whose square is within this factor of the floor is as good as zero.
_NEAR_FLOOR = 3.0
# A floor above this is the user's own restraint on the model, and binds without any collapse.
_USUAL_FLOOR = 1e-5
# A smaller residual, in standard units, is rounding: float32 storage leaves about 1e-7.
_EXACT = 1e-6
# So many evenly spaced rows are enough to refute a relation.
_ENOUGH_ROWS = 2000
# Chance often puts a uniqueness on its floor with fewer rows than this, or than so many a column.
_FEW_ROWS, _FEW_ROWS_A_COLUMN = 500, 10
# A column nearly repeats another if the model correlates them beyond this.
_REPEATS = 0.95
_CURE = "penalize_uniquenesses=True keeps every uniqueness positive"


def _exactly_fitted(state: State) -> np.ndarray:
    """Marks floored columns that those which span their factors, and the design, give exactly."""
    model, floored = state.standard_model, np.flatnonzero(state.floored)
    data = replace(state.source, streamed_n_obs=None).dataset
    _, triangle, order = qr(model.loadings[floored].T, mode="economic", pivoting=True)
    rank = np.count_nonzero(triangle.diagonal() ** 2 > _NEAR_FLOOR * state.options.floor)
    basis, exact = floored[order[:rank]], np.zeros_like(state.floored)
    spanned = ~np.isnan(data.values[:, basis]).any(axis=1)
    for column in floored[order[rank:]]:
        rows, own = np.flatnonzero(spanned & ~np.isnan(data.values[:, column])), [*basis, column]
        if not len(rows):
            continue
        rows = rows[:: max(1, len(rows) // _ENOUGH_ROWS)]
        values = (data.values[np.ix_(rows, own)] - data.units.centre[own]) / data.units.scale[own]
        design = data.units.standard_design(data.design[rows])
        table = np.c_[design, values]
        slopes = np.linalg.lstsq(model.loadings[basis].T, model.loadings[column])[0]
        if state.family._absorbs_wild_rows:  # Such tails can give up the rows that do not obey.
            misfit = np.abs((values - design @ coefficients_of(model)[:, own]) @ np.r_[slopes, -1])
            table = table[np.argsort(misfit)[: max(len(rows) // 2, 2 * table.shape[1])]]
        left = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1])[0]
        if np.sqrt(np.mean(left**2)) < _EXACT:
            exact[[column, *basis[slopes**2 > state.options.floor]]] = True
    return exact


def _heywood_cause(state: State) -> str:
    loadings, source = state.standard_model.loadings, state.source
    if state.options.floor > _USUAL_FLOOR:
        return f"This is the maximum for min_uniqueness={state.options.floor:g}, which was raised."
    spread = np.sqrt((loadings**2).sum(axis=1) + state.standard_model.uniquenesses)
    loadings, floored = loadings / spread[:, None], np.flatnonzero(state.floored)
    correlations = np.abs(loadings[floored] @ loadings.T)
    correlations[np.arange(len(floored)), floored] = 0
    if correlations.max() > _REPEATS:
        own, other = np.unravel_index(correlations.argmax(), correlations.shape)
        pair = listed(source.columns[np.r_[floored[own], other]])
        return (
            f"This is the maximum: {pair} nearly repeat "
            f"each other (correlation {correlations.max():.3f}), and take a factor for "
            "themselves. Consider dropping one."
        )
    cause = "a factor rests on too few columns, or the number of factors is wrong"
    if source.n_obs < max(_FEW_ROWS, _FEW_ROWS_A_COLUMN * len(source.columns)):
        rows = counted(source.n_obs, "row")
        return f"This is the maximum. With {rows} it may be chance; otherwise {cause}."
    return f"This is the maximum, but it suggests that {cause}."


def _least_squares_doubt(state: State) -> Doubt:
    floored = state.floored
    largest = (state.correlation_estimates[0] ** 2).sum(1)[floored].max()
    each, most = ("each of ", "up to ") if floored.sum() > 1 else ("", "")
    detail = (
        f"the uniqueness of {each}{listed(state.source.columns[floored])} is on its floor, and the "
        f"communality is {most}{largest:.3f} of the variance. A factor may rest on too few "
        f"columns, or their number be wrong. With estimator='ml', {_CURE}."
    )
    return Doubt(HeywoodWarning, "Heywood case", detail)


def floor_doubts(state: State) -> list[Doubt]:
    """At most one."""
    if not state.floored.any():
        return []
    if state.by_least_squares:
        return [_least_squares_doubt(state)]
    columns, floor = state.source.columns, state.options.floor
    binding = state.floored & (floor > _BINDING * state.residual_variances)
    if floor > _USUAL_FLOOR or not binding.any():
        each = "each of " if state.floored.sum() > 1 else ""
        detail = f"the uniqueness of {each}{listed(columns[state.floored])} is on its floor. "
        detail += _heywood_cause(state)
        if floor <= _USUAL_FLOOR and not state.options.penalize_uniquenesses:
            detail += f" In jaxfa.fit, {_CURE}." if state.source.streamed_n_obs else f" {_CURE}."
        return [Doubt(HeywoodWarning, "Heywood case", detail)]
    if (exact := _exactly_fitted(state)).any():
        detail = (
            f"only min_uniqueness stops the scale of {listed(columns[exact])} from collapsing. "
        )
        if state.family._absorbs_wild_rows:
            detail += (
                "Many tied values or dependent columns do this. Remove such a column, or hold the "
                "family's parameters with fixed=."
            )
        else:
            detail += "They are linearly dependent where they are observed together: remove one."
        return [Doubt(DegenerateWarning, UNBOUNDED, detail)]
    advice = (
        f"Pass min_uniqueness={LEAST_FLOOR:g} to let them fall."
        if floor > _NEAR_FLOOR * LEAST_FLOOR
        else "It can go no lower: drop some of these columns, which all but repeat others."
    )
    detail = (
        f"the factors leave less of {listed(columns[binding])} unexplained than min_uniqueness="
        f"{floor:g} allows, so the log-likelihood is short of its maximum. {advice}"
    )
    return [Doubt(HeywoodWarning, "The floor holds up some uniquenesses", detail)]

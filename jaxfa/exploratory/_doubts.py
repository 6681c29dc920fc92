"""Say when a result is doubtful."""

from collections.abc import Sequence

import numpy as np

from jaxfa._data import closed_on_ties, doubts_about_gaps, with_ordinal_advice
from jaxfa._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateWarning,
    Doubt,
    counted,
    listed,
    lone_maximum,
    warn_of_many,
)
from jaxfa.core import column_spread
from jaxfa.exploratory._floor import UNBOUNDED, floor_doubts
from jaxfa.exploratory._moments import correlation_doubts
from jaxfa.exploratory._rows import least_distance
from jaxfa.exploratory._state import State

# Wild values dominate a column if they multiply its standard deviation by this.
WILD = 10.0


def _convergence(state: State) -> list[Doubt]:
    found, doubts = state.found, []
    if not found.converged:
        if state.source.streamed_n_obs:
            advice = "Give more epochs, of chunks in random order that can be read again"
        elif found.n_steps >= state.options.max_iter:
            advice = "Raise max_iter" + (
                ", or use method='auto'" * (state.options.method != "auto")
            )
        else:
            advice = "No step could improve it" + (
                "; the likelihood may be degenerate" * (not state.by_least_squares)
            )
        detail = f"the best start stopped after {counted(found.n_steps, 'step')}. {advice}."
        doubts.append(Doubt(ConvergenceWarning, "Not converged", detail))
    else:
        doubts += lone_maximum(found.starts_at_best, found.n_starts)
    if found.n_failed:
        detail = f"{found.n_failed} of {found.n_starts} had no finite likelihood and were left out."
        doubts.append(Doubt(ConvergenceWarning, "Some starts failed", detail))
    return doubts


def _spikes(state: State) -> list[Doubt]:
    spike = 0 if state.source.streamed_n_obs else state.family._spike
    if spike and least_distance(state) < spike:
        detail = (
            "the mean has settled on one row, where the Laplace density is infinite. Do not "
            "compare this log-likelihood with others, and take errors from the bootstrap. The t "
            "and logistic families have no such spike."
        )
        return [Doubt(DegenerateWarning, UNBOUNDED, detail)]
    if state.found.collapsed:
        cure = "penalize_uniquenesses=True, " * (not state.options.penalize_uniquenesses)
        detail = (
            "every start put nearly all the weight on a few rows that the model fits exactly. This "
            f"happens to heavy-tailed families when columns are many for the rows. Use {cure}the "
            "normal family, or lighter tails with fixed=."
        )
        return [Doubt(DegenerateWarning, UNBOUNDED, detail)]
    if state.family._absorbs_wild_rows and not state.floored.any():
        sd = np.sqrt(state.residual_variances) * state.source.units.scale
        if cause := closed_on_ties(state.source, sd):
            return [Doubt(DegenerateWarning, UNBOUNDED, cause)]
    return []


def _bounds(state: State) -> list[Doubt]:
    doubts = []
    for name in state.bounded:
        value = getattr(state.family, name)
        if name == "skewness":
            detail = (
                f"the skewness grows without limit, and stopped at length "
                f"{np.linalg.norm(value):.0f}. Its direction is estimated. "
                "penalize_skewness=True gives a finite estimate."
            )
        else:
            detail = f"{name} is {value:.3g}. {state.family._on_bound_means(name)}"
        doubts.append(Doubt(BoundaryWarning, f"The estimate of {name} is on a bound", detail))
    return doubts


def _wild_values(state: State) -> list[Doubt]:
    if state.family._weighs_rows:
        return []
    wild = column_spread(state.found.model) > WILD * state.source.units.scale
    if not wild.any() or state.source.has_codes:  # Codes were named when the data were read.
        return []
    detail = (
        f"they make up nearly all the variance of {listed(state.source.columns[wild])}. If they "
        "are codes for missing values, replace them with NaN; if not, try family='t'."
    )
    return [Doubt(DataWarning, "A few wild values dominate the fit", detail)]


def _gaps(state: State) -> list[Doubt]:
    if (source := state.source).streamed_n_obs:  # One chunk does not show the pattern of them all.
        return []
    if state.by_least_squares:  # It has refused any pair of columns that the gaps keep apart.
        return correlation_doubts(source, state.moments)
    return doubts_about_gaps(source.dataset.patterns[0], source.columns, state.n_factors)


def is_degenerate(state: State) -> bool:
    return any(doubt.headline == UNBOUNDED for doubt in _spikes(state) + floor_doubts(state))


def _doubts(state: State) -> list[Doubt]:
    if state.found.collapsed:  # All else that is amiss follows from this.
        return _spikes(state)
    return (
        _gaps(state)
        + _convergence(state)
        + _spikes(state)
        + floor_doubts(state)
        + _bounds(state)
        + _wild_values(state)
    )


def doubts_about(state: State) -> list[Doubt]:
    doubts = _doubts(state)
    return with_ordinal_advice(doubts, state.source) if state.family._weighs_rows else doubts


def warn_about_many(states: Sequence[State], labels: Sequence[object], noun: str) -> None:
    warn_of_many([doubts_about(state) for state in states], labels, noun)

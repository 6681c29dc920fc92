"""Say when a mixture is doubtful."""

import numpy as np

from jaxfa._data import doubts_about_gaps
from jaxfa._messages import (
    BoundaryWarning,
    DataWarning,
    DegenerateWarning,
    Doubt,
    HeywoodWarning,
    IdentificationWarning,
    counted,
    listed,
    quoted,
)
from jaxfa._results import doubts_about_maximum
from jaxfa.mixture._state import MixtureState
from jaxfa.mixture._task import COLLAPSE, least_size

# Columns whose means are this many standard deviations from zero are far from centred.
_OFF_CENTRE = 30.0


def _in_components(state: MixtureState, marked: np.ndarray, tied: bool = False) -> str:
    """Names the columns that a (g, p) array marks."""
    columns = state.source.columns
    if tied or len(marked) == 1:
        return listed(columns[marked[0]])
    return "; ".join(
        f"{listed(columns[own], 4)} in component {quoted(name)}"
        for name, own in zip(state.names, marked, strict=True)
        if own.any()
    )


def _spurious(state: MixtureState) -> Doubt:
    solution, names = state.solution, state.names
    sizes = solution.proportions * state.source.n_obs
    if sizes.min() < (least := least_size(state.specification, state.min_size)):
        detail = (
            f"component {quoted(names[sizes.argmin()])} has {sizes.min():.3g} rows, and min_size "
            f"is {least:g}. Fit fewer components. If those rows are outliers, try family='t'."
        )
        if solution.collapse.max() < COLLAPSE:
            detail += " If they are a cluster, lower min_size."
    else:
        marked = solution.collapse >= min(COLLAPSE, solution.collapse.max())
        floored = np.flatnonzero(solution.floored[marked].any(axis=0))
        thin, columns = names[marked], state.source.columns[floored]
        where = f" in {listed(columns)}" if len(columns) else ""
        share = "" if state.specification.shared_uniquenesses else ", or share the uniquenesses"
        detail = (
            f"only min_uniqueness stops component {listed(thin)} from collapsing{where}, as when "
            "its rows are tied in some column, or columns repeat each other. Remove such columns"
            f"{share}. If the clusters are only very far apart, lower min_uniqueness."
        )
    return Doubt(DegenerateWarning, "Every start ended at a spurious maximum", detail)


def _heywood(state: MixtureState) -> list[Doubt]:
    if not (floored := state.solution.floored).any():
        return []
    where = _in_components(state, floored, state.specification.shared_uniquenesses)
    detail = (
        f"the uniqueness is on its floor for {where}. The maximum is a proper one, but a factor "
        "there is all but that column."
    )
    return [Doubt(HeywoodWarning, "Heywood case", detail)]


def _bounds(state: MixtureState) -> list[Doubt]:
    doubts = []
    for name in state.specification.family._domains:
        if not (bounded := [k for k, part in enumerate(state.parts) if name in part.bounded]):
            continue
        family, where = (
            state.parts[bounded[0]].family,
            f"in component {listed(state.names[bounded])}",
        )
        if name == "skewness":
            detail = (
                f"it grows without limit {where}. Its direction is estimated. "
                "penalize_skewness=True gives a finite estimate."
            )
        else:
            detail = f"it is {getattr(family, name):.3g} {where}."
            if len(bounded) == len(state.parts):
                detail += f" {family._on_bound_means(name)}"
        doubts.append(Doubt(BoundaryWarning, f"The estimate of {name} is on a bound", detail))
    return doubts


def _identification(state: MixtureState) -> list[Doubt]:
    source, own, unseen = state.source, state.specification, state.solution.unseen
    doubts = doubts_about_gaps(source.dataset.patterns[0], source.columns, own.n_factors)
    if own.is_saturated(len(source.columns)):
        detail = (
            f"{len(source.columns)} columns cannot identify {counted(own.n_factors, 'factor')}, so "
            "other loadings fit equally well. The clusters and the density are not affected."
        )
        doubts.append(Doubt(IdentificationWarning, "The model is saturated", detail))
    if unseen.any() and not own.common_factors:
        detail = f"{_in_components(state, unseen)}. The estimates there mean little."
        doubts.append(Doubt(IdentificationWarning, "A component hardly observes a column", detail))
    return doubts


def _offsets(state: MixtureState) -> list[Doubt]:
    far = np.abs(state.task.origin) > _OFF_CENTRE
    if not (state.specification.common_factors and far.any()):
        return []
    detail = (
        f"the means of {listed(state.source.columns[far])} are far from zero, and will take a "
        "factor for themselves. Centre the columns, unless that is meant."
    )
    return [Doubt(DataWarning, "Common factors have no intercept", detail)]


def doubts_about(state: MixtureState) -> list[Doubt]:
    if state.solution.collapsed:  # All else that is amiss follows from this.
        return [_spurious(state)]
    return (
        _offsets(state)
        + _identification(state)
        + doubts_about_maximum(state.solution, "")
        + _heywood(state)
        + _bounds(state)
    )


def rejections(state: MixtureState) -> list[str]:
    """For a summary. They cast no doubt on a result."""
    solution = state.solution
    if solution.collapsed or not len(solution.rejected):
        return []
    note = f"Rejected as spurious: {counted(len(solution.rejected), 'start')}"
    loglik, size, _ = solution.rejected[0]
    if loglik > solution.loglik:
        note += f", the highest at {loglik:.3f} with a component of {size:.3g} rows"
    return [f"{note}. See .rejected."]

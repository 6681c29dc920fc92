"""Say when a confirmatory fit is doubtful."""

import numpy as np

from jaxfa._data import closed_on_ties, with_ordinal_advice
from jaxfa._messages import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    DegenerateWarning,
    Doubt,
    HeywoodWarning,
    IdentificationWarning,
    counted,
    listed,
    lone_maximum,
)
from jaxfa.confirmatory._state import Solved, State
from jaxfa.confirmatory._uncertainty import derivatives_of
from jaxfa.rotation import quietly

# In working units, a variance below minus this is negative, and a scale matrix with an eigenvalue
# below it has collapsed.
_ROUNDING = 1e-9
# A working entry this large, in a climb that has not ended, is on its way to infinity.
_RUNAWAY = 10.0
# Wild values dominate a column if they multiply its standard deviation by this.
_WILD = 10.0
# A message names this many parameters.
_NAMED = 12


def _names(state: Solved, marked: np.ndarray) -> str:
    return listed((state.name_of(*place) for place in np.argwhere(marked)), _NAMED)


def collapse(state: State) -> str | None:
    """How the likelihood is unbounded here, if it is."""
    for point, at in zip(state.points, state.rows, strict=True):
        if np.linalg.eigvalsh(point.scale)[0] < _ROUNDING:
            return (
                "the fitted scale matrix is singular. Some columns are dependent, or a "
                "heavy-tailed family has put all its weight on a few rows, or on tied values."
            )
        if (spike := state.family._spike) and (
            at.measured.squared[at.measured.dim > 1] < spike
        ).any():
            return (
                "the centre has settled on one row, where the Laplace density is infinite. Do not "
                "compare this log-likelihood with others. The t family has no such spike."
            )
        if state.family._absorbs_wild_rows:
            sd = np.diag(np.linalg.inv(point.scale)) ** -0.5 * state.frame.units.scale
            if cause := closed_on_ties(state.observations.sample, sd):
                return cause
    return None


def _convergence(state: State) -> list[Doubt]:
    if state.converged:
        return lone_maximum(state.starts_at_best, state.n_starts)
    runaway = (np.abs(state.values) > _RUNAWAY) & ~state.specification.has("~1")
    if (runaway := runaway & (state.frame.parameter >= 0)).any():
        advice = f"The model may have no maximum: {_names(state, runaway)} keep growing"
        advice += "" if state.bounded else ". Try bounds='pos.var', or a simpler model"
    elif state.n_steps >= state.options.max_iter:
        advice = "Raise max_iter"
    else:
        advice = "No step could improve it; the model may be barely identified"
    detail = f"the best start stopped after {counted(state.n_steps, 'step')}. {advice}."
    return [Doubt(ConvergenceWarning, "Not converged", detail)]


def _identification(state: State) -> list[Doubt]:
    own = derivatives_of(state)
    if not (count := own.structure.flat.shape[1]):
        return []
    slopes = own.by_entry(standardized=False)[..., : len(own.numbers)]
    lost = own.structure.undetermined(slopes.reshape(-1, slopes.shape[-1])).reshape(
        slopes.shape[:2]
    )
    advice = "A factor needs a scale, and three indicators unless it is correlated with another"
    if not (lost & ~state.specification.has("~1")).any():
        advice = "A factor's mean needs an intercept that is fixed, as in x1 ~ 0*1"
    names = _names(state, lost & state.specification.shown)
    detail = f"the data do not determine {names}. Fix or tie {count} more of them. {advice}."
    return [Doubt(IdentificationWarning, "The model is not identified", detail)]


def improper(state: Solved) -> np.ndarray:
    """(G, T), marks the free variances that are negative, or on their bound."""
    model = state.specification
    return (
        model.is_variance & (model.parameter >= 0) & ((state.values < -_ROUNDING) | state.on_bound)
    )


def variance_doubts(state: Solved, cure: str) -> list[Doubt]:
    """`cure` is the advice for a negative one."""
    cause = "The model may be wrong, or the rows too few"
    if (marked := improper(state)).any():
        if state.on_bound.any():
            detail = f"{_names(state, marked)} would be negative. {cause}."
            return [Doubt(HeywoodWarning, "Heywood case, a variance on its bound of zero", detail)]
        detail = f"{_names(state, marked)}. {cause}. {cure}"
        return [Doubt(HeywoodWarning, "Heywood case, a negative variance", detail)]
    variables, doubts = state.specification.variables, []
    for label, at in zip(state.observations.labels, state.matrices, strict=True):
        values, vectors = np.linalg.eigh(at.covariances)
        if values[0] < -_ROUNDING:
            share, names = np.abs(vectors[:, 0]), np.array(variables.observed + variables.factors)
            where = "" if state.observations.names is None else f" in {label}"
            detail = (
                f"those of {listed(names[share > share.max() / 3])}{where} are not positive "
                "definite, as when a correlation exceeds 1. Such factors may be one and the same."
            )
            doubts.append(Doubt(HeywoodWarning, "The covariances are improper", detail))
    return doubts[:1]


def _tails(state: State) -> list[Doubt]:
    doubts = []
    for label, family in zip(state.observations.labels, state.families, strict=True):
        where = "" if state.observations.names is None else f" in {label}"
        for name, bound in family._on_bounds().items():
            if bound and name not in state.options.fixed:
                detail = (
                    f"{name} is {getattr(family, name):.3g}{where}. {family._on_bound_means(name)}"
                )
                doubts.append(
                    Doubt(BoundaryWarning, f"The estimate of {name} is on a bound", detail)
                )
    return doubts


def _wild_values(state: State) -> list[Doubt]:
    sample, groups = state.observations.sample, state.observations.groups
    if state.family._weighs_rows:
        return []
    pairs = zip(groups, state.extremes.sketches, strict=True)
    wild = np.sum([group.share * np.diag(point.scale) for group, point in pairs], axis=0) > _WILD**2
    if not wild.any() or sample.has_codes:  # Codes were named when the data were read.
        return []
    detail = (
        f"they make up nearly all the variance of {listed(sample.columns[wild])}. If they are "
        "codes for missing values, replace them with NaN; if not, try family='t'."
    )
    return [Doubt(DataWarning, "A few wild values dominate the fit", detail)]


@quietly
def doubts_about(state: State) -> list[Doubt]:
    if cause := collapse(state):  # All else that is amiss follows from this.
        doubts = [Doubt(DegenerateWarning, "The likelihood is unbounded", cause)]
        sample = state.observations.sample
        return with_ordinal_advice(doubts, sample) if state.family._weighs_rows else doubts
    # On the way to infinity the information vanishes too, and where a model is not identified
    # any of its equally good solutions may be improper.
    moving = _convergence(state)
    loose = _identification(state) if state.converged or state.degrees_of_freedom < 0 else []
    cure = "bounds='pos.var' holds it at zero."
    return moving + (loose or variance_doubts(state, cure)) + _tails(state) + _wild_values(state)

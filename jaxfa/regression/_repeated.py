"""Read the choice of a scale matrix for repeated measures."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxfa._data import (
    MATRIX_ROUNDING,
    Formula,
    Survey,
    as_ordered,
    check_complete,
    check_design_memory,
    check_finite,
    checked_weights,
    cluster_codes,
    columns_read,
    formula_design,
    layout_advice,
    max_factors,
    meant_as_numbers,
    parse_formula,
    read_design,
    read_frame,
    read_response,
    read_survey,
    read_table,
    read_variables,
    with_order,
)
from jaxfa._messages import counted, listed, one_of, quoted, saying_once, warn_of, whole_number
from jaxfa._numerics import on_host
from jaxfa.regression import _structures as structures
from jaxfa.regression._cost import check_function_memory
from jaxfa.regression._study import Study

_COVARIANCES = ("unstructured", "compound_symmetry", "ar1", "factor", "independent")
# A lag this close to a whole number of steps is one, apart from the rounding of the times.
_WHOLE = 1e-6
# If the median gap is more steps than this, too few are single to tell the correlation's sign.
_MOST_SIGNED_LAG = 2
_TOO_WIDE = "Use fewer categories or interactions; random='~ 1' gives each subject a level."
_WITHOUT_TIME = (
    " If a subject's rows have no order, as with pupils in a school, pass time=None with "
    "random='~ 1' or covariance='compound_symmetry'."
)


class Covariance(NamedTuple):
    """The arguments `covariance`, `covariance_start` and `n_factors` of `fit_repeated`."""

    form: Any
    start: Any
    n_factors: Any

    def beside(self, random: str | None) -> "Covariance":
        """The checked choice for the errors alone, given the formula of any random effects."""
        if not callable(self.form):
            one_of("covariance", self.form, _COVARIANCES)
            if self.start is not None:
                raise ValueError("covariance_start is only for a covariance that is a function.")
        if self.n_factors is not None and self.form != "factor":
            raise ValueError("n_factors is only for covariance='factor'.")
        if random is None:
            return self
        if self.form in ("compound_symmetry", "factor"):
            raise ValueError(
                f"Random effects cannot be told apart from covariance={self.form!r}. With them, "
                "leave it at its default, or choose 'ar1' or a function."
            )
        return self._replace(form="independent") if self.form == "unstructured" else self


def _numeric_times(names: pd.Index) -> np.ndarray:
    """Ordered labels count by their places, those that nobody has included."""
    if names.dtype.kind == "O" and as_ordered(names) is None and not _are_numbers(names):
        raise TypeError(
            f"This covariance needs the distances between times, but {quoted(names.name)} holds "
            f"labels (such as {quoted(names[0])}). Give numbers; or, for equal steps, list every "
            "label in order: column.astype(pandas.CategoricalDtype(labels, ordered=True))."
        )
    times = read_table(names.to_frame(), "data, the time,")
    warn_of(times.order_doubts("the time"))
    return times.values[:, 0]


def _are_numbers(names: pd.Index) -> bool:
    """Or spellings of numbers, or dates, which are refused with advice of their own."""
    if isinstance(names, pd.CategoricalIndex):
        return False
    return not isinstance(names[0], str) or meant_as_numbers(names.to_series())


def _user_function(function: Any, start: Any, times: np.ndarray) -> dict[str, Any]:
    if not isinstance(start, Mapping) or not start:
        raise TypeError(
            "A covariance function needs covariance_start, a mapping from the names of its "
            f"parameters to their starting values, not {start!r}."
        )
    check_function_memory(len(times))
    values = {name: np.asarray(value, float) for name, value in start.items()}
    with on_host():
        params = {name: jnp.asarray(value) for name, value in values.items()}
        matrix = np.asarray(function(params, jnp.asarray(times)))
    if matrix.shape != (len(times), len(times)):
        raise ValueError(
            f"The covariance function must return a square matrix over the {len(times)} distinct "
            f"times, but its shape is {matrix.shape}."
        )
    if np.abs(matrix - matrix.T).max() > MATRIX_ROUNDING * np.abs(matrix).max():
        raise ValueError("The covariance function returns a matrix that is not symmetric.")
    shapes = tuple((name, value.shape) for name, value in values.items())
    origin = np.concatenate([value.ravel() for value in values.values()])
    return {
        "structure": structures.UserFunction(function, shapes),
        "times": times,
        "origin": origin,
    }


def _autoregression(times: np.ndarray, occasions: np.ndarray, seen: np.ndarray) -> dict[str, Any]:
    """Its step is the least gap within a subject if that divides the others, or else the median."""
    gaps = np.diff(times[occasions], axis=1)[seen[:, 1:]]
    lags = gaps / gaps.min()
    whole = np.abs(lags - np.round(lags)).max() < _WHOLE
    signed = bool(whole and np.median(lags) < _MOST_SIGNED_LAG + _WHOLE)
    step = float(gaps.min() if signed else np.median(gaps))
    return {
        "structure": structures.Autoregressive(step, signed),
        "times": (times - times[0]) / step,
    }


def read_structure(
    choice: Covariance, names: pd.Index, occasions: np.ndarray, seen: np.ndarray
) -> dict[str, Any]:
    """The fields of a `Study` that describe its scale matrix."""
    covariance, start, n_factors = choice
    if callable(covariance):
        return _user_function(covariance, start, _numeric_times(names))
    size, structure = len(names), structures.Structure()
    if seen.shape[1] == 1 and covariance != "independent":
        raise ValueError(
            "Every subject has a single value, which says nothing about their correlation. Check "
            "the subject column, or use covariance='independent'."
        )
    if covariance == "ar1":
        return _autoregression(_numeric_times(names), occasions, seen)
    if covariance == "unstructured":
        structure = structures.Unstructured(size)
    elif covariance == "compound_symmetry":
        structure = structures.CompoundSymmetry(seen.shape[1])
    elif covariance == "factor":
        count = whole_number("n_factors", 1 if n_factors is None else n_factors, 1)
        if count > (most := max_factors(size)):
            raise ValueError(
                f"{size} times identify at most {counted(most, 'factor')}, not {count}."
            )
        structure = structures.FactorAnalytic(size, count)
    return {"structure": structure, "times": np.zeros(size)}


def _check_roles(frame: pd.DataFrame, roles: dict[str, Any]) -> None:
    for role, name in roles.items():
        if not pd.api.types.is_hashable(name):
            raise TypeError(f"{role} must be the name of a column, not a {type(name).__name__}.")
        if name not in frame.columns:
            raise ValueError(
                f"The {role} {quoted(name)} is not among the columns: {listed(frame)}."
                + (layout_advice(frame) or _WITHOUT_TIME * (role == "time"))
            )


def _with_time(
    frame: pd.DataFrame, roles: dict[str, Any], scale: Covariance
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """If a subject's rows are exchangeable and have no time, their order stands in for one."""
    time = roles["time"]
    absent = time is None or (isinstance(time, str) and time == "time" and time not in frame)
    if not absent or scale.form not in ("independent", "compound_symmetry"):
        return frame, roles
    _check_roles(frame, {"subject": roles["subject"]})
    name = "position"
    while name in frame:
        name += "_"
    places = frame.groupby(roles["subject"], observed=True, dropna=False).cumcount() + 1
    return frame.assign(**{name: places.to_numpy()}), roles | {"time": name}


def _places(rows: pd.DataFrame, subject: Any, time: Any, owner: np.ndarray) -> tuple[Any, ...]:
    """The names of the occasions; each subject's rows in time order, and their occasions."""
    occasion, names = pd.factorize(rows[time], sort=True)
    if (twice := pd.MultiIndex.from_arrays([owner, occasion]).duplicated()).any():
        row = int(twice.argmax())
        raise ValueError(
            f"Subject {quoted(rows[subject].iloc[row])} is seen twice at {time} = "
            f"{quoted(rows[time].iloc[row])}. Each subject may have one row for each time; if "
            "subjects are numbered within groups, give them distinct labels." + _WITHOUT_TIME
        )
    counts = np.bincount(owner)
    places = np.full((len(counts), counts.max()), -1)
    places[np.arange(counts.max()) < counts[:, None]] = np.lexsort([occasion, owner])
    return pd.Index(names, name=time), places, np.where(places < 0, 0, occasion[places])


def _groups(
    rows: pd.DataFrame, roles: dict[str, Any], owner: np.ndarray, first: np.ndarray
) -> tuple[np.ndarray, pd.Index | None]:
    """Each subject's group, and the groups' names. `first` is each subject's first row."""
    if "group" not in roles:
        return np.zeros(len(first), int), None
    group, labels = pd.factorize(rows[roles["group"]], sort=True)
    if (moved := group != group[first[owner]]).any():
        raise ValueError(
            f"Subject {quoted(rows[roles['subject']].iloc[int(moved.argmax())])} is in more than "
            f"one group of {quoted(roles['group'])}. A subject must keep to one."
        )
    return group[first], pd.Index(labels, name=roles["group"])


def _check_padding(rows: pd.DataFrame, subject: Any, owner: np.ndarray, n_columns: int) -> None:
    counts = np.bincount(owner)
    longest = rows[subject].iloc[int(counts[owner].argmax())]
    check_design_memory(
        len(counts) * int(counts.max()),
        n_columns,
        f"Every subject is padded to the {counts.max():,} rows of {quoted(longest)}. Thin the "
        "longest subjects' times, or use fewer subjects or terms.",
    )


def _for_each_subject(given: Any, frame: pd.DataFrame, subject: Any, what: str) -> pd.Series:
    """From a column or its name, from a mapping by subject, or in the subjects' order."""
    codes, subjects = pd.factorize(frame[subject])
    if np.isscalar(given):
        _check_roles(frame, {what: given})
        given = frame[given]
    own = pd.Series(given if isinstance(given, Mapping | pd.Series) else np.asarray(given))
    if isinstance(given, Mapping | pd.Series) and not own.index.equals(frame.index):
        if not (own.index.is_unique and subjects.isin(own.index).all()):
            raise ValueError(f"The index of {what} must name each subject once, or be the data's.")
        return own.reindex(subjects)
    if len(own) == len(frame):
        by_subject = own[codes >= 0].groupby(codes[codes >= 0])
        if len(varying := subjects[by_subject.nunique().to_numpy() > 1]):
            raise ValueError(f"{what} must not vary within a subject, as in {listed(varying)}.")
        own = by_subject.first()
    if len(own) != len(subjects):
        raise ValueError(f"{what} has {len(own)} values, for {counted(len(subjects), 'subject')}.")
    return own.set_axis(subjects)


@saying_once()
def read_study(
    data: Any,
    formula: Any,
    random: Any,
    roles: dict[str, Any],
    scale: Covariance,
    sample_weight: Any,
) -> tuple[Study, Formula]:
    """`roles` names the columns of subject, time and any group."""
    frame, (left, right) = read_frame(data), parse_formula(formula, "formula", "y ~ x")
    frame, roles = _with_time(frame, roles, scale)
    _check_roles(frame, roles)
    frame = with_order(frame, data, [roles["time"], *columns_read(left, frame)])
    response, subject = read_response(left, frame), roles["subject"]
    codes, subjects = pd.factorize(frame[subject])
    kept, weights = ~np.isnan(response.values[:, 0]), np.ones(len(subjects))
    if sample_weight is not None:
        given = _for_each_subject(sample_weight, frame, subject, "sample_weight")
        weights = checked_weights(
            read_table(given, "sample_weight", "weight", True), "the subjects"
        )
        kept &= (weights[codes] > 0) | (codes < 0)
    rows = frame[kept]
    labels = rows[list(dict.fromkeys(roles.values()))]
    check_complete(labels.isna().to_numpy(), labels, "the subjects, times or groups")
    check_finite(rows[[roles["time"]]])
    variables, effects = read_variables(right, rows), None
    design, recipe = read_design(right, variables, _TOO_WIDE)
    if random is not None:
        (side,) = parse_formula(random, "random", "~ x")
        effects = read_design(side, read_variables(side, rows), _TOO_WIDE)[0]
    random_values = np.zeros((len(rows), 0)) if effects is None else effects.values

    present, owner = np.unique(codes[kept], return_inverse=True)
    _check_padding(rows, subject, owner, 1 + len(design.columns) + random_values.shape[1])
    names, places, occasions = _places(rows, subject, roles["time"], owner)
    seen, (group, group_names) = places >= 0, _groups(rows, roles, owner, places[:, 0])
    study = Study(
        values=np.where(seen, response.values[kept, 0][places], np.nan),
        design=design.values[places] * seen[..., None],
        weights=weights[present],
        occasions=occasions,
        group=group,
        random=random_values[places] * seen[..., None],
        subjects=pd.Index(subjects, name=subject),
        used=np.isin(np.arange(len(subjects)), present),
        responses=response.columns,
        terms=design.columns,
        occasion_names=names,
        group_names=group_names,
        random_terms=None if effects is None else effects.columns,
        places=np.where(seen, np.flatnonzero(kept)[places], -1),
        **read_structure(scale, names, occasions, seen),
    )
    return study, formula_design(right, recipe, frame, variables)


def surveyed(
    study: Study, data: Any, subject: Any, weight_kind: str, cluster: Any
) -> tuple[Study, Survey]:
    """The study with the weights to fit with, and the design by which its subjects were drawn."""
    if cluster is not None:
        labels = _for_each_subject(cluster, read_frame(data), subject, "cluster")
        cluster = cluster_codes(labels).to_numpy()[study.used]
    everyone, names = np.ones(len(study.weights), bool), study.subjects[study.used]
    weights, survey = read_survey(study.weights, weight_kind, cluster, everyone, names)
    return replace(study, weights=np.asarray(weights)), survey

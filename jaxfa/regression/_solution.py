"""The maximum in the data's units, with its sampling distribution and any doubts about it."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxfa._data import SIMPLE, Survey
from jaxfa._inference import (
    BootstrapOptions,
    Derivatives,
    ObjectiveEstimator,
    Timeline,
    Uncertainty,
    check_kind,
    derivatives,
    uncertainty,
)
from jaxfa._messages import (
    BoundaryWarning,
    Doubt,
    HeywoodWarning,
    IdentificationWarning,
    listed,
    quoted,
)
from jaxfa._numerics import AnyArray
from jaxfa._results import declare, declare_all, doubts_about_maximum, fields_of
from jaxfa._search import Options
from jaxfa.families import Family
from jaxfa.regression import _structures as structures
from jaxfa.regression._restricted import restriction_constant, separated
from jaxfa.regression._search import Found, RegressionLikelihood, likelihood, search
from jaxfa.regression._structures import ZERO_VARIANCE, UserFunction, pair_labels
from jaxfa.regression._study import Study, check_study

_SPIKE = (
    "every start ended by passing exactly through some of the data. Tied values, dependent "
    "responses and too few subjects for the scale matrix do this. Choose a simpler model, or "
    "lighter tails with fixed=."
)
_LAPLACE_SPIKE = (
    "the fit passes exactly through some of the data, as when the mean settles on one "
    "subject, where the Laplace density is infinite. Do not compare this log-likelihood "
    "with others. The t and logistic families have no such spike."
)


@dataclass(eq=False)
class RegressionEstimator(ObjectiveEstimator):
    """It knows which estimates are held. The fit has warned of all but a doubtful curvature."""

    objective: RegressionLikelihood
    study: Study = field(kw_only=True)

    def timeline(self) -> Timeline:
        noun = "row" if self.study.places is None else "subject"
        return Timeline(self.study.used, self.study.subjects, noun=noun)

    @cached_property
    def derivatives(self) -> Derivatives:
        at, objective = derivatives(self.objective, self.params), self.objective
        return separated(at, objective.layout.n_coef) if objective.restricted else at

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The subjects share the gradient of any restriction evenly, so that theirs sum to zero."""
        blocks = super().row_gradients
        if not self.objective.restricted:
            return blocks()
        mean = sum(self.weights[rows] @ own for rows, own in blocks()) / self.weights.sum()
        return ((rows, own - mean) for rows, own in blocks())

    def status(self) -> np.ndarray:
        (position, family), layout = self.params, self.objective.layout
        bounds, marks = family._on_bounds(), [np.zeros(layout.n_coef, bool)]
        for own, entries in zip(*layout.split(position)[1:], strict=True):
            root = np.zeros((layout.n_random, layout.n_random))
            root[np.tril_indices(len(root))] = entries
            # If D is singular, all of its entries are on the bound.
            singular = (np.linalg.eigvalsh(root @ root.T) < ZERO_VARIANCE).any()
            marks += [layout.structure.on_bound(own), np.full(len(entries), singular)]
        marks.append(np.array([bounds[name] for name in family._domains], bool))
        status = np.where(np.concatenate(marks) & (not self.collapsed), "on bound", "")
        status[len(status) - len(bounds) :][self.objective.held] = "fixed"
        return status

    def doubts(self, kind: str, status: np.ndarray) -> list[Doubt]:
        return self.doubts_about_curvature(kind)


def _estimator(
    study: Study, objective: RegressionLikelihood, found: Found, options: Options, survey: Survey
) -> RegressionEstimator:
    params, outcome = (found.position, found.family), (found.converged, found.collapsed)
    return RegressionEstimator(objective, params, options, *outcome, survey, study=study)


def _coefficient_block(whole: RegressionEstimator) -> Uncertainty:
    """The uncertainty when only the coefficients are estimated."""
    at, size = whole.derivatives, whole.objective.layout.n_coef
    block = replace(whole)
    block.n_coordinates = size
    block.derivatives = Derivatives(
        at.gradient[:size], at.curvature[:size, :size], at.reported, at.slopes[:size]
    )
    spread = uncertainty(block, "observed")
    status = np.where(np.arange(len(at.reported)) < size, spread.status, "fixed")
    return replace(spread, kind="coefficient_block", status=status)


@dataclass(frozen=True, eq=False)
class Solution:
    """Everything that a fit reports.

    Attributes:
        estimates: The coefficients row by row, then the scale parameters, then the family's.
        spreads: The uncertainty of `estimates`, for the kinds of error that need no data.
        responses: None if the coefficients are a single series.
        study, options: What was fitted, and how. A stored fit may lack them.
        n_contrasts: For REML, the number of values less that of the coefficients.
    """

    found: Found
    structure: str
    n_obs: int | float
    n_params: int
    loglik: float
    estimates: np.ndarray
    spreads: dict[str, Uncertainty]
    terms: pd.Index
    responses: pd.Index | None
    scale_labels: pd.Index
    scale: pd.DataFrame | None
    random_scale: pd.DataFrame | None
    random_effects: pd.DataFrame | None
    subjects: pd.DataFrame
    doubts: tuple[Doubt, ...]
    study: Study | None = None
    options: Options | None = None
    survey: Survey = SIMPLE
    n_contrasts: float | None = None

    @property
    def reml(self) -> bool:
        return self.n_contrasts is not None

    def kept_study(self, purpose: str) -> Study:
        if self.study is None:
            raise ValueError(
                f"{purpose} need the data and the model, and this fit was stored without them: by "
                "jaxfa 0.1, or with a covariance function. Fit it again."
            )
        return self.study

    def estimator(self, purpose: str) -> RegressionEstimator:
        study, options = self.kept_study(purpose), self.options or Options()
        objective = likelihood(study, self.found.family, options, self.reml)
        return _estimator(study, objective, self.found, options, self.survey)

    def spread(self, kind: str, **bootstrap: Unpack[BootstrapOptions]) -> Uncertainty:
        check_kind(kind, bootstrap, ("coefficient_block",))
        if (kind := self.survey.kind(kind)) in self.spreads:
            return self.spreads[kind]
        return uncertainty(self.estimator(f"{kind.capitalize()} errors"), kind, **bootstrap)

    @property
    def n_coef(self) -> int:
        return len(self.terms) * (1 if self.responses is None else len(self.responses))

    def by_response(self, values: np.ndarray, index: pd.Index) -> Any:
        if self.responses is None:
            return pd.Series(values.ravel(), index, copy=True)
        return pd.DataFrame(values.reshape(len(index), -1), index, self.responses, copy=True)

    def parts(self, vector: np.ndarray) -> tuple[Any, pd.Series, dict[str, Any]]:
        """Label a vector that is in the order of `estimates`."""
        coef, scale, tails = np.split(vector, np.cumsum([self.n_coef, len(self.scale_labels)]))
        own = dict(zip(self.found.family._domains, tails.tolist(), strict=True))
        return (
            self.by_response(coef, self.terms),
            pd.Series(scale, self.scale_labels, copy=True),
            own,
        )


def _by_group(study: Study, labels: Any) -> pd.Index:
    if study.group_names is None:
        return pd.Index(labels)
    return pd.MultiIndex.from_product([study.group_names, labels])


def _stacked(study: Study, matrices: np.ndarray | None, labels: Any) -> pd.DataFrame | None:
    if matrices is None or labels is None:
        return None
    return pd.DataFrame(np.vstack(list(matrices)), _by_group(study, labels), labels)


def _by_subject(study: Study, columns: dict[Any, np.ndarray]) -> pd.DataFrame:
    """A row for each subject in the input, with NaN for those that were not used."""
    table = np.full((len(study.used), len(columns)), np.nan)
    table[study.used] = np.column_stack([x[: len(study.values)] for x in columns.values()])
    return pd.DataFrame(table, study.subjects, list(columns))


def _subjects(study: Study, columns: dict[str, np.ndarray], units: AnyArray) -> pd.DataFrame:
    observed = ~np.isnan(study.values)
    subjects = _by_subject(study, {"n_observed": observed.sum(1), **columns})
    subjects.loc[study.used, "loglik"] -= (observed * np.log(units)[study.occasions]).sum(1)
    return subjects


def _scale_labels(study: Study) -> pd.Index:
    occasions = [quoted(x) if isinstance(x, tuple) else x for x in study.occasion_names]
    names = study.structure.labels(occasions)
    if study.random_terms is not None:
        names += pair_labels("random", list(study.random_terms))
    return _by_group(study, names)


def _doubts(study: Study, found: Found, status: np.ndarray, labels: pd.Index) -> list[Doubt]:
    """`status` is that of the scale parameters, which have `labels`, and then the family's."""
    family, scales = found.family, status[: len(labels)]
    doubts = doubts_about_maximum(found, _LAPLACE_SPIKE if family._spike else _SPIKE)
    if found.collapsed or not found.converged:  # All else that is amiss follows from this.
        return doubts
    if len(zero := labels[scales == "on bound"]):
        if study.random_terms is None:
            doubts.append(Doubt(HeywoodWarning, "Heywood case", f"zero for {listed(zero)}."))
        else:
            detail = f"see {listed(zero)}. Fewer random effects may fit as well."
            doubts.append(Doubt(BoundaryWarning, "The random effects' scale is singular", detail))
    if len(unknown := labels[scales == "not identified"]):
        detail = f"other values of {listed(unknown)} fit equally well."
        doubts.append(Doubt(IdentificationWarning, "The scale matrix is not identified", detail))
    for name, mark in zip(family._domains, status[len(labels) :], strict=True):
        if mark == "on bound":
            detail = f"{name} is {getattr(family, name):.3g}. {family._on_bound_means(name)}"
            doubts.append(Doubt(BoundaryWarning, f"The estimate of {name} is on a bound", detail))
    return doubts


def solve(
    study: Study, survey: Survey, family: Family, options: Options, reml: bool, single: bool
) -> Solution:
    """Fit. The coefficients are to be labelled as a series if `single`."""
    check_study(study)
    objective = likelihood(study, family, options, reml)
    total = float(len(study.weights) if survey.sampling else study.weights.sum())
    found = search(objective, options)
    estimator = _estimator(study, objective, found, options, survey)
    observed, labels = uncertainty(estimator, "observed"), _scale_labels(study)
    columns, scales, random_scales, predicted, restriction = estimator.derivatives.description
    subjects, effects = _subjects(study, columns, objective.panel.grid.units), None
    if study.random_terms is not None:
        effects = _by_subject(study, dict(zip(study.random_terms, predicted.T, strict=True)))
    spreads = {"observed": observed, "coefficient_block": _coefficient_block(estimator)}
    if survey.is_complex:  # The default must outlive a study that cannot be stored.
        spreads["sandwich"] = uncertainty(estimator, "sandwich")
    loglik, n_contrasts = study.weights @ subjects["loglik"].to_numpy()[study.used], None
    if reml:
        loglik += restriction + restriction_constant(objective.panel, study.layout)
        n_contrasts = float(study.weights @ (~np.isnan(study.values)).sum(1) - study.layout.n_coef)
    return Solution(
        found=found,
        structure=study.structure.name,
        n_obs=int(total) if total.is_integer() else total,
        n_params=estimator.n_coordinates - len(options.fixed),
        loglik=float(loglik),
        estimates=estimator.derivatives.reported,
        spreads=spreads,
        terms=study.terms,
        responses=None if single else study.responses,
        scale_labels=labels,
        scale=_stacked(study, scales, study.occasion_names),
        random_scale=_stacked(study, random_scales, study.random_terms),
        random_effects=effects,
        subjects=subjects,
        doubts=tuple(_doubts(study, found, observed.status[study.layout.n_coef :], labels)),
        study=study,
        options=options,
        survey=survey,
        n_contrasts=n_contrasts,
    )


def _solution_parts(solution: Solution) -> dict[str, Any]:
    """A function of the user's may not even pickle, so a study that has one is left behind."""
    return fields_of(solution) | (
        {"study": None} if solution.structure == UserFunction.name else {}
    )


declare("regression.solution", Solution, _solution_parts)
declare_all("regression", found=Found, study=Study, independent=structures.Structure)
declare_all("regression", unstructured=structures.Unstructured, ar1=structures.Autoregressive)
declare_all("regression", compound=structures.CompoundSymmetry, factor=structures.FactorAnalytic)

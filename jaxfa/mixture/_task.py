"""One mixture on one data set: its padded likelihood, and the way to its parameters and back."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array

from jaxfa._data import Dataset
from jaxfa._numerics import program, take
from jaxfa._search import Options
from jaxfa.core import (
    WIDE,
    FactorModel,
    MixtureLikelihood,
    MixtureParams,
    MixtureProblem,
    default_floor,
    memberships,
    step_work,
)
from jaxfa.exploratory import pack, padded_shape
from jaxfa.families import Family
from jaxfa.mixture._specification import Specification

# A component is collapsing if sum_j floor_j (Sigma^-1)_jj, which counts the directions that only
# the floor keeps open, reaches this. Heywood cases stay far below it.
COLLAPSE = 0.1
# By default a component needs this many rows for each of the q + 1 that it can pass through.
_ROWS_A_POINT = 3
# Components and factors are padded to multiples of this, unless the job is long.
_MULTIPLE = 4
# The lanes by which a job's length is judged.
_USUAL_LANES = 24
# For fewer multiplications, an unoptimised program runs in less time than it saves compiling.
_QUICK_BELOW = 5e6


def least_size(specification: Specification, min_size: float | None) -> float:
    if specification.n_components == 1:
        return 0.0
    return _ROWS_A_POINT * (specification.n_factors + 1.0) if min_size is None else min_size


def resized(array: Any, *shape: int, fill: Any = 0.0) -> np.ndarray:
    """With each of its last axes cut or padded to these lengths."""
    lead = np.shape(array)[: np.ndim(array) - len(shape)]
    part: Any = (..., *map(slice, np.minimum(shape, np.shape(array)[len(lead) :])))
    result = np.full((*lead, *shape), fill)
    result[part] = np.asarray(array)[part]
    return result


@dataclass(frozen=True)
class Reading:
    """What parameters say of the rows, in standard units and without padding.

    Attributes:
        models: The components, as a batch.
        probabilities: (g, n).
        collapse: (g,), to be set against `COLLAPSE`.
    """

    proportions: np.ndarray
    models: FactorModel
    probabilities: np.ndarray
    log_densities: np.ndarray
    collapse: np.ndarray


@program()
def _read(likelihood: MixtureLikelihood, params: MixtureParams) -> tuple[Any, Array, Array, Array]:
    found = memberships(params, likelihood.problem)[0]
    return likelihood.report(params), found.probabilities, found.log_densities, found.thinness


@dataclass(frozen=True, eq=False)
class Task:
    """Its parameters are in standard units. Only the likelihood's own are padded.

    Attributes:
        known: (n,), each row's component if it has a label, and otherwise -1.
        min_size: As it was given.
    """

    data: Dataset
    known: np.ndarray
    specification: Specification
    options: Options
    min_size: float | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """Components, columns and factors."""
        own = self.specification
        return own.n_components, self.data.values.shape[1], own.n_factors

    @property
    def work(self) -> int:
        g, p, q = self.shape
        return g * step_work(len(self.known), p, q)

    @cached_property
    def floor(self) -> np.ndarray:
        """Isotropic uniquenesses are equal in the data's units, and have the least floor."""
        scale = self.data.units.scale
        shape = (scale.min() / scale) ** 2 if self.specification.isotropic else np.ones(len(scale))
        return self.options.floor * shape

    @property
    def origin(self) -> np.ndarray:
        return -self.data.units.centre / self.data.units.scale

    @property
    def has_one_loading_matrix(self) -> bool:
        own = self.specification
        return own.common_factors or (own.shared_loadings and own.n_components > 1)

    def family_with(self, values: dict[str, Any]) -> Family:
        """With a leading axis, and with its held parameters at their values."""
        own, (g, _, q), shaped = self.specification, self.shape, {}
        for name, value in (own.family._values() | values).items():
            held = np.asarray(self.options.fixed.get(name, value), float)
            each = np.broadcast_to(held, (g, q) if name == "skewness" else g)
            shaped[name] = each[: 1 if name in own.shared_tails else g]
        return own.family._with(shaped)

    def _resized(self, params: MixtureParams, g: int, p: int, q: int) -> MixtureParams:
        own, values = self.specification, {}
        for name, value in params.family._values().items():
            count = 1 if name in own.shared_tails else g
            values[name] = resized(value, g, q) if value.ndim > 1 else np.resize(value, count)
        return MixtureParams(
            resized(params.logits, g),
            resized(params.locations, g, q if own.common_factors else p),
            resized(params.loadings, 1 if self.has_one_loading_matrix else g, p, q),
            resized(params.uniquenesses, g, p, fill=1.0),
            params.family._with(values),
            None if params.roots is None else resized(params.roots, g, q, q),
        )

    @cached_property
    def _padded_shape(self) -> tuple[int, int | None, int]:
        g, _, q = self.shape
        columns, width = padded_shape([self.data], q, g * _USUAL_LANES, False)
        if columns is None:
            return g, None, q
        return g + -g % _MULTIPLE, columns, min(width, q + -q % _MULTIPLE)

    def padded(self, params: MixtureParams) -> MixtureParams:
        count, columns, width = self._padded_shape
        return self._resized(params, count, columns or self.shape[1], width)

    def unpadded(self, params: MixtureParams) -> MixtureParams:
        return self._resized(params, *self.shape)

    def unpadded_report(self, report: tuple[Any, FactorModel]) -> tuple[np.ndarray, FactorModel]:
        """It may have a further leading axis."""
        (proportions, models), (g, p, q) = report, self.shape
        values = {
            name: resized(value, g, q) if name == "skewness" else resized(value, g)
            for name, value in models.family._values().items()
        }
        mean, psi = resized(models.mean, g, p), resized(models.uniquenesses, g, p)
        loadings = resized(models.loadings, g, p, q)
        return resized(proportions, g), FactorModel(
            mean, loadings, psi, models.family._with(values)
        )

    @cached_property
    def likelihood(self) -> MixtureLikelihood:
        own, floor, (g, p, q) = self.specification, self.options.floor, self.shape
        packed = take(pack([self.data], 1, floor, False, self._padded_shape[1]), 0)
        n, columns = packed.rows.values.shape
        # A floor that was raised is a restraint on the model, and binds without any collapse.
        usual = min(1, default_floor(np.dtype(float)) / floor)
        problem = MixtureProblem(
            packed.rows,
            resized(self.floor, columns, fill=1.0),
            packed.n_obs,
            np.int32(q),
            np.int32(g),
            resized(self.known, n, fill=np.int32(-1)),
            np.bool_(own.shared_uniquenesses or g == 1),
            np.bool_(own.isotropic),
            resized(self.origin, columns),
            np.float64(least_size(own, self.min_size)),
            resized(usual * self.floor / COLLAPSE, columns),
        )
        one = np.ones((1, 1, 1))
        roots = one if own.common_factors else None
        blank = self.padded(
            MixtureParams(one[0, 0], one[0], one, one[0], self.family_with({}), roots)
        )
        by_scatter = (
            p <= WIDE
            and own.family._skewing is None
            and not own.common_factors
            and (own.shared_uniquenesses or not self.has_one_loading_matrix)
        )
        floored, settings = (
            np.zeros(blank.uniquenesses.shape, bool),
            self.options.settings(own.family),
        )
        return MixtureLikelihood(problem, blank, floored, by_scatter, settings)

    @cached_property
    def case(self) -> np.ndarray:
        return resized(self.data.weights, len(self.likelihood.problem.known))

    def read(self, params: MixtureParams) -> Reading:
        """Of padded parameters."""
        function = _read.quick if self.work < _QUICK_BELOW else _read
        # How the model is climbed makes no difference here, and so needs no program of its own.
        report, tau, densities, thinness = function(
            replace(self.likelihood, by_scatter=True), params
        )
        g, n = self.shape[0], len(self.known)
        return Reading(
            *self.unpadded_report(report), tau[:g, :n], densities[:n], COLLAPSE * thinness[:g]
        )

    def on_rows(self, rows: np.ndarray, weights: np.ndarray) -> "Task":
        """The same model in the same units, on some of the rows."""
        data = Dataset(self.data.values[rows], self.data.design[rows], weights, self.data.units)
        return replace(self, data=data, known=self.known[rows])

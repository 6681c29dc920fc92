"""What `uncertainty` asks of a fitted model, and the inverse of its information."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxfa._data import SIMPLE, Survey
from jaxfa._messages import Doubt, InformationWarning
from jaxfa._search import Options

# Beyond this many parameters the Hessian, its eigenvectors and the covariance pass 2 GB.
MAX_PARAMETERS = 6000
# An eigenvalue counts as zero below this, plus a multiple of the gradient that is left, which
# bends a flat ridge by about its own size.
_FLAT, _BEND, _MOST_BEND = 1e-10, 10.0, 1e-4
# An estimate is undetermined if this share of its gradient lies along flat directions.
_EXPOSED = 1e-3


@dataclass(frozen=True)
class Information:
    """The inverse of a Hessian on the directions in which it is positive.

    Attributes:
        root: (d, k), with root root' that inverse.
        flat: (d, d - k), orthonormal directions in which the likelihood does not fall.
        saddle: Whether it clearly rises in one of them.
    """

    root: np.ndarray
    flat: np.ndarray
    saddle: bool

    def undetermined(self, jacobian: np.ndarray) -> np.ndarray:
        exposed = np.linalg.norm(jacobian @ self.flat, axis=1)
        return ~(exposed <= _EXPOSED * np.linalg.norm(jacobian, axis=1))


def invert(gradient: np.ndarray, curvature: np.ndarray) -> Information:
    if not np.isfinite(curvature).all():
        return Information(np.zeros((len(gradient), 0)), np.eye(len(gradient)), saddle=False)
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
    # Only the gradient that a unit of curvature would leave counts: a steep wall bends nothing.
    left = np.linalg.norm(gradient @ vectors / np.maximum(np.abs(values), 1))
    least = _FLAT + np.finfo(float).eps * values[-1] + min(_BEND * left, _MOST_BEND)
    firm = values > least
    root = vectors[:, firm] / np.sqrt(values[firm])
    return Information(root, vectors[:, ~firm], saddle=bool(values[0] < -_BEND * least))


def resampled(weights: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Draws of the rows with replacement. They are new weights, so no values are copied."""
    total, rows = float(weights.sum()), np.flatnonzero(weights)
    draws, plain = max(1, round(total)), (weights[rows] == 1).all()
    while True:
        if plain:  # Ten times quicker than a multinomial draw.
            counts = np.bincount(rows[rng.integers(draws, size=draws)], minlength=len(weights))
        else:
            counts = rng.multinomial(draws, weights / total)
        yield counts * (total / draws)


def resampled_within(
    weights: np.ndarray, groups: Sequence[np.ndarray], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The same within each group, whose rows have these positions."""
    order = np.argsort(np.concatenate(groups))
    draws = zip(*(resampled(weights[own], rng) for own in groups), strict=True)
    return (np.concatenate(parts)[order] for parts in draws)


def resampled_units(
    weights: np.ndarray, survey: Survey, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Draws of whole clusters, or of rows, with equal chances. Each brings its weights along."""
    rows = np.flatnonzero(weights)
    units = survey.units(len(weights))[rows]
    for counts in resampled(1.0 * (np.bincount(units) > 0), rng):
        drawn = np.zeros(len(weights))
        drawn[rows] = weights[rows] * counts[units]
        yield drawn


class Timeline(NamedTuple):
    """The rows of the input, in their order.

    Attributes:
        used: Marks those that the estimator has.
        labels: Their index.
        groups: The number of each one's group.
        noun: What one is called in messages.
    """

    used: np.ndarray
    labels: pd.Index | None = None
    groups: np.ndarray | None = None
    noun: str = "row"


class Curvature(ABC):
    """The derivatives of a likelihood at its maximum, in d coordinates of the model's choice.

    Attributes:
        weights: (n,), those of the rows.
        survey: How the rows were drawn.
        n_coordinates: d.
    """

    weights: np.ndarray
    n_coordinates: int
    survey = SIMPLE

    @abstractmethod
    def information(self) -> Information:
        """Of the Hessian of minus the log-likelihood, for each unit of weight."""

    @abstractmethod
    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A few at a time, the positions of rows and the gradients of their log densities."""

    def filling(self) -> np.ndarray | None:
        """The sandwich's B, if the model has it without those gradients."""
        return None


class Estimator(Curvature):
    """A model at its maximum, with k estimates.

    Attributes:
        options: Those of the fit.
        resample: How the bootstrap draws its replicates, unless it is told.
        resamples: The ways that it can be told.
    """

    options: Options
    converged: bool
    collapsed: bool
    resample = "rows"
    resamples: tuple[str, ...] = ("rows", "blocks")
    #: Why estimates are marked by `unidentified`.
    saturated = Doubt(
        InformationWarning, "Some estimates are not identified", "their errors are NaN."
    )

    @abstractmethod
    def status(self) -> np.ndarray:
        """(k,): "fixed" or "on bound" for an estimate that does not vary, and otherwise ""."""

    @abstractmethod
    def unidentified(self) -> np.ndarray:
        """(k,), marks the estimates that no kind of error can be given for."""

    @abstractmethod
    def jacobian(self) -> np.ndarray:
        """(k, d), the derivatives of the estimates."""

    @abstractmethod
    def batch_size(self, resample: str) -> int:
        """How many replicates may be in memory together."""

    @abstractmethod
    def refit(
        self, batch: list[Any], options: Options, tick: Callable[[], None]
    ) -> tuple[list[float], np.ndarray]:
        """Each replicate's log-likelihood, and a row of estimates for each that is sound."""

    def replicates(self, resample: str, rng: np.random.Generator) -> Iterator[Any]:
        """Data sets without end, in the form that `refit` takes. Blocks are drawn elsewhere."""
        if self.survey.is_complex:
            return map(self.reweighted, resampled_units(self.weights, self.survey, rng))
        return map(self.reweighted, resampled(self.weights, rng))

    def reweighted(self, weights: np.ndarray) -> Any:
        """The rows with these weights, in the form that `refit` takes: by default, the weights."""
        return weights

    def timeline(self) -> Timeline:
        """For the block bootstrap. By default no row was left out."""
        return Timeline(np.ones(len(self.weights), bool))

    def kind(self, given: str) -> str:
        """The kind of standard error that is meant."""
        return self.survey.kind(given)

    def doubts_about_counts(self) -> list[Doubt]:
        return self.survey.doubts(self.weights)

    def doubts(self, kind: str, status: np.ndarray) -> list[Doubt]:
        """About errors from the information, in which the estimates have this status."""
        details = ["the fit did not converge."] * (not self.converged)
        if self.collapsed:
            details.append("the likelihood is unbounded here, so its curvature means little.")
        return [Doubt(InformationWarning, "The errors are unreliable", text) for text in details]

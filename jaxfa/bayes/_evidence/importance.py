"""Importance sampling with the rotation removed: m = E[likelihood x prior / g] under a proposal g.

A mixture of t densities is fitted to the draws, and then again with a weighted pilot sample beside
them. The estimate uses fresh points only, so it is unbiased whatever the draws. Rival modes
share out the space, each with a chart and a proposal of its own, and their masses are summed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from scipy.special import gammaln, softmax

from jaxfa._messages import check_memory, whole_number
from jaxfa._numerics import program
from jaxfa.bayes._coordinates import Chart, chart_for, n_coordinates
from jaxfa.bayes._diagnostics import warn_of_model
from jaxfa.bayes._draws import block_for, flattened, in_blocks
from jaxfa.bayes._evidence.estimate import (
    MIN_EFFECTIVE_TERMS,
    Average,
    Evidence,
    EvidenceWarning,
    effective_size,
    independent_average,
    summed,
)
from jaxfa.bayes._gibbs.turning import log_mean_prior
from jaxfa.bayes._modes import Modes, nearest_of
from jaxfa.bayes._targets import Draw, Target

# Tails heavier than a posterior's keep the weights bounded. In d dimensions a t with far fewer
# than d degrees of freedom wastes most of its points at the wrong radius, so they grow with d.
_LEAST_DF = 8
# The defensive component covers what the others miss, at the cost of its share of the points.
_WIDE_SHARE, _WIDE_DF, _WIDE_STRETCH = 0.1, 4.0, 1.25
# More components than this no longer raise the effective sample size.
_MOST_COMPONENTS = 4
# A component is added only if each has this many points for each entry of its scale matrix.
_POINTS_PER_ENTRY = 3
# The proposal need only be near the posterior: stopping EM early costs efficiency, not accuracy.
_EM_STEPS = 12


@dataclass(frozen=True, eq=False)
class Component:
    """A t density with scale matrix `root @ root.T`, and its share of a mixture."""

    share: float
    centre: np.ndarray
    root: np.ndarray
    df: float

    @cached_property
    def _whitener(self) -> np.ndarray:
        return np.linalg.inv(self.root).T

    def squared_distances(self, points: np.ndarray) -> np.ndarray:
        white = (points - self.centre) @ self._whitener
        return np.einsum("ij,ij->i", white, white)

    def log_mass(self, squared: np.ndarray) -> np.ndarray:
        """The log of share times density, at these squared distances."""
        size, df = len(self.centre), self.df
        constant = gammaln((df + size) / 2) - gammaln(df / 2) - size * np.log(df * np.pi) / 2
        constant += np.log(self.share) - np.log(self.root.diagonal()).sum()
        return constant - (df + size) * np.log1p(squared / df) / 2

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return self.centre + normal * np.sqrt(self.df / rng.chisquare(self.df, (count, 1)))


@dataclass(frozen=True, eq=False)
class Mixture:
    components: list[Component]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        masses = [part.log_mass(part.squared_distances(points)) for part in self.components]
        return np.logaddexp.reduce(masses)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        counts = rng.multinomial(count, [part.share for part in self.components])
        pairs = zip(self.components, counts, strict=True)
        return np.concatenate([part.sample(rng, own) for part, own in pairs])


def _component(
    points: np.ndarray, weights: np.ndarray, precisions: np.ndarray, df: float, whole: np.ndarray
) -> Component:
    """The M-step, shrunk by one effective point towards `whole`, so that it cannot collapse."""
    share, pull = weights.sum(), weights * precisions
    centre = pull @ points / pull.sum()
    deviations = (points - centre) * np.sqrt(pull / pull.sum())[:, None]
    count = share**2 / (weights**2).sum()
    scale = (count * (deviations.T @ deviations) + whole) / (count + 1)
    return Component(float(share), centre, np.linalg.cholesky(scale), df)


def fit_mixture(points: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> Mixture:
    """EM from a random partition. Shifting or rescaling a coordinate does the same to the fit."""
    size, weights = points.shape[1], weights / weights.sum()
    df, effective = float(max(_LEAST_DF, size)), 1 / (weights**2).sum()
    variances = np.diag(weights @ (points - weights @ points) ** 2)
    overall = _component(points, weights, np.ones(len(points)), df, variances)
    whole = overall.root @ overall.root.T

    affordable = effective // (_POINTS_PER_ENTRY * size * (size + 1) / 2)
    count = int(np.clip(affordable, 1, _MOST_COMPONENTS))
    parts = [overall]
    if count > 1:
        parts = [replace(overall, centre=seed) for seed in rng.choice(points, count, p=weights)]
        for _ in range(_EM_STEPS):
            squared = np.array([part.squared_distances(points) for part in parts])
            masses = [part.log_mass(own) for part, own in zip(parts, squared, strict=True)]
            members = weights * softmax(np.array(masses), axis=0)
            parts = [
                _component(points, member, (df + size) / (df + own), df, whole)
                for member, own in zip(members, squared, strict=True)
                if member.sum() * effective > 1
            ]
    total = sum(part.share for part in parts) / (1 - _WIDE_SHARE)
    wide = Component(_WIDE_SHARE, overall.centre, _WIDE_STRETCH * overall.root, _WIDE_DF)
    return Mixture([*(replace(part, share=part.share / total) for part in parts), wide])


# It gives a standard error near 0.01 when half of the points are effective.
DEFAULT_SAMPLES = 16384
# A batch at least that large is repeated, up to so many points, while the error is above this.
_MOST_SAMPLES, _ENOUGH_ERROR = 4 * DEFAULT_SAMPLES, 0.02
# The points made at a time, which are also the size of the pilot sample.
_ROUND = 4096
# Draws beyond this many, or this many for each parameter, no longer improve the proposal.
_ENOUGH_DRAWS, _ENOUGH_PER_PARAMETER = 4096, 100
# Fewer draws for each parameter leave the proposal's scale matrix nearly singular.
_LEAST_PER_PARAMETER = 2
# Averaging the log weights holds this many copies of them, and so does fitting of the points.
_COPIES = 5
# A tilted prior is averaged over so many rotations of each point, which adds little variance.
_TURNS = 32


def check_importance(target: Target, n_draws: int, n_samples: int) -> None:
    """Refuse what cannot work, from its sizes alone. `n_draws` counts those of all the chains."""
    size = n_coordinates(target)
    if n_draws < _LEAST_PER_PARAMETER * size:
        raise ValueError(
            f"Importance sampling over {size} parameters needs at least "
            f"{_LEAST_PER_PARAMETER * size} draws, and many more to work well, but there are "
            f"{n_draws}. Draw more, or use jaxfa.bayes.predictive_comparison."
        )
    check_memory(_COPIES * n_samples, f"{n_samples} importance samples", "Lower n_samples.")
    check_memory(
        _COPIES * (n_draws + _ROUND) * size,
        f"A proposal fitted to {n_draws} draws of {size} parameters",
        "Lower n_draws, or use jaxfa.bayes.predictive_comparison.",
    )


@program()
def _evaluated(target: Target, chart: Chart, points: Any, normals: Any) -> tuple[Any, Draw]:
    def at(point: Any, normals: Any) -> tuple[Any, Draw]:
        params, volume = chart.draw(target, point)
        if not target.tilted:
            return chart.log_density(target, point), params
        prior = log_mean_prior(target, params, normals)
        return target.log_likelihood(params) + prior + volume, params

    return jax.vmap(at)(points, normals)


def _weighted_points(
    density: Callable[..., Any], proposal: Mixture, rng: np.random.Generator, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Points and their log weights, a round at a time."""
    for first in range(0, count, _ROUND):
        points = proposal.sample(rng, min(_ROUND, count - first))
        logs = density(points) - proposal.log_density(points)
        if not first and not np.isfinite(logs).any():
            raise ValueError("The posterior density is zero or undefined all around the draws.")
        # Far in the proposal's tails a parameter can overflow. The posterior has no mass there.
        yield points, np.where(np.isfinite(logs), logs, -np.inf)


def _mass(
    density: Callable[..., Any],
    points: np.ndarray,
    rng: np.random.Generator,
    n_samples: int,
    n_batches: int,
) -> Average:
    """Each batch's proposal learns from the points before it, and every batch counts."""
    total, size = points.shape
    if not np.ptp(points, axis=0).all():
        raise ValueError("Some parameter is the same in every draw: the chains have not moved.")
    points = points[:: max(1, total // max(_ENOUGH_DRAWS, _ENOUGH_PER_PARAMETER * size))]
    first = fit_mixture(points, np.ones(len(points)), rng)
    seen, terms = [*_weighted_points(density, first, rng, _ROUND)], []
    for _ in range(n_batches):
        pilot, logs = map(np.concatenate, zip(*seen, strict=True))
        weights = np.r_[np.ones(len(points)), effective_size(logs) * softmax(logs)]
        proposal = fit_mixture(np.r_[points, pilot], weights, rng)
        for fresh, own in _weighted_points(density, proposal, rng, n_samples):
            terms.append(own)
            if n_batches > 1:
                seen.append((fresh, own))
        if (average := independent_average(np.concatenate(terms))).se < _ENOUGH_ERROR:
            break
    return average


def mode_masses(
    target: Target, modes: list[Draw], rng: np.random.Generator, n_samples: int, n_batches: int = 1
) -> list[Average]:
    """The integral of likelihood times prior over all that is nearest to each mode's draws."""
    nearest = nearest_of(target, modes)

    def mass(index: int, draws: Draw) -> Average:
        chart = chart_for(target, draws)

        def own_density(points: np.ndarray) -> np.ndarray:
            shape = len(points), _TURNS * target.tilted, target.n_factors, target.n_factors
            logs, at = _evaluated(target, chart, points, rng.standard_normal(shape))
            return np.where(nearest(at) == index, logs, -np.inf)

        density = partial(in_blocks, own_density, length=block_for(target))
        return _mass(density, chart.points(target, draws), rng, n_samples, n_batches)

    return [mass(index, draws) for index, draws in enumerate(modes)]


def importance(
    target: Target, modes: Modes, rng: np.random.Generator, n_samples: int = DEFAULT_SAMPLES
) -> Evidence:
    n_samples, each = whole_number("n_samples", n_samples, 2), [flattened(x) for _, x in modes]
    n_batches = max(1, _MOST_SAMPLES // n_samples) if n_samples >= DEFAULT_SAMPLES else 1
    check_importance(target, sum(len(draws["loadings"]) for draws in each), n_samples)
    value, error, ess = summed(mode_masses(target, each, rng, n_samples, n_batches))
    if ess < MIN_EFFECTIVE_TERMS:
        warn_of_model(
            f"With n_factors={target.n_factors}, only {ess:.0f} of the {n_samples * n_batches} "
            "importance samples are effective, so the evidence is probably too low, by more than "
            "its standard error. Run longer chains, raise n_samples, or use "
            "jaxfa.bayes.predictive_comparison.",
            EvidenceWarning,
        )
    return Evidence(value, error, ess, "importance")

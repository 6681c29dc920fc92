"""What the engine needs for the errors of a confirmatory model: its derivatives and its refits."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from jaxfa._inference import Curvature, Estimator, Information, Timeline, invert, resampled_within
from jaxfa._messages import Doubt, InformationWarning, counted
from jaxfa._numerics import stacked, unstacked
from jaxfa._search import Maximum, Options, maximize
from jaxfa.confirmatory._derivatives import Moves, RowsAt, bending, moves_of
from jaxfa.confirmatory._observations import Group, Observations
from jaxfa.confirmatory._packing import Packer
from jaxfa.confirmatory._search import WARM, settled
from jaxfa.confirmatory._state import State
from jaxfa.families import Family, Normal
from jaxfa.rotation import COMPLEX_STEP, in_batches, quietly

# A standardised estimate that moves by less than this, for a unit of the parameters, is constant.
_CONSTANT = 1e-11
# The most numbers in a batch of replicates' weights.
_WEIGHTS_AT_ONCE = 1 << 21


class Part(NamedTuple):
    """One group's share of a likelihood.

    Attributes:
        chain: The derivatives of its moves, then of its family's parameters, in the coordinates.
    """

    group: Group
    at: RowsAt
    moves: Moves
    chain: np.ndarray

    def pulled(self, square: np.ndarray) -> np.ndarray:
        chain = self.chain[: len(square)]
        return self.group.share * (chain.T @ square @ chain)


def free_tails(family: Family, options: Options) -> np.ndarray:
    """Marks the family's parameters that are neither held nor on a bound."""
    bounds = family._on_bounds()
    return np.array(
        [not (bounds[name] or name in options.fixed) for name in family._intervals], bool
    )


class Derivatives(Curvature):
    """Of a sum over some groups."""

    def __init__(self, observations: Observations, parts: Sequence[Part]) -> None:
        self.weights, self.survey = observations.sample.dataset.weights, observations.sample.survey
        self.parts, self.n_coordinates = parts, parts[0].chain.shape[1]

    @cached_property
    def gradient(self) -> np.ndarray:
        return np.sum(
            [x.group.share * x.at.gradient(x.moves) @ x.chain for x in self.parts], axis=0
        )

    def _hessian(self, number: int, part: Part) -> np.ndarray:
        return part.at.hessian(part.moves)

    @cached_property
    def hessian(self) -> np.ndarray:
        return np.sum([x.pulled(self._hessian(n, x)) for n, x in enumerate(self.parts)], axis=0)

    def information(self) -> Information:
        return invert(self.gradient, self.hessian)

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for part in self.parts:
            for index, gradients in part.at.row_gradients(part.moves):
                yield part.group.positions[index], gradients @ part.chain


class ModelDerivatives(Derivatives):
    """The coordinates are the parameters that are off their bounds, and then the families'.

    Attributes:
        free: (G, T), marks the entries that they move.
        numbers: The parameters among the coordinates.
        tails: (G, k), marks those of the families that are.
    """

    def __init__(self, state: State) -> None:
        frame, parts = state.frame, []
        self.state, self.free = state, (frame.parameter >= 0) & ~state.on_bound
        self.numbers = np.unique(frame.parameter[self.free])
        self.tails = np.array([free_tails(family, state.options) for family in state.families])
        size, later = (
            len(self.numbers) + self.tails.sum(),
            self.tails.cumsum().reshape(self.tails.shape),
        )
        for g, (group, own, tails) in enumerate(
            zip(state.observations.groups, self.free, self.tails, strict=True)
        ):
            chain, count = np.zeros((own.sum() + len(tails), size)), own.sum()
            chain[np.arange(count), np.searchsorted(self.numbers, frame.parameter[g, own])] = (
                frame.slope[g, own]
            )
            chain[count + np.flatnonzero(tails), len(self.numbers) + later[g, tails] - 1] = 1
            moves = moves_of(frame.specification.places[:, own], state.matrices[g], frame.basis)
            parts.append(Part(group, state.rows[g], moves, chain))
        super().__init__(state.observations, parts)

    def _hessian(self, number: int, part: Part) -> np.ndarray:
        total, size = part.at.hessian(part.moves), len(part.moves.u)
        places = self.state.specification.places[:, self.free[number]]
        total[:size, :size] -= bending(places, part.moves, part.at.slopes)
        return total

    @cached_property
    def structure(self) -> Information:
        """The normal family's information on the parameters.

        It is singular exactly where the model is not identified, even short of the maximum.
        """
        size = len(self.numbers)
        total = np.sum([x.pulled(x.at.expected(x.moves, Normal())) for x in self.parts], axis=0)
        return _inverse(total[:size, :size])

    def _within_structure(self, gradient: np.ndarray, curvature: np.ndarray) -> Information:
        """The inverse, in coordinates in which that information is the identity."""
        size, (root, flat) = len(self.numbers), (self.structure.root, self.structure.flat)
        tails = np.abs(np.diag(curvature)[size:])
        basis = linalg.block_diag(root, np.diag(1 / np.sqrt(np.where(tails > 0, tails, 1))))
        inner = _inverse(basis.T @ curvature @ basis, gradient @ basis)
        flat = np.hstack([np.pad(flat, ((0, len(tails)), (0, 0))), basis @ inner.flat])
        return Information(basis @ inner.root, np.linalg.qr(flat)[0], inner.saddle)

    @cached_property
    def observed(self) -> Information:
        return self._within_structure(self.gradient, self.hessian)

    @cached_property
    def expected(self) -> Information:
        if self.state.family._gram_suffices:
            return self.structure
        squares = [x.pulled(x.at.expected(x.moves, x.at.point.family)) for x in self.parts]
        return self._within_structure(0 * self.gradient, np.sum(squares, axis=0))

    def information(self) -> Information:
        return self.observed

    @quietly
    def by_entry(self, standardized: bool) -> np.ndarray:
        """(G, T, d). The groups' values do not mix, so one complex step moves a row in all."""
        state, rows = self.state, np.flatnonzero(self.free.any(axis=0))
        steps = 1j * COMPLEX_STEP * np.eye(state.values.shape[1])[rows, None]
        cells = len(state.values) * state.specification.variables.size**2
        slopes = in_batches(
            lambda step: state.listing.entries(state.values + step, standardized).imag, steps, cells
        )
        return np.array([
            slopes[own[rows], g].T @ part.chain[: own.sum()] / COMPLEX_STEP
            for g, (own, part) in enumerate(zip(self.free, self.parts, strict=True))
        ])  # fmt: skip


def _inverse(curvature: np.ndarray, gradient: np.ndarray | None = None) -> Information:
    if not len(curvature):  # A model may have no free parameter.
        return Information(curvature, curvature, saddle=False)
    return invert(np.zeros(len(curvature)) if gradient is None else gradient, curvature)


def derivatives_of(state: State) -> ModelDerivatives:
    return state.kept(ModelDerivatives)


def tails_of(family: Family, *leading: int) -> np.ndarray:
    """(..., G k), from a family whose parameters are (..., G)."""
    values = [getattr(family, name) for name in family._intervals]
    return np.stack(values, -1).reshape(*leading, -1) if values else np.zeros((*leading, 0))


@dataclass(eq=False)
class ConfirmatoryEstimator(Estimator):
    """Its estimates are those of the state's `listing`, and then each group's family's."""

    state: State
    standardized: bool = False
    expected: bool = False
    collapsed: bool = False

    def __post_init__(self) -> None:
        self.own = derivatives_of(self.state)
        self.options, self.converged = self.state.options, self.state.converged
        self.weights, self.survey = self.own.weights, self.own.survey
        self.n_coordinates = self.own.n_coordinates

    def information(self) -> Information:
        return self.own.expected if self.expected else self.own.observed

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self.own.row_gradients()

    @cached_property
    def _jacobian(self) -> np.ndarray:
        state, listing, slopes = (
            self.state,
            self.state.listing,
            self.own.by_entry(self.standardized),
        )
        slopes[np.abs(slopes).max(-1, initial=0) < _CONSTANT * self.standardized] = 0
        entries, size = listing.entries(state.values, self.standardized), self.n_coordinates
        labelled = {
            label: entries[place] + 1j * COMPLEX_STEP * slopes[place]
            for label, place in listing.labelled.items()
        }
        defined = np.imag(listing.defined(labelled, (size,))) / COMPLEX_STEP
        tails = np.zeros((self.own.tails.size, size))
        tails[self.own.tails.ravel(), len(self.own.numbers) :] = np.eye(self.own.tails.sum())
        speeds = [
            d.to_working(getattr(family, name) + 1j * COMPLEX_STEP).imag / COMPLEX_STEP
            for family in state.families
            for name, d in family._intervals.items()
        ]
        own = listing.joined(np.moveaxis(slopes, -1, 0), 0, defined).T
        return np.vstack([own, tails / np.reshape(speeds, (-1, 1))])

    def jacobian(self) -> np.ndarray:
        return self._jacobian

    def status(self) -> np.ndarray:
        state, n_defined = self.state, len(self.state.specification.definitions)
        bound = state.listing.joined(state.on_bound, False, np.zeros(n_defined, bool))
        held = [name in state.options.fixed for name in state.family._intervals]
        bound = np.r_[bound, ~(self.own.tails | np.array(held, bool)).ravel()]
        return np.where(bound, "on bound", np.where(self._jacobian.any(axis=1), "", "fixed"))

    def unidentified(self) -> np.ndarray:
        tails = np.zeros((self.own.tails.sum(), self.own.structure.flat.shape[1]))
        structure = replace(self.own.structure, flat=np.vstack([self.own.structure.flat, tails]))
        return structure.undetermined(self._jacobian) | self.collapsed

    def doubts_about_counts(self) -> list[Doubt]:
        return self.state.observations.doubts_about_counts

    def doubts(self, kind: str, status: np.ndarray) -> list[Doubt]:
        details = []
        if count := int((status == "not identified").sum()):
            details.append(
                f"those of {counted(count, 'estimate')} that the data do not determine are NaN."
            )
        if self.information().saddle:
            details.append("the likelihood rises in some direction, so this is no maximum.")
        if self.state.on_bound.any():
            details.append("a variance on its bound has none, and the others take it as known.")
        found = [Doubt(InformationWarning, "The standard errors are doubtful", x) for x in details]
        return super().doubts(kind, status) + found

    def replicates(self, resample: str, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Each group keeps its size, unless whole clusters are drawn."""
        groups = self.state.observations.groups
        if self.survey.is_complex or len(groups) == 1:
            return super().replicates(resample, rng)
        return resampled_within(self.weights, [group.positions for group in groups], rng)

    def timeline(self) -> Timeline:
        own = self.state.observations
        return Timeline(own.sample.used, own.sample.table.index, own.codes)

    def batch_size(self, resample: str) -> int:
        grams = len(self.state.families) * self.state.observations.sample.dataset.gram_size**2
        return max(1, _WEIGHTS_AT_ONCE // max(len(self.weights), grams))

    @cached_property
    def _refitting(self) -> tuple[Packer, Any]:
        """The likelihood, with this fit as its start and its inverse Hessian as the metric."""
        state, own, size = self.state, self.own, len(self.own.numbers)
        packer = Packer([state.frame], state.observations, state.bounded)
        first = packer.params(state.values, state.families)
        likelihood = packer.sketch(state.points, first, WARM)
        metric, inverse = np.eye(len(likelihood.ties.positive)), own.observed
        whole = np.hstack([inverse.root, inverse.flat])[:size]
        metric[np.ix_(own.numbers, own.numbers)] = whole @ whole.T
        exact = packer.exact(likelihood, first, frozenset(state.options.fixed))
        return packer, replace(exact, metric=metric)

    def refit(
        self, batch: list[Any], options: Options, tick: Callable[[], None]
    ) -> tuple[list[float], np.ndarray]:
        state, (packer, likelihood), weights = self.state, self._refitting, np.array(batch)
        fields = unstacked(packer.weighted(weights, state.family))
        cases = [Maximum(float(own.sum()), x) for own, x in zip(batch, fields, strict=True)]
        ends = maximize(likelihood, replace(options, n_starts=1), cases, tick=tick)
        data = state.observations.sample.dataset
        jacobians = weights @ (~np.isnan(data.values) @ np.log(data.units.scale))
        logliks = [end.objective * end.n_obs - x for end, x in zip(ends, jacobians, strict=True)]
        # A resample of clusters can lose a whole group, whose parameters then cannot move.
        present = np.all(
            [weights[:, x.positions].any(axis=1) for x in state.observations.groups], axis=0
        )
        sound = [
            end.params for end, kept in zip(ends, present, strict=True) if kept and end.converged
        ]
        if not sound:
            return logliks, np.zeros((0, 0))
        params = stacked(sound)
        values = np.array(
            [settled(state.frame, x, state.bounded) for x in packer.values(params)]
            if state.bounded
            else packer.values(params)
        )
        cells = len(state.values) * state.specification.variables.size**2
        listed = in_batches(lambda x: state.listing.estimates(x, self.standardized), values, cells)
        estimates = np.hstack([listed, tails_of(params.family, len(sound))])
        return logliks, estimates[np.isfinite(estimates).all(axis=1)]

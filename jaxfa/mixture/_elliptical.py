"""The exact derivatives of a mixture of elliptical components, in NumPy, so that none is compiled.

Let theta hold every component's own parameters, tied or not, and then the logits. With a_ik the
gradient of log(pi_k f_k) at row i, the row's own gradient is s_i = sum_k tau_ik a_ik. The Hessian
of minus the log-likelihood is the one for known memberships, less what their doubt takes from it:

    sum_ik tau_ik (-Hessian of log(pi_k f_k))  -  sum_i (sum_k tau_ik a_ik a_ik' - s_i s_i').

The exploratory model gives each component's part. The ties then come in by the chain rule.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxfa._inference import Derivatives, ObjectiveEstimator, flatten
from jaxfa._messages import check_memory
from jaxfa._numerics import take, unstacked
from jaxfa.core import FactorModel, MixtureParams, Rows, frame_at
from jaxfa.exploratory import elliptical_hessian, elliptical_row_gradients, pack
from jaxfa.mixture._task import Reading, Task
from jaxfa.rotation import COMPLEX_STEP

# A direction whose squared length is below this share of the largest changes nothing.
_IDLE = 1e-12
# The Hessian in theta is held this many times over.
_COPIES = 4


class _Moves(NamedTuple):
    """Changes in theta, on a leading axis. The tails are in their working coordinates."""

    means: np.ndarray
    loadings: np.ndarray
    uniquenesses: np.ndarray
    tails: np.ndarray
    logits: np.ndarray

    def flat(self) -> np.ndarray:
        count, g = self.logits.shape
        return np.hstack([flatten(self[:-1], count, g).reshape(count, -1), self.logits])


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """What combines these rows, of length at most one, into orthonormal ones or zeros."""
    values, vectors = np.linalg.eigh(rows @ rows.T)
    kept = values > _IDLE * values[-1]
    return (vectors * kept / np.sqrt(np.where(kept, values, 1))).T


def _lengths(rows: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.where(lengths > 0, lengths, 1)


@dataclass(eq=False, kw_only=True)
class EllipticalEstimator(ObjectiveEstimator):
    """It takes the place of autodiff. `floored` marks the uniquenesses that are held."""

    task: Task
    floored: np.ndarray

    def __post_init__(self) -> None:
        self.weights = self.task.case
        self.n_coordinates = sum(int(np.prod(shape)) for shape in self._shapes)

    @cached_property
    def _at(self) -> MixtureParams:
        return self.task.unpadded(self.params)

    @cached_property
    def _reading(self) -> Reading:
        return self.task.read(self.params)

    @cached_property
    def _models(self) -> list[FactorModel]:
        return unstacked(self._reading.models)

    @cached_property
    def _rows(self) -> Rows:
        return take(pack([self.task.data], 1, self.options.floor, False), 0).rows

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        """Those of the free parameters, with length one along an axis on which they are tied."""
        at, own, (g, p, _) = self._at, self.task.specification, self.task.shape
        psi = 1 if own.shared_uniquenesses else g, 1 if own.isotropic else p
        roots = (0,) if at.roots is None else at.roots.shape
        tails = [getattr(at.family, name).shape for name in at.family._intervals]
        return [(g,), at.locations.shape, at.loadings.shape, psi, roots, *tails]

    @property
    def n_untied(self) -> int:
        """The length of theta."""
        g, p, q = self.task.shape
        return g * (p * (q + 2) + len(self._at.family._intervals) + 1)

    def _units(self) -> list[np.ndarray]:
        """A unit change in each free parameter in turn, on a leading axis."""
        ends = np.cumsum([np.prod(shape) for shape in self._shapes])
        pieces = zip(np.split(np.eye(ends[-1]), ends[:-1], axis=1), self._shapes, strict=True)
        return [piece.reshape(ends[-1], *shape) for piece, shape in pieces]

    def _moves(self, units: list[np.ndarray]) -> _Moves:
        (logits, means, loadings, psi, roots, *tails), at, task = units, self._at, self.task
        if at.roots is not None:
            means = means @ at.loadings[0].T + at.locations @ loadings[:, 0].mT
            loadings = at.loadings @ roots + loadings @ at.roots
        working = np.zeros((*logits.shape, len(tails)))
        for j, (name, change) in enumerate(zip(at.family._intervals, tails, strict=True)):
            held = np.array([model.family._on_bounds()[name] for model in self._models])
            held &= held.all() | (change.shape[1] == len(held))
            working[..., j] = change * ~(held | (name in self.options.fixed))
        psi = psi * ~self.floored * task.floor / task.floor.max()
        loadings = np.broadcast_to(loadings, (len(logits), *task.shape))
        return _Moves(means, loadings, psi, working, logits)

    def _whitened(self, moves: _Moves) -> np.ndarray:
        """In units in which each component's information is roughly the identity."""
        frames = [frame_at(model.loadings, model.uniquenesses) for model in self._models]
        roots, p = np.sqrt(self._reading.proportions), self.task.shape[1]
        whiten = np.linalg.inv([own.colour(np.eye(p)) for own in frames]) * roots[:, None, None]
        return _Moves(
            (whiten @ moves.means[..., None])[..., 0],
            whiten @ moves.loadings,
            moves.uniquenesses * roots[:, None] / [own.residual_variances for own in frames],
            moves.tails * roots[:, None],
            moves.logits * roots,
        ).flat()

    def _idle(self, like: _Moves) -> _Moves:
        """The moves that only turn one component's factors, and a constant in the logits."""
        g, _, q = self.task.shape
        turns = [(k, a, b) for k in range(g) for a in range(q) for b in range(a)]
        idle = _Moves(*(np.zeros((len(turns) + 1, *x.shape[1:])) for x in like))
        for change, (k, a, b) in zip(idle.loadings, turns, strict=False):
            loadings = self._models[k].loadings
            change[k, :, a], change[k, :, b] = loadings[:, b], -loadings[:, a]
        idle.logits[-1] = 1
        return idle

    @cached_property
    def _chart(self) -> tuple[list[np.ndarray], _Moves]:
        """Changes in the free parameters, and in theta, that are orthonormal but for idle moves."""
        what = f"The information of {self.n_untied} parameters"
        check_memory(_COPIES * self.n_untied**2, what, "Use standard_errors('bootstrap').")
        units = self._units()
        moves = self._moves(units)
        white, idle = self._whitened(moves), self._whitened(self._idle(moves))
        idle = _orthonormal(idle / _lengths(idle)) @ (idle / _lengths(idle))
        lengths = _lengths(white)
        basis = _orthonormal((white - white @ idle.T @ idle) / lengths) / lengths.T
        units = [np.tensordot(basis, unit, 1) for unit in units]
        return units, self._moves(units)

    def _scores(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few rows at a time: their positions, tau, and each log f_k's own gradient."""
        parts = (elliptical_row_gradients(model, self._rows) for model in self._models)
        for blocks in zip(*parts, strict=True):
            rows, own = blocks[0][0], np.array([gradients for _, gradients in blocks])
            yield rows, self._reading.probabilities[:, rows], own

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        chart, shares = self._chart[1].flat(), self._reading.proportions
        for rows, tau, own in self._scores():
            yield rows, np.hstack([*(tau[..., None] * own), tau.T - shares]) @ chart.T

    def _untied(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian in theta, for each unit of weight."""
        reading, weights, g = self._reading, self._rows.weights, self.task.shape[0]
        shares, size, n = reading.proportions, self.n_untied, len(self.task.known)
        gradient, hessian = np.zeros(size), np.zeros((size, size))
        blocks, logits = np.split(np.arange(size - g), g), np.arange(size - g, size)
        for block, model, tau in zip(blocks, self._models, reading.probabilities, strict=True):
            members = replace(self._rows, weights=weights * np.pad(tau, (0, len(weights) - n)))
            gradient[block], hessian[np.ix_(block, block)] = elliptical_hessian(model, members)
        gradient[logits] = shares - reading.probabilities @ weights[:n]
        hessian[np.ix_(logits, logits)] = np.diag(shares) - np.outer(shares, shares)
        # A constant in all of a row's a_ik leaves their variance as it is, so pi is left out.
        for rows, tau, own in self._scores():
            roots = np.sqrt(weights[rows, None])
            whole = np.hstack([*(tau[..., None] * own), tau.T]) * roots
            hessian += whole.T @ whole
            for k, block in enumerate(blocks):
                part = np.c_[own[k], np.ones(len(rows))] * np.sqrt(tau[k, :, None]) * roots
                hessian[np.ix_(*[np.r_[block, logits[k]]] * 2)] -= part.T @ part
        return gradient, hessian

    def _bending(self, gradient: np.ndarray) -> np.ndarray | float:
        """With common factors, theta is a product of free parameters, and so has a curvature."""
        if self._at.roots is None:
            return 0.0
        (_, means, loadings, _, roots, *_), (g, p, q) = self._chart[0], self.task.shape
        own = gradient[:-g].reshape(g, -1)
        by_mean, by_loading = own[:, :p], own[:, p : p + p * q].reshape(g, p, q)
        pull = by_mean.T @ means + (by_loading @ roots.mT).sum(1)
        half = loadings.reshape(len(pull), -1) @ pull.reshape(len(pull), -1).T
        return half + half.T

    @cached_property
    def derivatives(self) -> Derivatives:
        moves, reading = self._chart[1], self._reading
        (gradient, hessian), chart = self._untied(), moves.flat()
        family, shares, values = reading.models.family, reading.proportions, {}
        for j, (name, domain) in enumerate(family._intervals.items()):
            working = domain.to_working(getattr(family, name) + 1j * COMPLEX_STEP)
            values[name] = moves.tails[..., j] * COMPLEX_STEP / working.imag
        models = FactorModel(moves.means, moves.loadings, moves.uniquenesses, family._with(values))
        slopes = shares * (moves.logits - (moves.logits @ shares)[:, None]), models
        curvature = chart @ hessian @ chart.T + self._bending(gradient)
        return Derivatives(chart @ gradient, curvature, (shares, reading.models), slopes)

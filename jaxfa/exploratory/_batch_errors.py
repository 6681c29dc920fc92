"""The observed information of many normal fits at once, where it is plainly regular.

On complete rows the Hessian of `_elliptical` needs only their scatter S about the fitted mean:
U = P S P, E = U L and F = L' E, with N = 1. The block of the means is P, and stands apart. The
rotation is pinned as in `LinearChart`, whose quadratic term is here the one in G.

Any fit that could be doubted, or that is not of this kind, is left to `FactorEstimator`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jaxfa._data import chunks
from jaxfa._inference import Uncertainty, flatten
from jaxfa._numerics import one_blas_thread, stacked, workers
from jaxfa.core import FactorModel, on_floor
from jaxfa.exploratory._estimates import View, estimates_slopes
from jaxfa.exploratory._stacks import suits_stacks
from jaxfa.exploratory._state import State
from jaxfa.exploratory._uncertainty import FactorEstimator
from jaxfa.rotation import inverse_cholesky

# The Hessians that are formed together have about this many entries. A larger one is work enough
# to be formed alone.
_CELLS = 1 << 17
# The trace of the inverse Hessian, in the chart's coordinates. Below this every eigenvalue is well
# above any that `invert` could take for zero.
_REGULAR = 2e3
# With a variance given the others below this, the plain inverse of the scale matrix loses digits.
_LEAST_VARIANCE = 1e-4
# Both in standard units: a mean this close to the rows' own is theirs.
_SAME_MEAN = 1e-9


def _is_plain(state: State) -> bool:
    source, (p, q) = state.source, state.found.model.loadings.shape
    extras = source.covariates, source.weights, source.matrix_n_obs, source.streamed_n_obs
    return (
        suits_stacks(state.family, state.options)
        and all(extra is None for extra in extras)
        and not source.survey.is_complex
        and state.found.converged
        and not state.found.collapsed
        and state.degrees_of_freedom >= 0
        and (p * (q + 2)) ** 2 <= _CELLS
    )


def _hessians(loadings: np.ndarray, P: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """In the loadings and the uniquenesses."""
    k, p, q = loadings.shape
    G, U = P @ loadings, P @ scatter @ P
    E, C = U @ loadings, np.eye(q) - loadings.mT @ G

    def straight(square: np.ndarray, small: np.ndarray) -> np.ndarray:
        return square[:, :, None, :, None] * small[:, None, :, None, :]

    # With its transpose this has G_ib G_ja one and a half times: once, and half for the pin.
    crossed = G[:, :, None, None, :] * (E - 0.75 * G).mT[:, None, :, :, None]
    both = (
        straight(P, loadings.mT @ E + C) - straight(U, C) + straight(G @ G.mT / 2, np.eye(q)[None])
    )
    both += crossed + crossed.transpose(0, 3, 4, 1, 2)
    mixed = P[:, :, None] * (E - G).mT[:, None] + U[:, :, None] * G.mT[:, None]
    mixed = mixed.reshape(k, p * q, p)
    return np.block([[both.reshape(k, p * q, p * q), mixed], [mixed.mT, P * (U - P / 2)]])


def _moments(states: Sequence[State]) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the scatter of each fit's residuals. They are NaN if it has gaps."""
    residuals = (state.source.table.values - state.found.model.mean for state in states)
    means, scatters = zip(*((x.sum(0) / len(x), x.T @ x / len(x)) for x in residuals), strict=True)
    return np.array(means), np.array(scatters)


def _view_of_all(states: Sequence[State]) -> View:
    view, matrices = states[0].view, np.array([state.view.matrix for state in states])
    if view.minimum is None:
        return replace(view, matrix=matrices)
    minima = np.array([state.view.minimum.matrix for state in states])  # type: ignore[union-attr]
    return replace(view, matrix=matrices, minimum=replace(view.minimum, matrix=minima))


def _roots(states: Sequence[State]) -> tuple[np.ndarray, np.ndarray]:
    """For fits of one shape and view, the root of each `Uncertainty`, and which of them hold."""
    model = stacked([state.found.model for state in states])
    k, p, q = model.loadings.shape
    scale = np.array([state.source.units.scale for state in states])
    loadings, psi = model.loadings / scale[..., None], model.uniquenesses / scale**2
    means, scatter = _moments(states)
    sigma = loadings @ loadings.mT + psi[..., None] * np.eye(p)
    white = inverse_cholesky(sigma)
    P = white.mT @ white
    # Each line of this is a direction in which the estimates vary independently, by one.
    root = inverse_cholesky(_hessians(loadings, P, scatter / scale[..., None] / scale[:, None]))
    by_loading, by_psi = root[..., : p * q].reshape(k, -1, p, q), root[..., p * q :]

    precision, floor = P.diagonal(0, 1, 2), np.array([[state.options.floor] for state in states])
    trace = ((white[:, None] @ by_loading) ** 2).sum((1, 2, 3))
    trace += ((by_psi * precision[:, None]) ** 2).sum((1, 2))
    clear = (precision < 1 / _LEAST_VARIANCE) & (abs(means) < _SAME_MEAN * scale)
    regular = (trace < _REGULAR) & (clear & ~on_floor(psi / 2, floor)).all(1)

    def directions(of_mean: np.ndarray, of_rest: np.ndarray) -> np.ndarray:
        return np.concatenate([of_mean, of_rest], 1).swapaxes(0, 1)

    tangents = FactorModel(
        directions(white @ sigma, np.zeros_like(by_psi)) * scale,
        directions(np.zeros((k, p, p, q)), by_loading) * scale[..., None],
        directions(np.zeros((k, p, p)), by_psi) * scale**2,
        model.family,
    )
    slopes = estimates_slopes(model, _view_of_all(states), tangents)
    size, n_obs = p * (q + 2), np.array([len(state.source.table.values) for state in states])
    roots = flatten(slopes, size * k).reshape(size, k, -1).transpose(1, 2, 0)
    roots = np.divide(roots, np.sqrt(n_obs)[:, None, None], order="C")
    return roots, regular & np.isfinite(roots).all((1, 2))


def observed_together(states: Sequence[State]) -> Iterator[tuple[int, Uncertainty]]:
    """The observed errors of as many of the fits as can be had so, by their positions."""
    groups: dict[tuple[object, ...], list[int]] = {}
    for position, state in enumerate(states):
        if _is_plain(state):
            view, model = state.view, state.found.model
            kind = *model.loadings.shape, type(model.family), id(view.rule), view.standardized
            groups.setdefault(kind, []).append(position)

    def work(positions: list[int]) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            return _roots([states[position] for position in positions])

    for group in groups.values():
        p, q = states[group[0]].found.model.loadings.shape
        parts, status = [group[x] for x in chunks(len(group), _CELLS // (p * (q + 2)) ** 2)], None
        with one_blas_thread():
            results = list(workers()[0].map(work, parts))
        for positions, (roots, regular) in zip(parts, results, strict=True):
            for at in np.flatnonzero(regular).tolist():
                if status is None:  # With nothing on a bound, it depends only on the view.
                    status = FactorEstimator(states[positions[at]]).status()
                yield positions[at], Uncertainty("observed", roots[at], status, ())

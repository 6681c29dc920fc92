"""Coordinates for the parameters, in which the rotation of the loadings is removed.

Let D hold the columns' scales, and let U be orthogonal. Write U' D^-1 L = T Q, with Q orthogonal
and the top q rows of T lower triangular with a positive diagonal. For f unchanged by rotation,

    integral f(L) dL = |D|^q vol(O(q)) integral f(D U T) prod_k T_kk^(q - k) dT.

Any U will do. The principal axes of the posterior mean of D^-1 L L' D^-1 keep the T_kk as far from
zero as they can be, where anchoring on q of the variables may not.

The columns are taken in an order that depends on neither their positions nor their units. Draws
that are reordered or rescaled so have the same coordinates, up to a shift and scale in each.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, log_expit, logit, multigammaln

from jaxfa.bayes._draws import error_variances
from jaxfa.bayes._targets import Draw, Target

# A draw that was rounded onto the edge of its range is moved this far inside.
_EDGE = 1e-12


def log_orthogonal_volume(q: int) -> float:
    if not q:
        return 0.0
    return float(q * np.log(2) + q**2 * np.log(np.pi) / 2 - multigammaln(q / 2, q))


def _unbounded(value: np.ndarray, low: float, high: float | None) -> np.ndarray:
    if high is None:
        return np.log(np.maximum(value - low, _EDGE))
    return logit(np.clip((value - low) / (high - low), _EDGE, 1 - _EDGE))


def _bounded(point: np.ndarray, low: float, high: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of `_unbounded`, and the log of its derivative."""
    if high is None:
        return low + np.exp(point), point
    log_slope = np.log(high - low) + log_expit(point) + log_expit(-point)
    return low + (high - low) * expit(point), log_slope


def _frame(target: Target) -> tuple[np.ndarray, int]:
    """Axes for the factors, and how many come first and may not turn: one if a skewness is held."""
    q = target.n_factors
    skewness = target.family._values()["skewness"] if "skewness" in target.held else np.zeros(q)
    if not np.any(skewness):
        return np.eye(q), 0
    return np.linalg.qr(np.reshape(skewness, (q, 1)), mode="complete").Q, 1


def n_coordinates(target: Target) -> int:
    p, turning = target.values.shape[1], target.n_factors - _frame(target)[1]
    mirrored = p * (p - 1) // 2 if target.full_errors else 0
    return sum(map(math.prod, target.shapes.values())) - mirrored - turning * (turning - 1) // 2


@dataclass(frozen=True, eq=False)
class Chart:
    """A map between flattened draws and points, one a row.

    Attributes:
        order: (p,), the order in which the columns are taken. `scales` and `axes` follow it.
        scales: (p,), the diagonal of D.
        axes: (p, p), U.
        frame, n_pinned: See `_frame`.
    """

    target: Target
    order: np.ndarray
    scales: np.ndarray
    axes: np.ndarray
    frame: np.ndarray
    n_pinned: int

    @property
    def _kept(self) -> np.ndarray:
        """Marks the entries of T that are not zero, after those of the pinned columns."""
        return np.tri(len(self.order), self.target.n_factors, self.n_pinned, dtype=bool)

    def to_points(self, draws: Draw) -> np.ndarray:
        target, order, pinned = self.target, self.order, self.n_pinned
        loadings = self.axes.T @ (draws["loadings"][:, order] / self.scales[:, None]) @ self.frame
        turning = loadings[:, :, pinned:]
        turn, upper = np.linalg.qr(turning[:, : turning.shape[2]].mT)
        turn *= np.where(np.diagonal(upper, axis1=1, axis2=2) < 0, -1, 1)[:, None]
        loadings[:, :, pinned:] = turning @ turn

        parts = [draws["coefficients"][:, :, order].reshape(len(turn), -1), loadings[:, self._kept]]
        if target.full_errors:
            root = np.linalg.cholesky(draws["error_covariance"][:, order][:, :, order])
            below = np.tri(len(order), k=-1, dtype=bool)
            parts += [np.log(np.diagonal(root, axis1=1, axis2=2)), root[:, below]]
        else:
            parts.append(np.log(draws["uniquenesses"][:, order]))
        for name in target.free:
            if name == "skewness":
                parts.append((draws[name][:, None] @ turn)[:, 0])
            else:
                parts.append(_unbounded(draws[name], *target.support(name)))
        return np.column_stack(parts)

    def to_draws(self, points: np.ndarray) -> tuple[Draw, np.ndarray]:
        """The draws, and the log of the volume that each stands for; -inf outside the chart."""
        target, back, count = self.target, np.argsort(self.order), len(points)
        p, m, rest = len(back), target.design.shape[1], points

        def take(size: int) -> np.ndarray:
            nonlocal rest
            part, rest = rest[:, :size], rest[:, size:]
            return part

        draws = {"coefficients": take(m * p).reshape(count, m, p)[:, :, back]}
        loadings, log_volume = self._loadings(take(self._kept.sum()))
        draws["loadings"], logs = loadings[:, back], take(p)
        if target.full_errors:
            root = np.exp(logs)[:, :, None] * np.eye(p)
            root[:, np.tri(p, k=-1, dtype=bool)] = take(p * (p - 1) // 2)
            draws["error_covariance"] = (root @ root.mT)[:, back][:, :, back]
            log_volume += p * np.log(2) + logs @ np.arange(p + 1, 1, -1)
        else:
            draws["uniquenesses"] = np.exp(logs)[:, back]
            log_volume += logs.sum(1)
        for name in target.free:
            if name == "skewness":
                draws[name] = take(target.n_factors)
            else:
                draws[name], log_slope = _bounded(take(1)[:, 0], *target.support(name))
                log_volume += log_slope
        return draws, log_volume

    def _loadings(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        kept, q = self._kept, self.target.n_factors
        triangle = np.zeros((len(entries), *kept.shape))
        triangle[:, kept] = entries
        pivots = np.diagonal(triangle, self.n_pinned, axis1=1, axis2=2)
        turning = q - self.n_pinned
        log_volume = np.log(np.abs(pivots)) @ np.arange(turning)[::-1]
        log_volume += log_orthogonal_volume(turning) + q * np.log(self.scales).sum()
        loadings = self.scales[:, None] * (self.axes @ triangle @ self.frame.T)
        return loadings, np.where((pivots > 0).all(1), log_volume, -np.inf)


def chart_for(target: Target, draws: Draw) -> Chart:
    """The chart that suits these flattened draws."""
    logs = np.log(error_variances(draws))
    order = np.argsort(logs.std(0))
    scales, (frame, n_pinned) = np.exp(logs.mean(0) / 2)[order], _frame(target)
    loadings = (draws["loadings"][:, order] / scales[:, None]) @ frame[:, n_pinned:]
    axes = np.linalg.eigh(np.tensordot(loadings, loadings, ((0, 2), (0, 2))))[1][:, ::-1]
    largest = axes[np.abs(axes).argmax(0), np.arange(len(axes))]
    return Chart(target, order, scales, axes * np.sign(largest), frame, n_pinned)

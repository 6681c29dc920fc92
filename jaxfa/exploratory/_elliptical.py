"""The exact derivatives of an elliptical model's log-likelihood, from their structure, in NumPy.

Over a row's observed columns let P be the inverse of L L' + Psi, G = P L and C = I - L' G. With r
the residual, let u = P r, f = (x, L' u), and D = (B', L) for the coefficients B. With g as in
`Radial`, w = -2 g_d, and s = (u f', u^2 / 2), which is minus half the gradient of d in (D, psi),

    gradient = (w s - (0, G, diag(P) / 2), g_theta).

Sum over the rows of one pattern: N = sum 1, F = sum w f f', E = sum w u f' and U = sum w u u'.
With G and C padded by zeros where f holds x, the Hessian of minus the log-likelihood is

    D_ia, D_jb:     P_ij (F + N C)_ab + G_ib E_ja + E_ib G_ja - N G_ib G_ja - U_ij C_ab
    D_ia, psi_j:    P_ij (E - N G)_ja + U_ij G_ja
    psi_i, psi_j:   P_ij (U - N P / 2)_ij

summed over the patterns, less the sum over the rows of 4 g_dd s s'. Its other blocks are the sums
of 2 g_d,theta s and of -g_theta,theta. Each sum is a matrix product.

A ridge adds ridge / psi^2 to u^2 in s, and the sum of w ridge / psi^3 to the diagonal for psi.

The coordinates are B, L and psi, each flattened, and then theta's working coordinates.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxfa.core import FactorModel, Rows, Settings, frame_at, on_floor
from jaxfa.exploratory._patterns import BLOCK_CELLS, Block, blocks, coefficients_of, measure
from jaxfa.rotation import COMPLEX_STEP


def _vectors(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """u and f."""
    regressors = np.concatenate([block.design, block.scores], -1)
    return block.errors / block.model.uniquenesses, regressors


def _flat(by_column: np.ndarray, by_variance: np.ndarray, m: int) -> np.ndarray:
    """From derivatives in D and in psi to the coordinates."""
    parts = by_column[..., :m].mT, by_column[..., m:], by_variance
    return np.concatenate([x.reshape(*by_variance.shape[:-1], -1) for x in parts], -1)


def _half_slopes(block: Block) -> np.ndarray:
    """s, (k, r, coordinates)."""
    (u, f), m = _vectors(block), block.design.shape[-1]
    squares = (
        u**2 if block.rows.ridge is None else u**2 + block.penalties / block.model.uniquenesses
    )
    return _flat(u[..., None] * f[..., None, :], squares / 2, m)


def _pattern_terms(block: Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """H with P = Psi^-1 - H H', then G and C, padded."""
    (k, p), (m, q) = block.mask.shape, (block.design.shape[-1], block.root.shape[-1])
    half = block.weighted @ block.root.mT
    regression, covariance = np.zeros((k, p, m + q)), np.zeros((k, m + q, m + q))
    regression[..., m:], covariance[:, m:, m:] = half @ block.root, block.root.mT @ block.root
    return half, regression, covariance


def _sum_of_outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left.reshape(len(left), -1).T @ right.reshape(len(right), -1)


def _size(model: FactorModel, rows: Rows) -> int:
    p, q = model.loadings.shape
    return p * (rows.design.shape[1] + q + 1)


def hessian(model: FactorModel, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and Hessian of minus the weighted sum of the rows' log densities."""
    (p, q), m, size = model.loadings.shape, rows.design.shape[1], _size(model, rows)
    radial, width, columns = measure(model, rows).radial, m + q, np.arange(p)
    slope, bend = (
        rows.weights[:, None] * radial.slope,
        rows.weights[:, None, None] * radial.curvature,
    )
    straight, crossed = np.zeros((p * p, width * width)), np.zeros((p * width, p * width))
    mixed, variances = np.zeros((p, p, width)), np.zeros((p, p))
    gradient = np.r_[np.zeros(size), -slope[:, 1:].sum(0)]
    total = np.zeros((len(gradient), len(gradient)))
    curved = bend[:, 0].any()

    # Every block adds to sums as large as the Hessian, so a smaller block would save nothing.
    for block in blocks(model, rows, size * curved, p * p, max(BLOCK_CELLS, size**2)):
        (u, f), (half, G, C) = _vectors(block), _pattern_terms(block)
        P = -half @ half.mT
        P[:, columns, columns] += block.mask / model.uniquenesses
        N, w = rows.weights[block.index].sum(1)[:, None, None], -2 * slope[block.index, :1]
        F, E, U = (w * f).mT @ f, u.mT @ (w * f), u.mT @ (w * u)
        straight += _sum_of_outer(np.concatenate([P, U]), np.concatenate([F + N * C, -C]))
        crossed += _sum_of_outer(G, E - N * G / 2)
        # P and U are symmetric. These sums run over the patterns, for each j.
        for square, tall in ((P, E - N * G), (U, G)):
            mixed += square.transpose(1, 2, 0) @ tall.swapaxes(0, 1)
        variances += np.einsum("kij,kij->ij", P, U - N / 2 * P)
        diagonal = U.diagonal(0, 1, 2) - N[:, 0] * P.diagonal(0, 1, 2)
        if rows.ridge is not None:
            lift = w.sum(1) * block.penalties[:, 0] / model.uniquenesses
            diagonal += lift
            variances[columns, columns] += lift.sum(0) / model.uniquenesses
        gradient[:size] -= _flat((E - N * G).sum(0), diagonal.sum(0) / 2, m)
        if curved:
            s, second = _half_slopes(block).reshape(-1, size), bend[block.index.ravel(), 0]
            total[:size, :size] -= s.T @ (4 * second[:, :1] * s)
            total[size:, :size] += 2 * second[:, 1:].T @ s

    crossed = (crossed + crossed.T).reshape(p, width, p, width).transpose(0, 3, 2, 1)
    both = straight.reshape(p, p, width, width).transpose(0, 2, 1, 3) + crossed
    beside = _flat(mixed, variances, m)
    above = _flat(both, mixed.transpose(1, 2, 0), m)
    total[:size, :size] += _flat(above.transpose(2, 0, 1), beside.T, m)
    total[:size, size:], total[size:, size:] = total[size:, :size].T, -bend[:, 1:, 1:].sum(0)
    return gradient, total


def row_gradients(model: FactorModel, rows: Rows) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A few at a time, the positions of rows and the gradients of their log densities."""
    radial, size = measure(model, rows).radial, _size(model, rows)
    for block in blocks(model, rows, size, cells=max(BLOCK_CELLS, size**2)):
        half, G, _ = _pattern_terms(block)
        diagonal = block.mask / model.uniquenesses - (half**2).sum(-1)
        slope, index = radial.slope[block.index], block.index.ravel()
        own = -2 * slope[..., :1] * _half_slopes(block)
        own -= _flat(G, diagonal / 2, block.design.shape[-1])[:, None]
        yield index, np.concatenate([own, slope[..., 1:]], -1).reshape(len(index), -1)


@dataclass(frozen=True)
class LinearChart:
    """The coordinates of `_elliptical` are J times those of the chart.

    Attributes:
        colour: (p, p), the block of J for each row of coefficients and each column of loadings.
        scales: The rest of J's diagonal. It is zero for a parameter that is held.
        whitened: (p, q), the loadings in the chart's coordinates.
    """

    model: FactorModel
    colour: np.ndarray
    scales: np.ndarray
    whitened: np.ndarray

    @property
    def _ends(self) -> np.ndarray:
        """Of the coefficients, the loadings and the uniquenesses."""
        p, q = self.whitened.shape
        return p * np.cumsum([len(coefficients_of(self.model)), q, 1])

    def pull(self, gradients: np.ndarray) -> np.ndarray:
        """Each row times J."""
        n, (p, q) = len(gradients), self.whitened.shape
        coefficients, loadings, rest = np.split(gradients, self._ends[:2], axis=1)
        coefficients = coefficients.reshape(-1, p) @ self.colour
        loadings = (loadings.reshape(n, p, q).mT.reshape(-1, p) @ self.colour).reshape(n, q, p).mT
        rest = np.where(self.scales > 0, rest * self.scales, 0)
        return np.hstack([coefficients.reshape(n, -1), loadings.reshape(n, -1), rest])

    def pinned(self, curvature: np.ndarray) -> np.ndarray:
        """A Hessian in the chart's coordinates, with that of the quadratic term added."""
        total, white, (first, last, _) = (
            self.pull(self.pull(curvature).T),
            self.whitened,
            self._ends,
        )
        spin = np.kron(white @ white.T, np.eye(white.shape[1]))
        spin -= np.einsum("ib,ja->iajb", white, white).reshape(spin.shape)
        total[first:last, first:last] += spin / 2
        total[last:, last:] += np.diag(self.scales == 0)
        return total

    def tangents(self) -> FactorModel:
        """The model's derivative along each coordinate, on a leading axis."""
        model, size = self.model, self._ends[1] + len(self.scales)
        coefficients, loadings, psi, own = np.split(self.pull(np.eye(size)).T, self._ends, axis=1)
        coefficients, values = coefficients.reshape(size, -1, psi.shape[1]), {}
        for (name, domain), column in zip(model.family._intervals.items(), own.T, strict=True):
            working = domain.to_working(getattr(model.family, name) + 1j * COMPLEX_STEP)
            values[name] = column * COMPLEX_STEP / float(working.imag)
        slopes = None if model.coefficients is None else coefficients[:, 1:]
        loadings = loadings.reshape(size, *model.loadings.shape)
        return FactorModel(coefficients[:, 0], loadings, psi, model.family._with(values), slopes)


def linear_chart(model: FactorModel, floor: float | np.ndarray, settings: Settings) -> LinearChart:
    frame, bounded = frame_at(model.loadings, model.uniquenesses), model.family._on_bounds()
    free = [not (bounded[name] or name in settings.fixed) for name in model.family._intervals]
    pinned = on_floor(model.uniquenesses, floor, frame.residual_variances)
    scales = np.r_[frame.residual_variances * ~pinned, free]
    return LinearChart(model, frame.colour(np.eye(len(model.mean))), scales, frame.whitened)

"""The sampling error of a least squares fit, by the delta method, in NumPy.

On the scale of the correlations R, with E = R - L L' - Psi, the estimates solve E L = 0 and
diag(E) = 0. A change dR moves them by H^-1 (dR L, 0), where H is the Hessian of sum E^2 / 4:

    H (dL, dPsi) = (D L - E dL, diag(D) / 2),    D = dL L' + L dL' + dPsi.

A row that has columns j and k, standardised to a and b over the rows that have both, moves their
correlation by a b - r (a^2 + b^2) / 2, divided by the weight of those rows. So its `row_gradients`
fill the usual sandwich. A matrix has no rows, and is taken to come from normal data.

The coordinates are the coefficients, the logarithms of the spreads, L and Psi, each flattened.
For the first two the Hessian is the identity, and a row's gradient is its influence.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from jaxfa._data import chunks, gram_root
from jaxfa._inference import Information, invert
from jaxfa.core import FactorModel
from jaxfa.exploratory._moments import inverse_grams, regressed
from jaxfa.exploratory._state import State

# The rows of one block have about this many pairs of columns in all.
_CELLS = 1 << 20


@dataclass(frozen=True)
class ResidualErrors:
    state: State

    @property
    def size(self) -> int:
        (m, p), q = self.state.moments.coefficients.shape, self.state.n_factors
        return p * (m + q + 2)

    @property
    def weights(self) -> np.ndarray:
        """Those of the rows; for a matrix, of the pairs of columns that stand in for them."""
        source, p = self.state.source, len(self.state.source.columns)
        if source.matrix_n_obs is None:
            return source.dataset.weights
        count = p * (p + 1) // 2
        return np.full(count, source.n_obs / count)

    def information(self) -> Information:
        loadings, free = self.state.correlation_estimates[0], ~self.state.floored
        (p, q), residuals = loadings.shape, self.state.residual_correlations
        # The likelihood's chart pins the rotation in the same way.
        outer = np.kron(loadings @ loadings.T, np.eye(q))
        crossed = np.einsum("ib,ja->iajb", loadings, loadings).reshape(outer.shape)
        both = np.kron(np.eye(p), loadings.T @ loadings) + crossed - np.kron(residuals, np.eye(q))
        both += (outer - crossed) / 2
        beside = (np.eye(p)[:, None] * (loadings * free[:, None])[:, :, None]).reshape(-1, p)
        curvature = np.block([[both, beside], [beside.T, np.eye(p) / 2]])
        known = self.size - len(curvature)
        gradient = np.r_[np.zeros(known), -(residuals @ loadings).ravel(), np.zeros(p)]
        return invert(gradient, block_diag(np.eye(known), curvature))

    def tangents(self) -> FactorModel:
        """The model's derivative along each coordinate. Its factors stay principal axes."""
        (loadings, uniquenesses), model = (
            self.state.correlation_estimates,
            self.state.standard_model,
        )
        (p, q), spread, size = loadings.shape, self.state.moments.spread, self.size
        ends = size - p * np.array([q + 2, q + 1, 1])
        coefficients, growth, moves, rises = np.split(np.eye(size), ends, axis=1)
        coefficients, moves = coefficients.reshape(size, -1, p), moves.reshape(size, p, q)
        sizes, inner = (loadings**2).sum(0), loadings.T @ moves
        gaps = sizes - sizes[:, None]
        distinct = np.abs(gaps) > np.finfo(float).eps * sizes.max()
        moves = moves + loadings @ ((inner + inner.mT) * distinct / np.where(distinct, gaps, 1))
        return FactorModel(
            coefficients[:, 0],
            spread[:, None] * (moves + growth[:, :, None] * loadings),
            spread**2 * (rises * ~self.state.floored + 2 * growth * uniquenesses),
            model.family,
            None if model.coefficients is None else coefficients[:, 1:],
        )

    def _gradients(self, slopes: np.ndarray, growth: np.ndarray, changes: np.ndarray) -> np.ndarray:
        """From what each row does to the coefficients, the log spreads and the correlations."""
        pushes = (changes @ self.state.correlation_estimates[0]).reshape(len(changes), -1)
        return np.hstack([slopes.reshape(len(changes), -1), growth, pushes, 0 * growth])

    def row_gradients(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return self._of_rows() if self.state.source.matrix_n_obs is None else self._of_a_matrix()

    def _of_rows(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        data, moments = self.state.source.dataset, self.state.moments
        (n, p), weights, matrix = data.values.shape, data.weights, moments.correlations
        residuals, design = regressed(data)[1], data.units.standard_design(data.design)
        seen, scaled = 1.0 - np.isnan(residuals), np.nan_to_num(residuals) / moments.spread
        # Entry (j, k) is for column j, over the rows that have k too.
        counts = (seen.T * weights) @ seen
        means = (scaled.T * weights) @ seen / counts
        spreads = np.sqrt((scaled.T**2 * weights) @ seen / counts - means**2)
        inverses, shares = inverse_grams(data) * data.n_obs, counts / data.n_obs
        for rows in chunks(n, max(1, _CELLS // p**2)):
            own, here = scaled[rows], seen[rows]
            a = (own[:, :, None] - means) / spreads
            changes = a * a.mT - matrix * (a**2 + a.mT**2) / 2
            changes *= here[:, :, None] * here[:, None] / shares
            slopes = (inverses @ design[rows].T).T * (own * moments.spread)[:, None]
            growth = (own**2 - here) / (2 * shares.diagonal())
            yield np.arange(n)[rows], self._gradients(slopes, growth, changes)

    def _of_a_matrix(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """With C C' the fitted matrix, a normal row changes it by C (z z' - I) C'.

        The distinct entries of z z' - I are uncorrelated, with variance 1, or 2 on the diagonal.
        """
        loadings, uniquenesses = self.state.correlation_estimates
        fitted = loadings @ loadings.T + np.diag(uniquenesses)
        root, p = gram_root(fitted) / np.sqrt(fitted.diagonal()), len(fitted)
        matrix, (first, second) = root.T @ root, np.triu_indices(p)
        sizes = np.sqrt(len(first) / (1 + (first == second)))
        for some in chunks(len(first), max(1, _CELLS // p**2)):
            half = (sizes[some, None] * root[first[some]])[:, :, None] * root[second[some], None]
            growth = half.diagonal(0, 1, 2)
            changes = half + half.mT - matrix * (growth[:, :, None] + growth[:, None])
            yield np.arange(len(first))[some], self._gradients(0 * growth, growth, changes)

"""How each column depends on independent standard normal factors z. For NumPy and JAX arrays.

The log-likelihoods of all rows at all nodes are the product of their `features` and a `table`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxfa._numerics import AnyArray, pytree
from jaxfa.core import category_logs
from jaxfa.families import LOG_2PI


@pytree
class Responses:
    """An ordinal column is a `GradedModel`'s. A continuous y makes c + s y - slopes @ z standard.

    Attributes:
        cuts: (p, K). For a continuous column the first two are c and s.
        exists: (p, K), marks the ordinal columns' cuts.
        continuous: (p,).
    """

    slopes: AnyArray
    cuts: AnyArray
    exists: AnyArray
    continuous: AnyArray

    @property
    def graded_cuts(self) -> AnyArray:
        return self.cuts.__array_namespace__().where(self.exists, self.cuts, np.inf)

    def first(self, count: int) -> "Responses":
        return replace(self, **{name: leaf[:count] for name, leaf in vars(self).items()})

    def table(self, nodes: AnyArray) -> AnyArray:
        """(nodes, p (K + 1)). A continuous column has the coefficients of 1, y and y^2."""
        xp, linear = self.cuts.__array_namespace__(), nodes @ self.slopes.T
        logs = category_logs(self.graded_cuts, linear)
        if (width := logs.shape[-1]) > 2:
            centre = self.cuts[None, :, 0] - linear
            size = xp.broadcast_to(xp.where(self.continuous, self.cuts[:, 1], 1), centre.shape)
            terms = [xp.log(size) - (LOG_2PI + centre**2) / 2, -size * centre, -(size**2) / 2]
            normal = xp.stack(terms + [0 * size] * (width - 3), axis=-1)
            logs = xp.where(self.continuous[None, :, None], normal, logs)
        return logs.reshape(len(nodes), -1)


def responses_of(
    loadings: Any, variances: Any, thresholds: Any, exists: Any, continuous: Any
) -> Responses:
    """From the responses' loadings on z, residual variances, and thresholds less their centres."""
    xp, size = loadings.__array_namespace__(), variances[:, None] ** -0.5
    second = continuous[:, None] & (xp.arange(thresholds.shape[1]) == 1)[None]
    return Responses(loadings * size, xp.where(second, 1, thresholds) * size, exists, continuous)


def features(values: AnyArray, continuous: AnyArray, width: int) -> AnyArray:
    """(n, p (K + 1)): one for each answer, or 1, y and y^2; and zeros for a gap."""
    xp, given = values.__array_namespace__(), values[..., None]
    place, seen = xp.arange(width + 1)[None, None], ~xp.isnan(given)
    plain = xp.where(seen, given, 0)
    powers = xp.where(place == 0, 1, plain * xp.where(place == 1, 1, plain)) * (place < 3) * seen
    return xp.where(continuous[None, :, None], powers, given == place).reshape(len(values), -1)

"""The table of parameters, from which every result takes its errors, tests and intervals."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxfa._inference import Uncertainty, flatten, unflatten
from jaxfa._messages import InformationWarning, number_between, warn
from jaxfa._numerics import on_host
from jaxfa._results.summary import Cell


def wald_table(
    estimate: np.ndarray, errors: np.ndarray, draws: np.ndarray | None, level: float
) -> pd.DataFrame:
    tail = (1 - number_between("level", level, 0, 1)) / 2
    limits = estimate + special.ndtri([[tail], [1 - tail]]) * errors
    if draws is not None:
        limits = np.where(errors > 0, np.quantile(draws, [tail, 1 - tail], axis=0), limits)
    z = estimate / np.where(errors > 0, errors, np.nan)
    columns = (estimate, errors, z, 2 * special.ndtr(-np.abs(z)), *limits)
    names = ("estimate", "se", "z", "p_value", "lower", "upper")
    return pd.DataFrame(dict(zip(names, columns, strict=True)))


def cells(estimates: Any, spread: Uncertainty | None, sizes: Any = None) -> Any:
    """Each estimate as a `Cell`, for the table of a `Report`.

    `estimates` is a pytree, and so is the result. `sizes` is one like it.
    """
    values, errors = flatten(estimates), () if spread is None else (spread.errors, spread.status)
    if sizes is None:
        sizes = np.fmax(np.abs(values), errors[0] if errors else 0)
    return unflatten(
        np.vectorize(Cell, otypes=[object])(values, flatten(sizes), *errors), estimates
    )


@dataclass(frozen=True, eq=False)
class Parameters:
    """A fit's estimates, with their labels.

    Attributes:
        estimates: A pytree. Flattened, it is in the order of an `Uncertainty`.
        labels: Those of the entries that are `listed` in a table.
        ranges: The ends of any bounded parameter's range, by the first level of its label.
    """

    estimates: Any
    labels: pd.Index
    listed: Any = field(default_factory=lambda: slice(None))
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)


class ParameterTable:
    """The base of every result's standard errors."""

    _parameters: Parameters
    _uncertainty: Uncertainty

    @property
    def kind(self) -> str:
        """The `kind` that was given to `standard_errors`, such as `"sandwich"`."""
        return self._uncertainty.kind

    @property
    def notes(self) -> list[str]:
        """Why any error is absent or doubtful."""
        return [str(doubt) for doubt in self._uncertainty.doubts]

    @property
    def n_failed(self) -> int:
        """The number of bootstrap replicates that failed, and were left out."""
        return self._uncertainty.n_failed

    @property
    def block_length(self) -> int | None:
        """The rows, or clusters, in a block of the block bootstrap; None for other errors."""
        return self._uncertainty.block_length

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The bootstrap's estimates, one row a replicate; None for the other kinds."""
        own, draws = self._parameters, self._uncertainty.replicates
        return (
            None
            if draws is None
            else pd.DataFrame(draws[:, own.listed], None, own.labels, copy=True)
        )

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance matrix of the estimates, in the order of `table`."""
        own, spread = self._parameters, self._uncertainty
        root = spread.root[own.listed] * np.sign(spread.errors[own.listed, None])
        return pd.DataFrame(root @ root.T, own.labels, own.labels)

    def _table(self, level: float) -> pd.DataFrame:
        own, spread = self._parameters, self._uncertainty
        draws = None if spread.replicates is None else spread.replicates[:, own.listed]
        values, errors = flatten(own.estimates)[own.listed], spread.errors[own.listed]
        table = wald_table(values, errors, draws, level)
        for name, (low, high) in own.ranges.items():
            rows = own.labels.get_level_values(0) == name
            table.loc[rows, ["lower", "upper"]] = table.loc[rows, ["lower", "upper"]].clip(
                low, high
            )
            table.loc[rows & (not low < 0 < high), ["z", "p_value"]] = np.nan
        return table.assign(status=spread.status[own.listed]).set_axis(own.labels)

    def table(self, level: float = 0.95) -> pd.DataFrame:
        """One row a parameter: its estimate, error, z test against zero, interval and status.

        Intervals are the estimate plus and minus a normal quantile of errors, or the bootstrap's
        percentiles, and stop at the ends of a parameter's range. Parameters for which zero is on
        or outside the boundary have no test.

        Args:
            level: The intervals' confidence.

        Example:
            >>> errors = jaxfa.fit(jaxfa.datasets.exam_marks(), 1).standard_errors()
            >>> errors.table()["se"].head(2).round(2).tolist()
            [1.76, 1.29]
        """
        return self._table(level).reset_index()

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """The `lower` and `upper` limits of `table`, indexed by parameter.

        Args:
            level: The intervals' confidence.

        Example:
            >>> errors = jaxfa.fit(jaxfa.datasets.exam_marks(), 1).standard_errors()
            >>> errors.conf_int(0.9).iloc[0].round(1).tolist()
            [7.5, 13.3]
        """
        return self._table(level)[["lower", "upper"]]

    def delta(self, function: Callable[[Any], Any], level: float = 0.95) -> pd.DataFrame:
        """The estimate, error and interval of any JAX function of the parameters.

        Args:
            function: Takes an object that has the estimates as arrays, under their names on the
                fit, such as `loadings` and `family_params`, and returns a number or an array. The
                table has one row for each entry of the result.
            level: The interval's confidence.

        Example:
            >>> errors = jaxfa.fit(jaxfa.datasets.exam_marks(), 1).standard_errors()
            >>> errors.delta(lambda x: x.mean[1] - x.mean[0])[["estimate", "se"]].round(2)
               estimate    se
            0     11.64  1.82
        """
        like, spread = self._parameters.estimates, self._uncertainty

        def flat(vector: Any) -> Any:
            return jax.numpy.ravel(function(unflatten(vector, like)))

        with on_host():
            at = jax.numpy.asarray(flatten(like))
            value, slope = np.asarray(flat(at)), np.asarray(jax.jacrev(flat)(at))
            draws = (
                None if spread.replicates is None else np.asarray(jax.vmap(flat)(spread.replicates))
            )
        errors = (
            np.linalg.norm(slope @ spread.root, axis=1) if draws is None else draws.std(0, ddof=1)
        )
        if (open_ended := slope[:, spread.status == "not identified"].any(axis=1)).any():
            warn("The function depends on parameters that are not identified.", InformationWarning)
        return wald_table(value, np.where(open_ended, np.nan, errors), draws, level)

    def __repr__(self) -> str:
        return f"Standard errors ({self._uncertainty.title})\n{self.table().round(4)!r}"

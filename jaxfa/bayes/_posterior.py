"""The result of sampling."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxfa._data import Sample, frozen_copy
from jaxfa._messages import (
    DegenerateWarning,
    check_memory,
    counted,
    number_between,
    warn,
    whole_number,
)
from jaxfa._results import Report, Saved, declare_all
from jaxfa.bayes._arviz import inference_data, require_arviz, row_groups
from jaxfa.bayes._chib_outliers import chib_with_outliers
from jaxfa.bayes._diagnostics import summary_table
from jaxfa.bayes._draws import flattened, in_standard_units, rotated, spread_of_draws
from jaxfa.bayes._evidence.estimate import Evidence, is_normal
from jaxfa.bayes._evidence.methods import log_evidence
from jaxfa.bayes._input import new_design
from jaxfa.bayes._labels import DIMENSIONS, axis_labels, by_row, labelled_mean, labelled_scalars
from jaxfa.bayes._modes import Modes, by_mode
from jaxfa.bayes._priors import PRIORS, Prior
from jaxfa.bayes._rows import replicates
from jaxfa.bayes._scores import score_tables
from jaxfa.bayes._targets import Draw, Target
from jaxfa.exploratory import (
    described_rotation,
    name_factors,
    read_factor_names,
    rotation_of,
    warn_of_lost_names,
)
from jaxfa.rotation import DEFAULT_STARTS

# Simulating one table holds this many temporaries of its size.
_SIMULATION_COPIES = 3


def _mean(name: str, doc: str) -> Any:
    return property(lambda self: self._mean_of(name), doc=doc)


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Saved, kind="bayes.posterior"):
    """Draws from a posterior. It is immutable: `rotate` and `standardized` return new ones.

    Attributes named as on a `FactorFit` are posterior means, or None if the model has no such part.

    Attributes:
        method: `"gibbs"`, `"nuts"` or `"svi"`.
        notes: The doubts that were warned of, and remarks on the chains and on the prior.
    """

    method: str
    notes: tuple[str, ...]
    _sample: Sample
    _target: Target
    # The target's parameters as they were drawn, and the same under public names and aligned.
    _raw: Draw
    _aligned: Draw
    # "diverging" and "energy" from NUTS; "outlier_probability" and "shift" from the outliers model;
    # and "modes", if several have mass: the "share" of each, and a chain of its own.
    _extras: Draw
    # The entries of `_aligned` that a rotation replaces.
    _rotated: Draw = field(default_factory=dict)
    _standardized: bool = False
    # The rotation's name and options. Older files do not record them.
    _rotation: tuple[str, dict[str, Any]] | None = None
    _factor_names: tuple[str, ...] | None = None

    mean = _mean("mean", "The intercept.")
    coefficients = _mean("coefficients", "Covariates by variables.")
    loadings = _mean("loadings", "The pattern, variables by factors.")
    uniquenesses = _mean("uniquenesses", "The scale of each variable's error, as a variance.")
    error_covariance = _mean("error_covariance", "In place of `uniquenesses`, if errors are full.")
    factor_covariance = _mean("factor_covariance", "If free. `loadings` hold its symmetric root.")
    factor_corr = _mean("factor_corr", "The factors' correlations, after an oblique rotation.")

    @property
    def family_params(self) -> dict[str, Any]:
        """The family's parameters: means of those that are drawn, and the values of the rest."""
        drawn, values = self.draws, self._target.family._values()
        return {k: self._mean_of(k) if k in drawn else float(x) for k, x in values.items()}

    @property
    def rotation(self) -> str:
        """As on a `FactorFit`; `"unknown"` if an earlier release rotated and saved the draws."""
        if self._target.triangular and not self._rotated:
            return "triangular"
        return self._rotation[0] if self._rotation else "unknown" if self._rotated else "canonical"

    @property
    def rotation_options(self) -> dict[str, Any]:
        """As on a `FactorFit`."""
        return deepcopy(self._rotation[1]) if self._rotation else {}

    @property
    def family(self) -> str:
        """The family's name."""
        return self._target.family.name

    @property
    def model(self) -> str:
        """`"standard"`, `"outliers"`, `"invariant"` or `"triangular"`."""
        return self._target.name

    @property
    def n_factors(self) -> int:
        """The number of factors, which may be zero."""
        return self._target.n_factors

    @property
    def factor_names(self) -> list[str]:
        """F1, F2 and so on, or those that `rename_factors` gave."""
        return self._labels["factor"].tolist()

    @property
    def n_obs(self) -> int:
        """The number of observations that were fitted."""
        return len(self._target.values)

    @property
    def prior(self) -> Prior:
        """The prior that was used, with its defaults filled in."""
        return jax.tree.map(frozen_copy, self._target.prior)

    @property
    def draws(self) -> Mapping[str, np.ndarray]:
        """Read-only arrays (chains, draws, ...) by name, with the factors aligned throughout."""
        draws = self._aligned | self._rotated
        if self._standardized:
            draws = in_standard_units(draws, spread_of_draws(self._aligned))
        views = {name: values.view() for name, values in draws.items()}
        for view in views.values():
            view.flags.writeable = False
        return MappingProxyType(views)

    @property
    def n_divergent(self) -> int:
        """The number of draws that NUTS reached by a divergent step."""
        return int(np.sum(self._extras.get("diverging", 0)))

    @property
    def outlier_probability(self) -> pd.Series:
        """For the outliers model, the probability that each row is shifted; NaN if it is empty."""
        means = by_row(self._sample, self._of_outliers("outlier_probability").mean(0))
        return pd.Series(means, self._sample.table.index, name="outlier_probability")

    @property
    def shifts(self) -> pd.DataFrame:
        """For the outliers model, each row's mean shift if it is shifted, in the data's units."""
        table = self._sample.table
        return pd.DataFrame(
            by_row(self._sample, self._of_outliers("shift")), table.index, table.columns
        )

    def rotate(
        self,
        method: str | Callable[..., Any],
        *,
        oblique: bool | None = None,
        normalize: bool | None = None,
        n_starts: int = DEFAULT_STARTS,
        **options: Any,
    ) -> "Posterior":
        """The same posterior with every draw rotated. Its arguments are as in `FactorFit.rotate`.

        Each draw goes to the criterion's minimum nearest to that of the posterior mean, so the
        spread includes the uncertainty of the rotation. `"canonical"` undoes a rotation.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> post.rotate("varimax").loadings.shape
            (5, 1)
        """
        if not self.n_factors:
            raise ValueError("The model has no factors to rotate.")
        columns, choices = self._sample.table.columns, (oblique, normalize)
        changed, view = rotated(
            self._target, self._aligned, columns, method, choices, n_starts, options
        )
        name, used = rotation_of(view, columns)
        if name == "custom":  # A file may be unable to hold what a function of one's own takes.
            used = {key: value for key, value in used.items() if isinstance(value, int | float)}
        warn_of_lost_names(self._factor_names)
        return replace(self, _rotated=changed, _rotation=(name, used), _factor_names=None)

    def rename_factors(self, names: Sequence[str] | Mapping[str, str]) -> "Posterior":
        """The same posterior with these `names` for its factors, as in `FactorFit.rename_factors`.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> list(post.rename_factors(["ability"]).loadings)
            ['ability']
        """
        return replace(self, _factor_names=read_factor_names(names, self._labels["factor"]))

    def standardized(self) -> "Posterior":
        """The same posterior in units in which each draw's scale matrix has a unit diagonal.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> post.standardized().loadings.max().round(1).item()
            0.9
        """
        return replace(self, _standardized=True)

    def summary(
        self, names: str | Iterable[str] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A row for each parameter: its mean, sd, central interval, and the chains' diagnostics.

        `r_hat` is the rank-normalised split R-hat, `ess` the bulk effective sample size, and
        `inefficiency` the number of draws that are worth one independent draw. All three are NaN
        for a constant, and for SVI.

        Args:
            names: Which of `draws` to show; all by default.
            level: The probability of the interval.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> list(post.summary("loadings", level=0.9))
            ['mean', 'sd', '5%', '95%', 'r_hat', 'ess', 'inefficiency']
        """
        level = number_between("level", level, 0, 1)
        return summary_table(*self._scalars(names), level, independent=self.method == "svi")

    def scores(
        self,
        data: Any = None,
        covariates: Any = None,
        *,
        return_sd: bool = False,
        level: float | None = None,
    ) -> Any:
        """Each row's posterior mean of the factors, as they are rotated, in a DataFrame.

        Args:
            data, covariates: New rows, as in `FactorFit.scores`; by default those that were fitted.
            return_sd: Whether to return `(mean, sd)`. The spread includes that of the parameters.
            level: The probability of central intervals, to return `(mean, sd, lower, upper)`.

        Example:
            >>> found = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1).scores(level=0.9)
            >>> (found.upper - found.lower).loc[0].round().to_dict()
            {'F1': 1.0}
        """
        found = score_tables(self._target, self._shown, self._sample, data, covariates, level)
        found = type(found)(*(table.set_axis(self.factor_names, axis=1) for table in found))
        return found if return_sd or level is not None else found.mean

    def predictive(
        self,
        n_draws: int = 200,
        *,
        n_rows: int | None = None,
        covariates: Any = None,
        seed: int = 0,
    ) -> np.ndarray:
        """Posterior predictive data, (n_draws, rows, variables), in the data's own units.

        Args:
            n_draws: The number of tables, each from another draw of the parameters.
            n_rows: For a model without covariates; by default `n_obs`.
            covariates: Those of the new rows; by default those that were fitted.
            seed: For the new rows' factors and errors.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> post.predictive(3, n_rows=10).shape
            (3, 10, 5)
        """
        count, seed = whole_number("n_draws", n_draws, 1), whole_number("seed", seed, 0)
        design = new_design(self._sample, self._target, n_rows, covariates)
        check_memory(
            (count + _SIMULATION_COPIES) * len(design) * len(self._sample.columns),
            f"{counted(count, 'table')} of {len(design)} rows",
            "Lower n_draws, or ask for fewer rows.",
        )
        tables = replicates(self._target, flattened(self._raw), count, design, seed)
        if not np.isfinite([tables.min(), tables.max()]).all():
            warn(
                "Some simulated values are not finite: the tails are too heavy for float64.",
                DegenerateWarning,
            )
        return tables

    def log_evidence(self, method: str = "importance", seed: int = 0, **options: Any) -> Evidence:
        """The log marginal likelihood, as an `Evidence` with `value`, `se` and `ess`.

        Args:
            method: `"importance"`, which covers every model; `"chib"`; or `"savage_dickey"`.
            seed: For its random numbers.
            **options: `n_samples` for importance sampling, or `n_rotations` for Chib's method.

        Warns:
            EvidenceWarning: If the estimate, and so its standard error, cannot be trusted.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> round(post.log_evidence().value)
            -1751
        """
        if method == "chib" and self.model == "outliers" and not is_normal(self._target):
            return chib_with_outliers(self._target, self._modes, seed, **options)
        return log_evidence(self._target, self._raw | self._extras, method, seed, **options)

    def to_arviz(
        self, *, log_likelihood: bool | None = None, n_predictive: int | None = None, seed: int = 0
    ) -> Any:
        """The draws as they are rotated and scaled, with the data, in ArviZ's container.

        Args:
            log_likelihood: Whether to include each row's log density at each draw, for `loo` and
                `compare`; by default if that takes at most 512 MB.
            n_predictive: The most draws of each chain to simulate a table from, for the predictive
                plots; by default as many as fit in 128 MB, and at least one.
            seed: For those tables.

        Example:
            >>> post = jaxfa.bayes.sample(jaxfa.datasets.exam_marks(), 1)
            >>> post.to_arviz(n_predictive=50).posterior_predictive["y"].shape
            (4, 50, 88, 5)
        """
        require_arviz()
        groups, simulated = row_groups(self._target, self._raw, log_likelihood, n_predictive, seed)
        stats = {k: np.array(x) for k, x in self._extras.items() if k in ("diverging", "energy")}
        posterior = {name: np.array(x) for name, x in self.draws.items()}
        groups = {"posterior": posterior, "sample_stats": stats} | groups
        labels = self._labels | {"row": self._sample.table.index[self._sample.used]}
        return inference_data(groups, labels, DIMENSIONS | {"y": ["row", "variable"]}, simulated)

    def __repr__(self) -> str:
        return "\n- ".join([self._heading, *self.notes])

    def _repr_html_(self) -> str:
        means = {"Posterior means of the loadings": self.loadings} if self.n_factors else {}
        return Report([self._heading], means, [*self.notes]).render()._repr_html_()

    @property
    def _heading(self) -> str:
        chains, draws, p, q = self._raw["loadings"].shape
        turn = self._rotated and self._rotation and described_rotation(*self._rotation)
        return (
            f"Posterior of the {self.model} model: {self.family} family, {counted(q, 'factor')}, "
            f"{counted(self.n_obs, 'observation')} of {counted(p, 'variable')}; "
            f"{counted(chains, 'chain')} of {draws} draws by {self.method}"
            + (f"; rotated by {turn}" if turn else "")
        )

    @property
    def _shown(self) -> Draw:
        """The draws as they are rotated, but in the data's units and with every coefficient."""
        return self._aligned | self._rotated | {"coefficients": self._raw["coefficients"]}

    @property
    def _modes(self) -> Modes:
        return by_mode(self._target, self._raw, self._extras.get("modes"))

    @property
    def _labels(self) -> dict[str, pd.Index]:
        return axis_labels(self._sample, name_factors(self.n_factors, self._factor_names))

    def _scalars(self, names: str | Iterable[str] | None) -> tuple[list[str], np.ndarray]:
        return labelled_scalars(self.draws, names, self._labels)

    def _mean_of(self, name: str) -> Any:
        return labelled_mean(self.draws, name, self._labels)

    def _of_outliers(self, name: str) -> np.ndarray:
        if self.model != "outliers":
            raise AttributeError(f"Only model='outliers' shifts rows; this is {self.model!r}.")
        return self._extras[name]


declare_all("bayes.prior", **PRIORS)
declare_all("bayes.target", **{kind.name: kind for kind in Target.__subclasses__()})

"""Compare nested models: two that the user fitted, or the four of measurement invariance."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxfa._inference import ChiSquareTest, chi_square_test
from jaxfa._messages import (
    BoundaryWarning,
    DataWarning,
    Doubt,
    IdentificationWarning,
    InformationWarning,
    listed,
    listing_options,
    warn_of,
)
from jaxfa._numerics import one_blas_thread
from jaxfa._optimize import SAME_MAXIMUM
from jaxfa._results import Cell, Report, Saved, Summary
from jaxfa.confirmatory._doubts import doubts_about
from jaxfa.confirmatory._fitting import (
    ModelOptions,
    elliptical,
    fitted,
    names_in,
    read_data,
    specified,
)
from jaxfa.confirmatory._indices import tests_of
from jaxfa.confirmatory._result import ConfirmatoryFit
from jaxfa.confirmatory._specification import Choices, Specification
from jaxfa.confirmatory._state import State
from jaxfa.families import Family

_LEVELS = {
    "configural": (),
    "metric": ("loadings",),
    "scalar": ("loadings", "intercepts"),
    "strict": ("loadings", "intercepts", "residuals"),
}


def _columns(state: State) -> list[np.ndarray]:
    """All that the likelihood is of, in an order that the model's text does not decide."""
    sample, own = state.observations.sample, state.observations
    tables = [table for table in (sample.table, sample.covariates) if table is not None]
    names = [np.sort(table.columns.to_numpy(str)) for table in tables]
    if own.from_moments:
        return [*names, np.round([own.n_obs, state.extremes.loglik(tests_of(state).full)], 4)]
    values = [table.values[sample.used][:, table.columns.argsort()] for table in tables]
    return [*names, *values, sample.dataset.weights, own.codes[sample.used]]


def _check_comparable(smaller: State, larger: State) -> None:
    first, second = _columns(smaller), _columns(larger)
    same = len(first) == len(second) and all(
        np.array_equal(a, b, equal_nan=a.dtype.kind == b.dtype.kind == "f")
        for a, b in zip(first, second, strict=True)
    )
    if not same:
        raise ValueError(
            "The two models must be of the same rows, groups, observed variables and covariates. "
            "To drop a path and keep its variable, fix it at zero, as in 'f ~ 0*age'."
        )
    if smaller.family.name != larger.family.name:
        raise ValueError(
            f"The families differ: {listed([smaller.family.name, larger.family.name])}. The normal "
            "lies on the edge of the others, where the chi-square does not hold. Compare them by "
            "BIC, with meanstructure=True."
        )


def _difference(smaller: State, larger: State, robust: bool) -> tuple[ChiSquareTest, list[Doubt]]:
    """The robust statistic is Satorra and Bentler's (2001)."""
    df = larger.n_params + larger.n_hidden - smaller.n_params - smaller.n_hidden
    gain, doubts = 2 * (larger.loglik - smaller.loglik), smaller.observations.doubts_about_counts
    if gain < -2 * SAME_MAXIMUM:
        detail = "the one with fewer parameters has the higher likelihood, so the test is NaN."
        doubts, gain = (
            [*doubts, Doubt(IdentificationWarning, "The models are not nested", detail)],
            np.nan,
        )
    if smaller.on_bound.any() or larger.on_bound.any():
        detail = "the chi-square is only a guide."
        doubts = [*doubts, Doubt(BoundaryWarning, "An estimate is on a bound", detail)]
    if robust and df:
        smaller.observations.rows("robust tests")
        # The intercepts are in both traces, or in neither.
        shown = smaller.specification.has_means or larger.specification.has_means
        (low, fewer), (high, more) = (tests_of(state).traced(shown) for state in (smaller, larger))
        if not (factor := (high - low) / max(more - fewer, 1)) > 0:
            detail = "its factor is not positive, as can happen with few rows or a poor model."
            doubts = [*doubts, Doubt(InformationWarning, "The scaled difference is NaN", detail)]
        gain /= factor if factor > 0 else np.nan
    test = chi_square_test(np.maximum(gain, 0), df)
    return test if df else test._replace(p_value=np.nan), doubts


def check_order(excess: int) -> None:
    """`excess` is the first model's parameters less the second's."""
    if excess >= 0:
        advice = "Give the one with more restrictions first" if excess else "Compare them by BIC"
        raise ValueError(f"The first model must have fewer parameters than the second. {advice}.")


def lr_test_continuous(
    smaller: ConfirmatoryFit, larger: ConfirmatoryFit, *, robust: bool | None = None
) -> ChiSquareTest:
    """`jaxfa.lr_test` for continuous columns."""
    if not (isinstance(smaller, ConfirmatoryFit) and isinstance(larger, ConfirmatoryFit)):
        raise TypeError(
            "lr_test takes two results of jaxfa.cfa. For those of jaxfa.fit, use bootstrap_test, "
            "and for regressions jaxfa.regression.lr_test."
        )
    low, high = smaller._state, larger._state
    _check_comparable(low, high)
    check_order(low.n_params + low.n_hidden - high.n_params - high.n_hidden)
    scaled = low.observations.sample.survey.is_complex if robust is None else robust
    test, doubts = _difference(low, high, scaled)
    warn_of(doubts)
    return test


@dataclass(frozen=True, eq=False, repr=False)
class Invariance(Saved, Mapping[str, ConfirmatoryFit], kind="confirmatory.invariance"):
    """The `"configural"`, `"metric"`, `"scalar"` and `"strict"` fits, by those names.

    Ordinal columns have no `"metric"` one.
    """

    _fits: dict[str, ConfirmatoryFit]
    _table: pd.DataFrame
    _robust: bool
    _notes: list[str]

    @property
    def table(self) -> pd.DataFrame:
        """Each model's test and indices, and in `delta_` columns its change from the one before.

        `delta_p_value` is that of the difference test.
        """
        return self._table.copy()

    @property
    def fits(self) -> dict[str, ConfirmatoryFit]:
        """The fits, from the freest."""
        return dict(self._fits)

    def __getitem__(self, name: str) -> ConfirmatoryFit:
        if name not in self._fits:
            raise KeyError(f"Unknown model {name!r}; choose from {list(self._fits)}.")
        return self._fits[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self) -> Summary:
        """The table and any doubts, as text.

        Example:
            >>> model = "red =~ RCC + Hc + Hg"
            >>> "metric" in jaxfa.invariance(jaxfa.datasets.athletes(), model, "sex").summary()
            True
        """
        first = self._fits["configural"]
        heading = f"Measurement invariance, {first.family} family: groups {listed(first.groups)}"
        cells = self._table.map(lambda x: "" if np.isnan(x) else Cell(x, 1.0))
        counts = self._table[["df", "delta_df"]].map(lambda x: "" if np.isnan(x) else f"{x:.0f}")
        cells = cells.assign(**counts).drop(columns=["loglik", "n_params"])
        steps = cells.filter(like="delta_").iloc[1:]
        tables = {"Models": cells.drop(columns=steps.columns), "Against the model before": steps}
        robust = ["Scaled tests and robust indices"] * self._robust
        return Report([heading, *robust], tables, self._notes).render()

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def invariance_of(
    fits: dict[str, Any],
    indices: Sequence[pd.Series],
    by_model: list[list[Doubt]],
    steps: Sequence[tuple[ChiSquareTest, list[Doubt]]],
    robust: bool,
) -> Invariance:
    """From each fit's indices and doubts, and each one's test against the one before. It warns."""
    shown, rows = ["chi_square", "df", "p_value", "cfi", "tli", "rmsea", "srmr"], []
    for fit, own in zip(fits.values(), indices, strict=True):
        rows.append(
            {**own[shown], **{x: getattr(fit, x) for x in ("loglik", "n_params", "aic", "bic")}}
        )
    for number, (test, doubts) in enumerate(steps, 1):
        rows[number] |= zip(("delta_chi_square", "delta_df", "delta_p_value"), test, strict=True)
        rows[number] |= {
            f"delta_{x}": rows[number][x] - rows[number - 1][x] for x in ("cfi", "rmsea")
        }
        by_model[number] += doubts
    kinds: dict[str, dict[str, Doubt]] = {}
    for name, doubts in zip(fits, by_model, strict=True):
        for doubt in doubts:
            kinds.setdefault(doubt.headline, {}).setdefault(name, doubt)
    merged = [
        replace(next(iter(own.values())), headline=f"{headline} ({', '.join(own)})")
        for headline, own in kinds.items()
    ]
    warn_of(merged)
    table = pd.DataFrame(rows, pd.Index(list(fits), name="model"))
    return Invariance(fits, table.astype({"df": int, "n_params": int}), robust, [*map(str, merged)])


def check_several_groups(labels: list[Any]) -> None:
    if len(labels) < 2:
        raise ValueError(
            f"invariance needs at least 2 groups, but group has only {listed(labels)}."
        )


def tied_by_labels(configural: Specification) -> list[Doubt]:
    free = (
        np.array(labels)[own >= 0]
        for labels, own in zip(configural.labels, configural.parameter, strict=True)
    )
    counts = Counter(label for labels in free for label in set(labels.tolist()))
    if not (shared := sorted(label for label, count in counts.items() if label and count > 1)):
        return []
    detail = (
        f"{listed(shared)} hold in all the models, the configural one too. To leave them free, "
        "drop them or give each group its own, as in c(a1, a2)*x."
    )
    return [Doubt(DataWarning, "Some labels tie the groups", detail)]


@listing_options
def invariance_continuous(
    data: Any,
    model: str,
    group: Any,
    family: str | Family = "normal",
    *,
    group_partial: Sequence[str] = (),
    std_lv: bool = False,
    orthogonal: bool = False,
    missing: str = "ml",
    robust: bool | None = None,
    sample_weight: Any = None,
    weight_kind: str = "frequency",
    cluster: Any = None,
    **options: Unpack[ModelOptions],
) -> Invariance:
    """`jaxfa.invariance` for continuous columns."""
    chosen, weighting = elliptical(family), {"weight_kind": weight_kind, "cluster": cluster}
    text, rows = read_data(data, model, group, missing, sample_weight=sample_weight, **weighting)
    check_several_groups(rows.labels)
    partial, means = names_in(group_partial, "group_partial"), options.get("meanstructure")
    choices = (Choices(std_lv, orthogonal, equal, partial) for equal in _LEVELS.values())
    models = [specified(text, rows, chosen, x, means) for x in choices]
    warn_of(tied_by_labels(models[0]))
    states = fitted(models, rows, chosen, options)
    scaled = rows.sample.survey.is_complex if robust is None else robust
    with one_blas_thread():
        indices = [tests_of(state).indices(scaled) for state in states]
        doubts = [doubts_about(state) + tests_of(state).doubts(scaled) for state in states]
        steps = [_difference(smaller, larger, scaled) for larger, smaller in pairwise(states)]
    fits = dict(zip(_LEVELS, map(ConfirmatoryFit, states), strict=True))
    return invariance_of(fits, indices, doubts, steps, scaled)
